"""What the lab needs of the machine, and the versions that it finds there."""

from __future__ import annotations

import os
import platform
import re
import shutil
import subprocess
import sys

from fairlane import __version__
from fairlane.model.errors import FairlaneError

#: Each program, and the Debian or Ubuntu package that has it.
PROGRAMS = {
    "ovs-vswitchd": "openvswitch-switch",
    "ovsdb-server": "openvswitch-switch",
    "ovsdb-tool": "openvswitch-switch",
    "ovs-vsctl": "openvswitch-switch",
    "ovs-ofctl": "openvswitch-switch",
    "mnexec": "mininet",
    "ifconfig": "net-tools",
    "iperf3": "iperf3",
    "ethtool": "ethtool",
    "ip": "iproute2",
    "tc": "iproute2",
}


def search_path() -> str:
    """PATH, with the system's folders that an ordinary user's lacks."""
    folders = [*os.get_exec_path(), "/usr/local/sbin", "/usr/sbin", "/sbin"]
    return os.pathsep.join(dict.fromkeys(folders))


def find(program: str) -> str | None:
    return shutil.which(program, path=search_path())


def missing_programs() -> list[str]:
    return [program for program in PROGRAMS if find(program) is None]


def install_command(programs: list[str]) -> str:
    return "sudo apt-get install " + " ".join(dict.fromkeys(PROGRAMS[p] for p in programs))


def obstacle() -> str | None:
    """Why the lab cannot run here and what to do about it, in one line. None: it can."""
    if sys.platform != "linux":
        return "the lab needs Linux; use a virtual machine, or try `fairlane plan`"
    missing = missing_programs()
    if missing:
        return f"the lab needs {', '.join(missing)}; run: {install_command(missing)}"
    if os.geteuid() != 0:
        return 'the lab needs root; run it as: sudo "$(command -v fairlane)" ...'
    return None


def require() -> None:
    reason = obstacle()
    if reason:
        raise FairlaneError(reason)


def output_of(program: str, *arguments: str) -> str | None:
    """What a program prints, or None if it is missing, fails or hangs."""
    try:
        command = [find(program) or program, *arguments]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=5)
    except (OSError, subprocess.TimeoutExpired):
        return None
    return None if done.returncode else done.stdout


def numbers_in(version: str) -> tuple[int, ...]:
    """The numbers that a version begins with, to compare: (5, 4, 0) for `5.4.0-26-generic`."""
    found = re.match(r"[0-9]+(\.[0-9]+)*", version)
    return tuple(map(int, found[0].split("."))) if found else ()


def find_mn() -> str | None:
    return shutil.which("mn", path=_path_under_sudo())


def behind_mn(mn: str) -> tuple[str, str] | None:
    """The versions of Mininet and Python that `mn` runs with, or None if it cannot run.

    It asks that Python, because `mn` answers any exception by cleaning the whole machine.
    """
    try:
        with open(mn, "rb") as script:
            first = os.fsdecode(script.readline(500))
    except OSError:
        return None
    words = first[2:].split() if first.startswith("#!") else []
    python = next((word for word in words if "python" in os.path.basename(word)), None)
    python = python and shutil.which(python, path=_path_under_sudo())
    # Python 2 must understand this too. The user's folder may hold a clone named mininet.
    question = (
        "import sys; sys.path = [p for p in sys.path if p]; from mininet.net import VERSION; "
        "print(VERSION + ' ' + sys.version.split()[0])"
    )
    answer = ((python and output_of(python, "-B", "-c", question)) or "").split()
    return (answer[-2], answer[-1]) if len(answer) >= 2 else None


def _path_under_sudo() -> str:
    """sudo drops a virtual environment from PATH."""
    own = os.path.join(sys.prefix, "bin") if sys.prefix != sys.base_prefix else None
    return os.pathsep.join(folder for folder in search_path().split(os.pathsep) if folder != own)


def versions() -> dict[str, str]:
    """What someone needs to know to repeat a run."""
    from importlib import metadata

    found = {"Fairlane": __version__, "Python": platform.python_version()}
    for package in ("os-ken", "mininet"):
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            found[package] = "unknown"
    for title, program in (("Open vSwitch", "ovs-vswitchd"), ("iperf3", "iperf3")):
        number = re.search(r"\d+(\.\d+)+", output_of(program, "--version") or "")
        found[title] = number.group() if number else "unknown"
    found["Linux"] = platform.release()
    found["processors"] = f"{len(os.sched_getaffinity(0))} ({platform.machine()})"
    return found
