"""Runs a controller on green threads: the control loop, the API server and the signals."""

from __future__ import annotations

import gc
import ipaddress
import logging
import os
import signal
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import eventlet
from eventlet.green import socket as green_socket
from eventlet.queue import Empty, LightQueue
from eventlet.semaphore import Semaphore

from fairlane.model.errors import FairlaneError, InputError
from fairlane.openflow.controller import Controller
from fairlane.runtime.queue_thread import QueueThread
from fairlane.runtime.service import LiveService
from fairlane.runtime.settings import Address, Settings, spell
from fairlane.splitter import attach
from fairlane.storage import ReservationStore, default_path

log = logging.getLogger("fairlane")

#: The control loop lets the sockets have a turn this often, so echo replies do not wait for it.
_BREATH = 0.004
_UPKEEP = 0.25


def listen(where: Address, purpose: str) -> Any:
    family = socket.AF_INET6 if ":" in where[0] else socket.AF_INET
    try:
        # With eventlet's default, a second controller would quietly share the port.
        return eventlet.listen(where, family, backlog=512, reuse_port=False)
    except OSError as error:
        raise FairlaneError(
            f"cannot listen on {spell(where)} for {purpose}: {error.strerror}"
        ) from None


class Daemon:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        network = settings.network()
        self._api = self._open_api()
        self._store = ReservationStore(settings.state or default_path(network.name))
        self.controller = Controller(network, time.monotonic, self._breathe, eventlet.spawn_n)
        self._queues = QueueThread(self.controller, self.turn, self._report)
        self._service = LiveService(self.controller, self, self._store, self._queues.queueing)
        self._lock, self._bell = Semaphore(), LightQueue()
        self._breathed = 0.0
        self._reload = self._stopped = False
        self._failures: set[str] = set()

    def start(self) -> Any:
        signal.signal(signal.SIGHUP, self._note_hangup)
        # Ryu's and os-ken's managers leave SIGTERM alone, and would end with the queues in place.
        if signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
            signal.signal(signal.SIGTERM, lambda *_: eventlet.spawn_n(self._terminate))
        if self._api is not None:
            self._serve_api()
        # Full collections walk every rule and flow, and would hold up echo replies.
        gc.freeze()
        gc.set_threshold(50_000, 20, 1000)
        eventlet.spawn_n(self._queues.run)
        return eventlet.spawn(self._run)

    def stop(self) -> None:
        """The switches keep their rules, but for flows that need a splitter of ours.

        The ports get their own queues back.
        """
        if self._stopped:
            return
        with self.turn():
            bridges = self.controller.splitters.withdraw()
        if bridges:
            engine, fabric = self.controller.engine, self.controller.fabric
            self.wait_until(lambda: not engine.hurry and fabric.in_step, 2.0)
        self._queues.stop()
        self._stopped = True
        for bridge in bridges:
            try:
                attach.detach(bridge)
            except FairlaneError as error:
                log.warning("%s", error)
        self._store.close()

    def _terminate(self) -> None:
        self.stop()
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        os.kill(os.getpid(), signal.SIGTERM)

    def wake(self) -> None:
        if not self._bell.qsize():
            self._bell.put(None)

    @contextmanager
    def turn(self) -> Iterator[None]:
        with self._lock:
            try:
                yield
            finally:
                self.wake()

    def wait_until(self, condition: Callable[[], bool], timeout: float) -> bool:
        deadline = time.monotonic() + timeout
        while not condition() and time.monotonic() < deadline:
            eventlet.sleep(0.005)
        return condition()

    def _run(self) -> None:
        upkeep, totals = 0.0, self.controller.totals
        while not self._stopped:
            pause = 0.05
            with self._lock:
                self._breathed = time.monotonic()
                try:
                    if self._reload:
                        self._apply_file()
                    if self._breathed >= upkeep:
                        upkeep = self._breathed + _UPKEEP
                        self._service.upkeep()
                    news = totals["rounds"] + totals["connections"]
                    pause = self.controller.step()
                    if news != totals["rounds"] + totals["connections"]:
                        self._queues.wake()
                except Exception as error:
                    self._report(error)
            eventlet.sleep(0)
            with suppress(Empty):
                self._bell.get(timeout=pause) if pause else self._bell.get_nowait()

    def _report(self, error: Exception) -> None:
        """Say it once, and go on: a controller that limps is better than none."""
        if repr(error) not in self._failures and len(self._failures) < 100:
            self._failures.add(repr(error))
            log.error("%s", error, exc_info=not isinstance(error, FairlaneError))

    def _breathe(self) -> None:
        if time.monotonic() - self._breathed > _BREATH:
            # One turn to read a request, and one to write the reply.
            eventlet.sleep(0)
            eventlet.sleep(0)
            self._breathed = time.monotonic()

    def _note_hangup(self, number: int, frame: object) -> None:
        self._reload = True

    def _apply_file(self) -> None:
        self._reload, controller = False, self.controller
        if controller.fabric.paused:
            self._reload = True
            return
        try:
            network = self._settings.network()
        except FairlaneError as error:
            controller.totals["reloads_refused"] += 1
            controller.refused_reload = str(error)
            log.error(
                "the edited network file is refused, and the old one stays in force: %s", error
            )
            return
        controller.set_network(network)
        controller.totals["reloads"] += 1
        controller.refused_reload = ""
        log.info("reloaded %s", network.name)

    def _open_api(self) -> Any:
        settings = self._settings
        if settings.api_fd is not None:
            try:
                server = green_socket.socket(fileno=settings.api_fd)
            except OSError as error:
                raise InputError(f"descriptor {settings.api_fd}: {error.strerror}") from None
            self._require_token(server.getsockname())
            return server
        if settings.api is None:
            return None
        self._require_token(settings.api)
        return listen(settings.api, "the API (choose another address with --api or FAIRLANE_API)")

    def _require_token(self, where: Address) -> None:
        if not ipaddress.ip_address(where[0]).is_loopback and not self._settings.token:
            raise InputError(
                f"an API on {spell(where)} can be reached from other machines, so it needs a "
                "token: give --token or FAIRLANE_TOKEN"
            )

    def _serve_api(self) -> None:
        from eventlet import wsgi

        from fairlane.web.app import create_app

        where = self._api.getsockname()
        loopback = ipaddress.ip_address(where[0]).is_loopback
        site = create_app(self._service, self._settings.token, loopback)
        quiet = logging.getLogger("fairlane.http")
        quiet.setLevel(logging.WARNING)
        options = {"log": quiet, "log_output": False, "debug": False, "socket_timeout": 30}
        eventlet.spawn_n(wsgi.server, self._api, site, max_size=256, **options)
        log.info("the dashboard is at http://%s/", spell(where))
