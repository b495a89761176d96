"""A splitter's port on a bridge of the local Open vSwitch."""

from __future__ import annotations

import subprocess
import time

from fairlane.model.errors import FairlaneError

_VSCTL_TIMEOUT = 5
_WATCH_INTERVAL = 1.0
# A restart of Open vSwitch keeps its ports, so the splitter sits one out.
_DATABASE_PATIENCE = 5.0


def run(command: list[str], timeout: float, cwd: str | None = None) -> str:
    """A program's output. If it fails, the last line of its complaint is raised."""
    try:
        result = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=timeout,
            cwd=cwd,
            # Ctrl-C at the controller's terminal must not reach a splitter.
            start_new_session=True,
        )
    except OSError as error:
        raise FairlaneError(f"cannot run {command[0]}: {error.strerror}") from None
    except Exception as error:
        # Under eventlet, what is raised is not the class that `subprocess` then exports.
        if type(error).__name__ != "TimeoutExpired":
            raise
        raise FairlaneError(f"{command[0]} did not finish within {timeout:g} s") from None
    if result.returncode:
        lines = result.stderr.decode(errors="replace").strip().splitlines()
        reason = lines[-1] if lines else f"{command[0]} ended with status {result.returncode}"
        raise FairlaneError(reason.removeprefix("fairlane: "))
    return result.stdout.decode(errors="replace").strip()


def vsctl(*arguments: str) -> str:
    """Run ovs-vsctl, which finds its database through OVS_RUNDIR."""
    command = ["ovs-vsctl", f"--timeout={_VSCTL_TIMEOUT}", *arguments]
    return run(command, _VSCTL_TIMEOUT + 2)


def has_port(port: str) -> bool:
    """Whether any bridge has the port. Raises FairlaneError if the database does not answer."""
    return bool(vsctl("--if-exists", "get", "Port", port, "name"))


def plug(bridge: str, port: str) -> None:
    """Add an interface to a bridge, in place of any port of its name, and see that it works."""
    unplug(port)
    try:
        vsctl("--", "add-port", bridge, port)
        problem = vsctl("get", "Interface", port, "error")
        if problem != "[]":
            raise FairlaneError(
                f"Open vSwitch says {problem}; does it run in another network namespace?"
            )
    except FairlaneError:
        vsctl("--no-wait", "--if-exists", "del-port", port)
        raise


def unplug(port: str) -> None:
    vsctl("--if-exists", "del-port", port)


def wait_until_unplugged(port: str) -> None:
    """Return once the port, its bridge or Open vSwitch itself is gone."""
    answered = time.monotonic()
    while time.monotonic() - answered < _DATABASE_PATIENCE:
        time.sleep(_WATCH_INTERVAL)
        try:
            if not has_port(port):
                return
        except FairlaneError:
            continue
        answered = time.monotonic()
