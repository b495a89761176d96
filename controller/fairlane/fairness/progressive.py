"""Progressive filling through a hierarchy.

Each tenant's total rises at the speed of its weight, and `Nesting.divide` hands that speed to its
flows that still rise. A link that fills stops its flows, and so speeds up their siblings, wherever
those are. So links cannot be filled out of order, as they are in flat water-filling.

Stepping from one full link to the next is exact, but costs a pass over all flows for each link.
So the links that fill within one span of time are solved together: given the moments at which
they fill, every rate follows, and Newton's method moves the moments until each link is just full.
Where that does not converge, the span shrinks, at worst to a single step.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fairlane.fairness.incidence import Floats, Incidence, places, renumber
from fairlane.fairness.nesting import Nesting
from fairlane.fairness.window import Window

#: A link is full when it is this close, as a share of its room.
TOLERANCE = 1e-10
#: About this share of the rising flows stops in one span.
_SPAN = 0.3
#: With fewer links than this in a span, single steps are quicker.
_FEW = 24
#: The passes of Newton's method in each try at a span. The first only finds the links to watch.
_PASSES = (2, 16, 16, 16)
#: A link that this first try leaves within this share of its room is watched too.
_CLOSE = 0.03


class _Advance(NamedTuple):
    span: float
    #: For each flow: what it gains, and the share of the span for which it rises.
    gain: Floats
    until: Floats
    #: For each link, the room that is left.
    left: Floats


def progressive_fill(
    room: Floats, incidence: Incidence, weight: Floats, nesting: Nesting
) -> tuple[Floats, Floats, NDArray[np.bool_]]:
    """What each flow gains and when it stops, both infinite if it never does; and the full links.

    Only links stop flows, and each has finite room. Of the tenants' terms only weights count.
    """
    gains, stops = np.zeros(incidence.flows), np.full(incidence.flows, np.inf)
    rising, now, portion = np.arange(incidence.flows), 0.0, _SPAN
    dust, numbers, filled = room * TOLERANCE, np.arange(len(room)), np.zeros(len(room), bool)
    while len(incidence.link):
        links = len(room)
        speed = nesting.divide(nesting.weight, weight)
        filling = incidence.load(speed, links)
        due = np.divide(room, filling, out=np.full(links, np.inf), where=filling > 0)
        span, advance = _span(due, incidence, portion), None
        if np.count_nonzero(due < span) >= _FEW and due.all():
            slack = np.maximum(dust, filling * (span * TOLERANCE))
            advance = _solve_span(span, due, room, slack, incidence, speed, nesting)
            portion = min(2 * portion, _SPAN) if advance else portion / 4
        else:
            portion = min(1.1 * portion, _SPAN)
        if advance is None:
            span = float(due.min())
            advance = _Advance(span, speed * span, np.ones(len(speed)), room - filling * span)
            advance.left[due == span] = 0.0

        gains[rising] += advance.gain
        full, going = advance.left <= dust, np.ones(len(rising), bool)
        filled[numbers[full]] = True
        stopped = incidence.flow[full[incidence.link].nonzero()[0]]
        going[stopped] = False
        stops[rising[stopped]] = now + advance.span * advance.until[stopped]
        now += advance.span

        kept, entries = going.nonzero()[0], going[incidence.flow].nonzero()[0]
        flow, link = places(kept, len(rising))[incidence.flow[entries]], incidence.link[entries]
        room = np.maximum(advance.left, 0.0)
        if links > len(link) / 2 > 500:
            used, link = renumber(link, links)
            room, dust, numbers = room[used], dust[used], numbers[used]
        incidence = Incidence(flow, link, len(kept))
        rising, weight, nesting = rising[kept], weight[kept], nesting.among(kept)
    gains[rising] = np.inf
    return gains, stops, filled


def _span(due: Floats, incidence: Incidence, portion: float) -> float:
    """The time in which about this portion of the flows would meet a full link."""
    if len(due) <= _FEW:
        return 0.0
    sample = np.sort(due[incidence.link[:: len(incidence.link) // 1000 | 1]])
    return float(sample[int(portion * len(sample) * min(incidence.flows / len(incidence.link), 1))])


def _solve_span(
    span: float,
    due: Floats,
    room: Floats,
    slack: Floats,
    incidence: Incidence,
    speed: Floats,
    nesting: Nesting,
) -> _Advance | None:
    """Everything that happens in `span`, if it can be found. `due` is when links would fill."""
    steady, moment, watched = speed * span, np.minimum(due / span, 1.0), due < span
    for attempt, passes in enumerate(_PASSES):
        links = watched.nonzero()[0]
        window = Window(watched, incidence, steady, nesting)
        moment[links], converged = window.solve(moment[links], room[links], slack[links], passes)
        if attempt and not converged:
            break
        gain, until = window.result()
        left = room - incidence.load(gain, len(room))
        # Flows that sped up may have filled links that were not due.
        missed = ~watched & (left < (0.0 if converged else _CLOSE * room))
        if converged and not missed.any():
            return _Advance(span, gain, until, np.where(left > slack, left, 0.0))
        watched |= missed
    return None
