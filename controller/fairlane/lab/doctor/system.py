"""Checks of the machine: programs, rights and the kernel."""

from __future__ import annotations

import os
import subprocess
import sys
from collections.abc import Iterator

from fairlane.lab import machine
from fairlane.lab.doctor.finding import Finding
from fairlane.model.errors import FairlaneError

#: What the lab asks of the kernel, and a command that fails without it.
_FEATURES = {
    "veth": "ip link add name one type veth peer name other",
    "sch_htb": "tc qdisc add dev lo root htb",
}


def check_system() -> Iterator[Finding]:
    if sys.platform != "linux":
        yield Finding("system", "problem", "the lab needs Linux", "Use a virtual machine.")
        return
    root = os.geteuid() == 0
    if root:
        yield Finding("root", "ok", "running as root")
    else:
        yield Finding(
            "root",
            "problem",
            "lab, demo and Mininet need root; plan, check, simulate and run do not",
            'sudo "$(command -v fairlane)" ...',
        )
    missing = machine.missing_programs()
    if missing:
        detail = f"missing: {', '.join(missing)}"
        yield Finding("programs", "problem", detail, machine.install_command(missing))
    else:
        versions = machine.versions()
        shown = ("Open vSwitch", "mininet", "iperf3", "os-ken")
        yield Finding("programs", "ok", ", ".join(f"{name} {versions[name]}" for name in shown))
    if root and not missing:
        try:
            yield from _check_kernel()
        except FairlaneError as error:
            fix = "Start a container with --privileged, or use a virtual machine."
            yield Finding("kernel", "problem", str(error).partition(";")[0], fix)


def _check_kernel() -> Iterator[Finding]:
    """Tries things out in namespaces of its own."""
    from fairlane.lab.sandbox import Sandbox

    sandbox = Sandbox()
    try:
        lacking = [
            module
            for module, command in _FEATURES.items()
            if sandbox.spawn(command.split(), stderr=subprocess.DEVNULL).wait()
        ]
        datapath = sandbox.order("find_datapath")
    finally:
        sandbox.close()
    if datapath == "user" and not os.path.exists("/dev/net/tun"):
        lacking.append("tun")
    if lacking:
        fix = f"sudo modprobe -a {' '.join(lacking)}"
        yield Finding("kernel", "problem", f"the kernel lacks {', '.join(lacking)}", fix)
    elif datapath == "user":
        detail = "no Open vSwitch module: the lab uses the slower userspace datapath"
        yield Finding("kernel", "ok", detail)
    else:
        yield Finding("kernel", "ok", "namespaces, queues and Open vSwitch's module work")
