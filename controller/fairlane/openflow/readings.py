"""From the tallies of a flow's meters and rules to the engine's reading of it."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterable, Mapping

from fairlane.engine.flow import SMALL, Flow, Reading, Usage
from fairlane.openflow.counters import Counters, Tally
from fairlane.openflow.ingress import WHOLE, Installed

#: A window is full at this share of the interval. A watched flow is looked at sooner.
_FULL, _GLIMPSE = 0.75, 0.05
#: Open vSwitch advances rule counters about this often, so a shorter silence says nothing.
_STEP = 0.55
_NOTHING = Usage()


def collect(
    installed: Mapping[Flow, Installed],
    counters: Iterable[Counters],
    watched: Container[Flow],
    interval: float,
    breathe: Callable[[], None],
) -> dict[Flow, Reading]:
    """A reading for every flow whose window is full, which begins a new one."""
    readings = {}
    for each in counters:
        each.needs_rules = False
    for count, (flow, state) in enumerate(installed.items()):
        meter = state.meters.get(WHOLE)
        switch = state.counters.switch
        # A flow's meter is always wanted, so it is held unless it was refused.
        metered = meter is not None and switch.has_meters
        if meter and switch.rejected:
            metered = switch.holds_meter(meter[0].number)
        main = meter[1] if meter and metered else state.by_rule
        state.counters.needs_rules |= not metered
        brief = main.seconds < _FULL * interval
        if not brief and not main.bits and _began_early(state, main):
            main.clear()
        elif not brief or (main.seconds > _GLIMPSE and flow in watched):
            readings[flow] = _read(flow, state, main, metered, brief)
        if count % 512 == 511:
            breathe()
    return readings


def _began_early(state: Installed, main: Tally) -> bool:
    """Whether the window is older than the flow's rule, so that its silence says nothing."""
    switch, key = state.counters.switch, state.rules[0].key
    if key in switch.installed:
        return state.by_rule.changed > main.at - main.seconds + _GLIMPSE
    return key not in switch.rejected


def _read(flow: Flow, state: Installed, main: Tally, metered: bool, brief: bool) -> Reading:
    usage, packet_size = main.usage(), main.packet_size
    if not metered and usage.offered and flow.reading.main.offered:
        # Rule counters advance in steps; the mean of two windows evens them out.
        rate = (usage.offered + flow.reading.main.offered) / 2
        usage = Usage(rate, rate, usage.allowed)
    calls = []
    for connection, (_, tally) in state.calls.items():
        if tally.bits or tally.seconds > _STEP:
            calls.append((connection, tally.bits / tally.seconds, tally.packet_size))
            # A rule's first count may be another connection's, so it is not used twice.
            call = flow.calls.get(connection)
            if not brief or (tally.bits and call and call.active == call.born):
                tally.clear()
    if len(state.meters) <= 1 and not state.group:
        reading = Reading(usage, packet_size, calls, _NOTHING, (), (), brief)
        others = []
    else:
        lanes = {lane: tally for lane, (_, tally) in state.meters.items() if lane != WHOLE}
        buckets = state.counters.buckets.get(state.group, [])
        reading = Reading(
            usage,
            packet_size,
            calls,
            lanes[SMALL].usage() if SMALL in lanes else _NOTHING,
            [lanes[lane].usage() for lane in sorted(lanes) if lane != SMALL],
            [tally.usage().passed for tally in buckets],
            brief,
        )
        others = [*lanes.values(), *buckets]
    if not brief:
        main.clear()
        for tally in others:
            tally.clear()
    return reading
