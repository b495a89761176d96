"""Stands in for the package around it, so that another Python can import that and nothing else.

With the whole of site-packages on its path, it would also find the wrong Mininet, and libraries
that were built for another version.
"""

import importlib.util
import sys
from pathlib import Path

_spec = importlib.util.spec_from_file_location(
    "fairlane", Path(__file__).resolve().parents[1] / "__init__.py"
)
assert _spec and _spec.loader
sys.modules["fairlane"] = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(sys.modules["fairlane"])
