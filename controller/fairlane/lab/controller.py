"""The controller as a process in the sandbox, with its API on the user's own loopback."""

from __future__ import annotations

import os
import socket
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from typing import Any

from fairlane.lab.sandbox import NEUTRAL_FOLDER, OPENFLOW_PORT, SCRATCH, Sandbox, wait_for
from fairlane.model.errors import FairlaneError

NETWORK_FILE = f"{SCRATCH}/network.yaml"
STATE_FILE = f"{SCRATCH}/reservations.sqlite"
_START_SECONDS = 60


class Controller:
    """It can be started again after it ended, and keeps its address, state and log."""

    def __init__(self, sandbox: Sandbox, api_port: int) -> None:
        self._sandbox = sandbox
        self.api_port = api_port
        self.process: subprocess.Popen[bytes] | None = None
        self._log = tempfile.TemporaryFile("ab+")  # noqa: SIM115

    @property
    def address(self) -> str:
        return f"127.0.0.1:{self.api_port}"

    def start(
        self,
        arguments: Sequence[str] = (),
        *,
        file: bool = True,
        manager: str | None = None,
        env: Mapping[str, str] | None = None,
    ) -> None:
        """Start `fairlane run`, or the app under a `manager` such as ryu-manager."""
        with self._open_api() as api:
            descriptor = str(api.fileno())
            if manager:
                command = [manager, "--ofp-listen-host", "127.0.0.1", *arguments, "fairlane.app"]
                settings = {"FAIRLANE_API_FD": descriptor, "FAIRLANE_STATE": STATE_FILE}
                if file:
                    settings.update(FAIRLANE_NETWORK=NETWORK_FILE, FAIRLANE_FLOWS_AS_CLASSES="1")
            else:
                command = [sys.executable, "-m", "fairlane", "run"]
                command += [NETWORK_FILE, "--flows-as-classes"] if file else []
                command += ["--state", STATE_FILE, "--api-fd", descriptor, *arguments]
                settings = {}
            # Where this process found the user's own rules.
            settings["FAIRLANE_RULE_PATH"] = os.environ.get("FAIRLANE_RULE_PATH", "")
            self.process = self._sandbox.spawn(
                command,
                env={"PYTHONUNBUFFERED": "1", **settings, **(env or {})},
                cwd=NEUTRAL_FOLDER,
                pass_fds=[api.fileno()],
                stdout=self._log,
                stderr=self._log,
            )

    def wait_listening(self) -> None:
        def listening() -> bool:
            self.check()
            return self._sandbox.listens(OPENFLOW_PORT)

        if not wait_for(listening, _START_SECONDS):
            raise FairlaneError(f"the controller did not start in {_START_SECONDS} s")

    def check(self) -> None:
        """Raise if the controller has ended."""
        if self.process is not None and self.process.poll() is not None:
            last = self.log().strip().rpartition("\n")[2]
            raise FairlaneError(
                f"the controller ended with status {self.process.returncode}; "
                f"its last line was: {last or '(none)'}"
            )

    def get(self, route: str) -> Any:
        """The JSON at a route under /api/v1."""
        from fairlane.web.client import Client

        try:
            return Client(self.address).get(f"/api/v1/{route}")
        except FairlaneError:
            # A dying process closes its sockets just before it can be reaped.
            wait_for(lambda: self.process is None or self.process.poll() is not None, 0.2)
            self.check()
            raise

    def signal(self, number: int) -> None:
        if self.process is not None:
            self.process.send_signal(number)

    def kill(self) -> None:
        if self.process is not None:
            self.process.kill()
            self.process.wait()
            self.process = None

    def log(self) -> str:
        descriptor = self._log.fileno()
        return os.pread(descriptor, os.fstat(descriptor).st_size, 0).decode(errors="replace")

    def close(self) -> None:
        self._log.close()

    def _open_api(self) -> socket.socket:
        try:
            api = socket.create_server(("127.0.0.1", self.api_port), backlog=128)
        except OSError:
            api = socket.create_server(("127.0.0.1", 0), backlog=128)
        self.api_port = api.getsockname()[1]
        return api
