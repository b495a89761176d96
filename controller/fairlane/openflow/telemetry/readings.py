"""From the tallies of a flow's meters and rules to the engine's readings of it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping

from fairlane.engine.flow import SMALL, Flow, Reading, Usage
from fairlane.openflow.compile.ingress import Installed
from fairlane.openflow.compile.meters import DATAGRAMS, WHOLE
from fairlane.openflow.telemetry.counters import Counters, Tally

#: A window is full at this share of the interval.
_FULL = 0.75
#: A flow's rule may go in this long after its meter.
_SOON = 0.05
#: Open vSwitch advances rule counters about this often, so a shorter silence says nothing.
_STEP = 0.55
#: In fewer bits than this, a glance cannot tell bulk traffic from a request and its answer.
_TELLING = 8 * 3000
_NOTHING = Usage()


def windows(
    installed: Mapping[Flow, Installed],
    counters: Iterable[Counters],
    interval: float,
    breathe: Callable[[], None],
) -> dict[Flow, Reading]:
    """A reading for every flow whose window is full, which begins a new one."""
    readings = {}
    for each in counters:
        each.needs_rules = False
    for count, (flow, state) in enumerate(installed.items()):
        main = _main(state)
        state.counters.needs_rules |= main is state.by_rule
        if main.seconds >= _FULL * interval:
            if main.bits or not _began_early(state, main):
                readings[flow] = _read(flow, state, main)
            main.clear()
        if count % 512 == 511:
            breathe()
    return readings


def glances(installed: Mapping[Flow, Installed], flows: Iterable[Flow]) -> dict[Flow, Reading]:
    """For those that may have begun or ceased to send, what they did since the last look."""
    readings = {}
    for flow in flows:
        state = installed.get(flow)
        if state is None:
            continue
        main = _main(state)
        packets, bits, seconds = main.latest
        if not bits if flow.sending else bits >= _TELLING:
            rate, size = (bits / seconds, bits / 8 / max(1, packets)) if bits else (0.0, 0.0)
            readings[flow] = Reading(Usage(rate, rate), size, silence=_silence(state, main))
    return readings


def _main(state: Installed) -> Tally:
    """The counters of the flow's meter, or of its rule if the switch holds no meter for it."""
    meter, switch = state.meters.get(WHOLE), state.counters.switch
    # A flow's meter is always wanted, so it is held unless it was refused.
    if meter and switch.has_meters and (not switch.rejected or switch.holds_meter(meter[0].number)):
        return meter[1]
    return state.by_rule


def _silence(state: Installed, main: Tally) -> float:
    if main.at == main.moved or state.rules[0].key not in state.counters.switch.installed:
        return 0.0
    return main.at - main.moved - (_STEP if main is state.by_rule else 0.0)


def _began_early(state: Installed, main: Tally) -> bool:
    """Whether the window is older than the flow's rule, so that its silence says nothing."""
    switch, key = state.counters.switch, state.rules[0].key
    if key in switch.installed:
        return state.by_rule.changed > main.at - main.seconds + _SOON
    return key not in switch.rejected


def _read(flow: Flow, state: Installed, main: Tally) -> Reading:
    scale, silence = state.framing, _silence(state, main)
    usage = main.usage(scale)
    if main is state.by_rule and usage.offered and flow.reading.main.offered:
        # Rule counters advance in steps; the mean of two windows evens them out.
        rate = (usage.offered + flow.reading.main.offered) / 2
        usage = Usage(rate, rate)
    calls = []
    for connection, (_, tally) in state.calls.items():
        if tally.bits or tally.seconds > _STEP:
            calls.append((connection, tally.bits / tally.seconds, tally.packet_size))
            tally.clear()
    if len(state.meters) <= 1 and not state.group:
        return Reading(usage, main.packet_size, calls, _NOTHING, (), (), silence)
    others = {lane: tally for lane, (_, tally) in sorted(state.meters.items()) if lane != WHOLE}
    buckets = state.counters.buckets.get(state.group, [])
    lanes = {lane: tally.usage(scale) for lane, tally in others.items()}
    small, datagrams = lanes.pop(SMALL, _NOTHING), lanes.pop(DATAGRAMS, _NOTHING)
    usage = Usage(usage.offered + (datagrams.offered - datagrams.passed), usage.passed)
    hashed = [tally.usage(scale).passed for tally in buckets]
    for tally in (*others.values(), *buckets):
        tally.clear()
    return Reading(usage, main.packet_size, calls, small, [*lanes.values()], hashed, silence)
