"""A splitter's life: it opens its port, serves, and leaves nothing behind."""

from __future__ import annotations

import contextlib
import os
import signal
import sys
import threading

from fairlane.model.errors import FairlaneError
from fairlane.splitter import bridge as ovs
from fairlane.splitter.loop import serve
from fairlane.splitter.ports import SocketPort, TapPort


def run_splitter(interface: str, bridge: str | None = None, background: bool = False) -> None:
    """Serve on an interface until it is gone, or until SIGINT or SIGTERM.

    Given a bridge, the interface is created and added to it. In the background, the calling
    process exits as soon as the port works, so that its status says whether it does.
    """
    if sys.platform != "linux":
        raise FairlaneError("the splitter needs Linux")
    stop, unplugged = threading.Event(), threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    port = SocketPort(interface) if bridge is None else TapPort(interface)
    if bridge is not None:
        ovs.plug(bridge, interface)
    if background:
        _leave_parent()
    else:
        print(f"fairlane: splitter running on {interface}", file=sys.stderr)

    def watch() -> None:
        ovs.wait_until_unplugged(interface)
        unplugged.set()

    if bridge is not None:
        threading.Thread(target=watch, daemon=True).start()
    serve(port, lambda: not (stop.is_set() or unplugged.is_set()))
    if not port.exists():
        # Its name may already be a successor's, so the bridge's port is not ours to remove.
        raise FairlaneError(f"the interface {interface} is gone")
    if bridge is not None and stop.is_set():
        with contextlib.suppress(FairlaneError):
            ovs.unplug(interface)


def _leave_parent() -> None:
    if os.fork():
        os._exit(0)
    os.setsid()
    os.chdir("/")
    # Whoever started us waits for the end of our output.
    nowhere = os.open(os.devnull, os.O_RDWR)
    for stream in (0, 1, 2):
        os.dup2(nowhere, stream)
    os.close(nowhere)
