"""Gives a bridge of the local Open vSwitch a splitter, and takes it away again.

All that is known of a splitter is the name of its port, which follows from the bridge's. So there
is no file to go stale, and any controller can take over or remove what another has attached.
"""

from __future__ import annotations

import hashlib
import os
import sys
import time
from pathlib import Path

from fairlane.model.errors import FairlaneError
from fairlane.splitter import bridge as ovs
from fairlane.splitter.ports import interface_counters
from fairlane.splitter.protocol import HEARTBEAT_INTERVAL

PORT_PREFIX = "flsplit"

_START_TIMEOUT = 30.0
_MISSED_BEATS = 10
# Started from here, the splitter is this very copy of Fairlane, however that was found.
_SOURCE_ROOT = str(Path(__file__).resolve().parents[2])


def port_name(bridge: str) -> str:
    """The name of a bridge's service port. It differs between instances of Open vSwitch."""
    instance = os.path.realpath(os.environ.get("OVS_RUNDIR") or "/var/run/openvswitch")
    return PORT_PREFIX + hashlib.sha256(os.fsencode(f"{instance}/{bridge}")).hexdigest()[:8]


def attach(bridge: str) -> None:
    """See to it that the bridge has a working splitter. One that already works is left alone."""
    port = port_name(bridge)
    try:
        if bridge not in ovs.vsctl("list-br").splitlines():
            raise FairlaneError("the local Open vSwitch has no such bridge")
        if ovs.has_port(port) and _beats(port):
            return
        _delete_interface(port)
        command = ["-m", "fairlane.splitter", port, f"--bridge={bridge}", "--background"]
        ovs.run([sys.executable, *command], _START_TIMEOUT, cwd=_SOURCE_ROOT)
    except FairlaneError as error:
        raise FairlaneError(f"cannot attach a splitter to {bridge}: {error}") from None


def detach(bridge: str) -> None:
    """Remove the bridge's splitter, if it has one. The process ends when its interface does."""
    port = port_name(bridge)
    try:
        try:
            ovs.unplug(port)
        finally:
            _delete_interface(port)
    except FairlaneError as error:
        raise FairlaneError(f"cannot detach the splitter from {bridge}: {error}") from None


def _beats(port: str) -> bool:
    """Whether a process still writes to the port. One that hangs keeps its interface."""
    before = interface_counters(port)
    for _ in range(_MISSED_BEATS if before else 0):
        time.sleep(HEARTBEAT_INTERVAL)
        after = interface_counters(port)
        if before and after and after[0] != before[0]:
            return True
    return False


def _delete_interface(port: str) -> None:
    if interface_counters(port) is None:
        return
    try:
        ovs.run(["ip", "link", "delete", "dev", port], timeout=5)
    except FairlaneError:
        # The splitter may have been on its way out already.
        if interface_counters(port) is not None:
            raise
