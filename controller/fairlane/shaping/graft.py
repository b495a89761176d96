"""One port's queues: the `tc` commands that take it from what it has to what it should have."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from fairlane.shaping.classifier import FiveTuple, program
from fairlane.shaping.netlink import Node
from fairlane.shaping.queues import FIRST_SPREAD, UNLIMITED, URGENT, Layout, Queue
from fairlane.shaping.shaper import GRAFT, Shaper, spell

_TOP = GRAFT | 1
#: A queue's qdisc has its class's minor number plus this as its major.
_QDISCS = 0x4000
#: Seconds of its rate that a queue may make up.
_BURST = 0.05
#: If the port sends this many packets and the queues none, they are not in the packets' way.
_BYPASSED = 200


class Graft:
    """It knows what it has sent. What the kernel is seen to lack is sent again."""

    def __init__(self, name: str, shaper: Shaper) -> None:
        self._device = f"dev {name}"
        self.shaper = shaper
        self._present = False
        #: None: the queue is there, but was made by an earlier controller.
        self._queues: dict[int, Queue | None] = {}
        self._known: dict[FiveTuple, int] | None = None
        #: Queues that nothing leads to and that were then seen empty. Deleting one drops nothing.
        self._drained: set[int] = set()

    def observe(self, shaper: Shaper, qdiscs: Sequence[Node]) -> bool:
        """Take in the kernel's state. Returns False if packets pass the queues by."""
        old, self.shaper = self.shaper, shaper
        self._present = shaper.graft is not None
        there = {node.parent ^ GRAFT: node for node in qdiscs if node.parent >> 16 == GRAFT >> 16}
        self._queues = {minor: self._queues.get(minor) for minor in there}
        if URGENT not in there:
            self._known = None
        used = there.keys() if self._known is None else set(self._known.values())
        self._drained = {
            minor
            for minor, node in there.items()
            if minor > 2 * FIRST_SPREAD and minor not in used and not node.waiting
        }
        if not (old.graft and old.root and shaper.graft and shaper.root):
            return True
        return shaper.graft.sent != old.graft.sent or shaper.root.sent - old.root.sent < _BYPASSED

    @property
    def in_force(self) -> bool:
        return self._present and FIRST_SPREAD in self._queues

    def changes(self, wanted: Layout) -> Iterator[str]:
        """Queues come before the filter that leads to them, and go after it."""
        device, top = self._device, spell(_TOP)
        if not self._present:
            self._present = True
            yield (
                f"qdisc replace {device} parent {spell(self.shaper.parent)} handle {spell(GRAFT)} "
                f"htb default {FIRST_SPREAD:x} {self.shaper.leaf.as_options()}"
            )
        if not self._queues:
            yield (
                f"class replace {device} parent {spell(GRAFT)} classid {top} "
                f"htb {_rates(UNLIMITED, UNLIMITED)} quantum 65536"
            )
        for minor, queue in wanted.queues.items():
            old, name = self._queues.get(minor), spell(GRAFT | minor)
            self._queues[minor] = queue
            if old is None or old._replace(packets=queue.packets) != queue:
                yield (
                    f"class replace {device} parent {top} classid {name} "
                    f"htb {_rates(queue.rate, queue.ceiling)} "
                    f"quantum {queue.quantum} prio {queue.priority}"
                )
            # A queue that refuses a packet makes the userspace datapath give up the rest of its
            # batch, other flows' packets too. One that drops its oldest refuses none.
            if old is None or old.packets != queue.packets:
                yield (
                    f"qdisc replace {device} parent {name} handle {_QDISCS + minor:x}: "
                    f"pfifo_head_drop limit {queue.packets}"
                )
        if wanted.known != self._known:
            self._known = wanted.known
            self._drained -= wanted.queues.keys()
            known = {connection: GRAFT | minor for connection, minor in wanted.known.items()}
            yield (
                f"filter replace {device} parent {spell(GRAFT)} protocol all prio 1 handle 1 "
                f"bpf bytecode '{program(known, GRAFT | URGENT, GRAFT | FIRST_SPREAD)}'"
            )
        for minor in sorted(self._drained - wanted.queues.keys()):
            self._drained.remove(minor)
            del self._queues[minor]
            yield f"class del {device} classid {spell(GRAFT | minor)}"

    def removal(self) -> Iterator[str]:
        """Put the shaper's own queue back."""
        shaper, leaf = self.shaper, self.shaper.leaf
        place = f"{self._device} parent {spell(shaper.parent)}"
        if self._present and leaf.kind:
            fifo = f"{leaf.kind} limit {leaf.limit}"
            yield f"qdisc replace {place} handle {spell(leaf.handle)} {fifo}"
        elif self._present:
            yield f"qdisc del {place} handle {spell(GRAFT)}"
            # A TBF that has lost its child drops everything, until it is changed.
            if shaper.renewal:
                yield f"qdisc change {self._device} {shaper.renewal}"
        self.forget()

    def forget(self) -> None:
        """What the port has is not known until it is next observed."""
        self._present, self._queues, self._known, self._drained = False, {}, None, set()


def _rates(rate: float, ceiling: float) -> str:
    burst, cburst = (round(min(max(3072, r / 8 * _BURST), 4 << 20)) for r in (rate, ceiling))
    return f"rate {rate:.0f}bit burst {burst} ceil {ceiling:.0f}bit cburst {cburst}"
