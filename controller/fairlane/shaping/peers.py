"""The shapers at the hosts' ends of veth pairs. Reading in a host's namespace takes root."""

from __future__ import annotations

import ctypes
import os
from collections.abc import Iterable, Mapping
from contextlib import closing, suppress
from functools import partial
from glob import glob

from fairlane.shaping.netlink import Interface, Kernel
from fairlane.shaping.shaper import Shaper, shaper_of

_NETWORK_NAMESPACE = 0x40000000


class Peers:
    """It holds no namespace open, so a host that ends takes its interfaces with it."""

    def __init__(self) -> None:
        #: For each interface whose peer is in another namespace: a file for that, if one is found.
        self._files: dict[Interface, str | None] = {}

    def shapers(self, kernel: Kernel, ports: Mapping[str, Interface]) -> dict[str, Shaper | None]:
        """For each port whose far end can be read, the shaper there. None: it has none."""
        away = {port for port in ports.values() if port.peer_namespace is not None}
        if not away <= self._files.keys():
            files = _namespace_files(kernel)
            self._files = {port: files.get(port.peer_namespace) for port in away}
        found: dict[str, Shaper | None] = {}
        for name, port in ports.items():
            if file := self._files.get(port):
                with suppress(OSError), closing(_kernel_in(file)) as far:
                    found.update((name, shaper) for shaper in _shaper_of_peer(far, port))
        return found


def _shaper_of_peer(kernel: Kernel, port: Interface) -> Iterable[Shaper | None]:
    for peer in kernel.interfaces().values():
        if (peer.number, peer.peer) == (port.peer, port.number):
            qdiscs = kernel.qdiscs().get(peer.number, [])
            yield shaper_of(qdiscs, partial(kernel.classes, peer.number), peer.queue_length)


def _namespace_files(kernel: Kernel) -> dict[int | None, str]:
    """By id. Named namespaces come first, then the oldest process, since those last longest."""
    files: dict[int | None, str] = {}
    processes = sorted(glob("/proc/[0-9]*/ns/net"), key=lambda path: (len(path), path))
    for path in (*glob("/run/netns/*"), *processes):
        with suppress(OSError), open(path, "rb") as namespace:
            files.setdefault(kernel.id_of_namespace(namespace.fileno()), path)
    return files


def _kernel_in(path: str) -> Kernel:
    """A socket stays in the namespace in which it was made."""
    with open("/proc/thread-self/ns/net", "rb") as home, open(path, "rb") as away:
        # Entering its own first shows that this thread may come back.
        for namespace in (home, away):
            _enter(namespace.fileno())
        try:
            return Kernel()
        finally:
            _enter(home.fileno())


def _enter(descriptor: int) -> None:
    if ctypes.CDLL(None, use_errno=True).setns(descriptor, _NETWORK_NAMESPACE):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
