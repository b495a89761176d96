"""What a router knows about one of its links in Skivée & Leduc's distributed algorithm."""

from __future__ import annotations

import math
from dataclasses import dataclass

#: Rates that agree to this share are the same. Otherwise rounding would keep a network talking.
SAME = 1e-12


def exceeds(rate: float, other: float) -> bool:
    return rate > other * (1 + SAME)


@dataclass(eq=False)
class Entry:
    """One LSP in a port's table."""

    weight: float
    reserved: float
    #: Its fair rate as known here, above the reserved part and per unit of weight.
    level: float = 0.0
    #: Whether this link is its bottleneck (the paper's set B, as against U).
    here: bool = True
    #: The port's version at its last full PATH. The paper's NR bit is set while they differ.
    version: int = -1
    #: The expected rate and the bottleneck in that PATH as it arrived, which a refresh omits.
    received: tuple[float, int | None] = (math.inf, None)

    @property
    def rate(self) -> float:
        return self.reserved + self.weight * self.level


class Port:
    def __init__(self, capacity: float) -> None:
        self.capacity = capacity
        self.entries: dict[object, Entry] = {}
        #: The paper's φ: what an LSP that is bottlenecked here gets per unit of weight.
        self.share = math.inf
        #: Counts changes to the table.
        self.version = 0

    def add(self, lsp: object, weight: float, reserved: float) -> Entry:
        entry = self.entries[lsp] = Entry(weight, reserved)
        self._update_share()
        self.version += 1
        return entry

    def remove(self, lsp: object) -> None:
        del self.entries[lsp]
        self._update_share()
        self.version += 1

    def offer(self, entry: Entry) -> float:
        return entry.reserved + entry.weight * max(self.share, 0.0)

    def record(self, entry: Entry, rate: float, here: bool) -> None:
        """Learn an LSP's rate, and whether this link is its bottleneck."""
        moved = not math.isclose(rate, entry.rate, rel_tol=SAME)
        if not moved and here == entry.here:
            return
        was_here, old_share = entry.here, self.share
        entry.level, entry.here = (rate - entry.reserved) / entry.weight, here
        self._update_share()
        if moved or entry.here != was_here or not math.isclose(self.share, old_share, rel_tol=SAME):
            self.version += 1

    def _update_share(self) -> None:
        """Algorithm 2, with LSPs moved to this bottleneck until the rest are consistent."""
        entries = self.entries.values()
        if not entries or self.capacity == math.inf:
            self.share = math.inf
            return
        while True:
            free, weight_here, weight_elsewhere = self.capacity, 0.0, 0.0
            highest, top = None, -math.inf
            for entry in entries:
                free -= entry.reserved
                if entry.here:
                    weight_here += entry.weight
                else:
                    free -= entry.level * entry.weight
                    weight_elsewhere += entry.weight
                    if entry.level > top:
                        highest, top = entry, entry.level
            self.share = free / weight_here if weight_here else free / weight_elsewhere + top
            if highest is None or not exceeds(highest.rate, self.offer(highest)):
                return
            highest.here = True
