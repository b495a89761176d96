"""The shaped ports of this machine's switches, and the upkeep of their queues."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial

from fairlane.shaping.graft import Graft
from fairlane.shaping.netlink import Kernel
from fairlane.shaping.peers import Peers
from fairlane.shaping.queues import Claim, layout
from fairlane.shaping.shaper import Shaper, shaper_of

#: Runs a command with this input, and returns its standard error. Raises OSError.
Run = Callable[[Sequence[str], str], str]

#: A failure may be a race with the user's own `tc`, so one is not final.
_ATTEMPTS = 3
#: Any other name would not stay one word in a command for `tc`.
_NAME = re.compile(r"[\w.@+-]+")
_NO_ROOT = "queues need root"


@dataclass(eq=False)
class Port:
    mac: bytes
    shaper: Shaper
    graft: Graft
    #: The shaper has been read twice alike. Mininet builds one in steps, and a graft between two
    #: of them would take the place of the user's netem.
    steady: bool = False
    failures: list[str] = field(default_factory=list)
    claims: Sequence[Claim] | None = None

    @property
    def obstacle(self) -> str:
        """Why it has no queues, and will get none."""
        return self.shaper.obstacle or (self.failures[-1] if self.failures[_ATTEMPTS - 1 :] else "")


class Ports:
    def __init__(self, run: Run) -> None:
        self._run, self._peers = run, Peers()
        self.shaped: dict[str, Port] = {}
        #: The shapers at the ports' far ends, where those can be read.
        self.far: dict[str, Shaper | None] = {}
        self._may_change = True

    @property
    def far_rates(self) -> dict[str, float]:
        return {name: shaper.rate if shaper else math.inf for name, shaper in self.far.items()}

    def survey(self, reported: Mapping[str, bytes]) -> None:
        """Read the shapers of the ports that switches report, by name and address.

        An interface with both is that port. One that is no longer reported gets its queue back.
        """
        held = {name: port.mac for name, port in self.shaped.items()}
        old, found = self.shaped, {}
        with closing(Kernel()) as kernel:
            claimed = {**held, **reported}
            proved = {
                name: interface
                for name, interface in (kernel.interfaces() if claimed else {}).items()
                if claimed.get(name) == interface.mac
                and any(interface.mac)
                and _NAME.fullmatch(name)
            }
            self.far = self._peers.shapers(kernel, proved)
            qdiscs = kernel.qdiscs() if proved else {}
            for name, interface in proved.items():
                mac = interface.mac
                own = qdiscs.get(interface.number, [])
                classes = partial(kernel.classes, interface.number)
                shaper = shaper_of(own, classes, interface.queue_length)
                if shaper is None:
                    continue
                port = found[name] = old.get(name) or Port(mac, shaper, Graft(name, shaper))
                port.steady = name in old and (port.mac, port.shaper) == (mac, shaper)
                port.mac, port.shaper, port.claims = mac, shaper, None
                if not self._may_change:
                    port.failures = _ATTEMPTS * [_NO_ROOT]
                elif not port.steady:
                    port.failures = []
                if not port.graft.observe(shaper, own):
                    port.failures = _ATTEMPTS * ["packets pass its queues by"]
        self.shaped = found
        gone = [name for name in found if name not in reported]
        self._send((found[name], found[name].graft.removal()) for name in gone)
        self.shaped = {name: port for name, port in found.items() if name in reported}

    def keep(self, wanted: Mapping[str, Sequence[Claim]]) -> None:
        """Give these ports queues for these flows, and the others their own queue back."""
        work = []
        for name, port in self.shaped.items():
            if name not in wanted or port.obstacle:
                work.append((port, port.graft.removal()))
            elif (port.steady or port.graft.in_force) and port.claims != wanted[name]:
                port.claims = wanted[name]
                work.append((port, port.graft.changes(layout(port.shaper, wanted[name]))))
        self._send(work)

    def _send(self, work: Iterable[tuple[Port, Iterable[str]]]) -> None:
        lines = [(port, line) for port, commands in work for line in commands]
        if not lines or not self._may_change:
            return
        script = "".join(f"{line}\n" for _, line in lines)
        try:
            errors = self._run(["tc", "-force", "-batch", "-"], script)
            failed = re.findall(r"(?m)^(.*)\nCommand failed -:([0-9]{1,9})", errors)
            causes = {int(n) - 1: _cause(text) for text, n in failed if 0 < int(n) <= len(lines)}
        except OSError as error:
            causes = dict.fromkeys(range(len(lines)), f"tc cannot be run ({error.strerror})")
        self._may_change = _NO_ROOT not in causes.values()
        # A port's first failure is the cause of its others.
        first = {lines[index][0]: causes[index] for index in sorted(causes, reverse=True)}
        for port in {port for port, _ in lines}:
            if port in first:
                port.failures, port.steady = [*port.failures[-_ATTEMPTS:], first[port]], False
                port.graft.forget()
            elif not port.obstacle:
                port.failures = []


def _cause(message: str) -> str:
    return _NO_ROOT if "not permitted" in message else f"tc says: {message.strip()}"
