"""What a port's qdiscs amount to: a rate, and a place beneath it where queues can go."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from fairlane.model.units import FRAME
from fairlane.shaping.netlink import ROOT, Node, attributes, number

#: The handle of the HTB that holds Fairlane's queues.
GRAFT = 0xFA1 << 16

_FIFOS = ("", "pfifo", "bfifo")
#: The kernel's scheduler counts time in ticks of this many seconds.
_TICK = 64e-9
#: With less room than this in netem, in packets, one flow's queue would crowd out the others.
_LEAST_ROOM = 32


@dataclass(frozen=True)
class Leaf:
    """The queue that a shaper had before Fairlane's took its place. No kind: its built-in one.

    The graft carries it in two options that it has no other use for, so that a later controller
    can put it back with no file to go stale.
    """

    kind: str = ""
    handle: int = 0
    limit: int = 0

    @classmethod
    def of(cls, node: Node) -> Leaf | None:
        if node.handle == GRAFT and node.kind == "htb":
            options = attributes(node.options)
            kind, major = divmod(number(options.get(2, b""), 4) - 1, 1 << 16)
            limit = number(options.get(5, b""))
            return cls(_FIFOS[kind], major << 16, limit) if 0 <= kind < len(_FIFOS) else None
        return cls(node.kind, node.handle, number(node.options)) if node.kind in _FIFOS else None

    def as_options(self) -> str:
        code = (_FIFOS.index(self.kind) << 16 | self.handle >> 16) + 1
        return f"r2q {code} direct_qlen {self.limit}"


@dataclass(frozen=True)
class Shaper:
    #: In bit/s.
    rate: float
    #: Why it can have no queues, if it cannot.
    obstacle: str = ""
    #: The class that the queues go beneath, and what was there.
    parent: int = 0
    leaf: Leaf = Leaf()
    #: The packets that its own queue held, and the most that all queues may hold together.
    packets: int = 0
    room: float = math.inf
    #: The arguments of `tc qdisc change` that give a TBF its built-in queue again.
    renewal: str = ""
    #: Fairlane's HTB if it is there, and the port's root qdisc.
    graft: Node | None = field(default=None, compare=False)
    root: Node | None = field(default=None, compare=False)
    #: The seconds for which netem holds every packet.
    delay: float = field(default=0.0, compare=False)

    @property
    def queue_delay(self) -> float:
        """Seconds to send what waits now. What netem holds is on the wire, and does not wait."""
        return max(0.0, 8 * self.root.backlog / self.rate - self.delay) if self.root else 0.0

    @property
    def drops(self) -> int:
        return self.root.dropped if self.root else 0


def spell(handle: int) -> str:
    """As `tc` writes it."""
    return f"{handle >> 16:x}:{handle & 0xFFFF:x}"


def shaper_of(
    qdiscs: Sequence[Node], classes_of: Callable[[int], Sequence[Node]], queue_length: int
) -> Shaper | None:
    """Follow a port's chain of HTB, TBF and netem down from the root. None: it sets no rate."""
    below = {node.parent >> 16: node for node in qdiscs if node.parent >> 16 != ROOT >> 16}
    node = root = next((node for node in qdiscs if node.parent == ROOT), None)
    rate = netem_rate = limit = math.inf
    parent, packets, delay, renewal, obstacle = 0, 0, 0.0, "", ""
    while node and node.handle != GRAFT and node.kind in ("htb", "tbf", "netem") and not obstacle:
        parent, renewal, options = node.handle | 1, "", node.options
        if node.kind == "htb":
            default = node.handle | number(attributes(options).get(2, b""), 8)
            classes = classes_of(node.handle)
            if any(each.handle == default for each in classes):
                rate = min(rate, sum(_htb_rate(each) for each in classes if each.parent == ROOT))
            parent, packets = default, queue_length
            obstacle = "" if len(classes) == 1 else "its HTB has classes of its own"
        elif node.kind == "tbf":
            settings = attributes(options)
            fields = settings.get(1, b"")
            octets = max(number(fields, 8), number(settings.get(4, b""), 0, "Q"))
            rate, packets = min(rate, 8.0 * octets), number(fields, 24) // FRAME
            burst = math.ceil(number(fields, 28) * _TICK * octets)
            place = "root" if node.parent == ROOT else f"parent {spell(node.parent)}"
            renewal = (
                f"{place} handle {spell(node.handle)} "
                f"tbf rate {octets}bps burst {burst} limit {number(fields, 24)}"
            )
            # Its peak rate, overhead and smallest packet could not be put back as they were.
            obstacle = "its TBF has unusual options" if any(fields[2:4] + fields[6:8]) else ""
            obstacle = "its TBF has a peak rate" if number(fields, 20) else obstacle
        else:
            settings = attributes(options[24:])
            octets = max(number(settings.get(6, b"")), number(settings.get(8, b""), 0, "Q"))
            netem_rate = min(netem_rate, 8.0 * octets or math.inf)
            delay += max(number(options) * _TICK, number(settings.get(10, b""), 0, "q") / 1e9)
            packets = number(options, 4)
            limit = min(limit, packets)
        node = below.pop(node.handle >> 16, None)
    if not 0 < min(rate, netem_rate) < math.inf:
        return None
    if netem_rate <= rate:
        obstacle = "netem sets its rate, and keeps the queue to itself"
        return Shaper(netem_rate, obstacle, root=root, delay=delay)
    # netem's limit counts the packets that it delays, and on most kernels its child's too.
    room = limit - delay * rate / 8 / FRAME
    leaf = Leaf.of(node) if node else Leaf()
    if not obstacle and room < _LEAST_ROOM:
        obstacle = "netem's limit leaves no room for them"
    if obstacle or leaf is None:
        obstacle = obstacle or f"it has a {node and node.kind} of its own"
        return Shaper(rate, obstacle, root=root, delay=delay)
    if leaf.kind:
        packets = leaf.limit // (FRAME if leaf.kind == "bfifo" else 1)
    graft = node if node and node.handle == GRAFT else None
    return Shaper(rate, "", parent, leaf, max(1, packets), room, renewal, graft, root, delay)


def _htb_rate(node: Node) -> float:
    """Of a class at the top, which has nobody to borrow from."""
    options = attributes(node.options)
    rate, ceiling = (
        max(number(options.get(1, b""), at), number(options.get(wide, b""), 0, "Q"))
        for at, wide in ((8, 6), (20, 7))
    )
    return 8.0 * min(rate, ceiling)
