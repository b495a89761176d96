"""The file for `mn --custom`. It checks that `mn` is new enough, then loads mininet_custom.py.

An old `mn` runs under Python 2 and answers a syntax error by deleting every bridge on the machine.
So this file keeps to what Python 2 can parse, and to ASCII.
"""

import sys


def _fairlane_topos():
    import inspect
    import os

    from mininet.net import VERSION

    if sys.version_info[:2] < (3, 9) or VERSION.startswith(("1.", "2.0", "2.1.", "2.2.")):
        sys.exit(
            "fairlane: this mn is Mininet " + VERSION + " under Python " + sys.version.split()[0]
            + ", and Fairlane needs Mininet 2.3 under Python 3.9 or later. Install that,"
            " or use `fairlane lab NETWORK --cli`."
        )  # fmt: skip

    from importlib import util

    folder = os.path.dirname(os.path.abspath(inspect.getfile(_fairlane_topos)))
    spec = util.spec_from_file_location("fairlane_mn", os.path.join(folder, "mininet_custom.py"))
    module = util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module.topos


topos = _fairlane_topos()
