"""From a flow's share to the rates of its meters.

A meter drops what the network may have room for, and learns of room late. So TCP is held only
where it contends for a link that has no queues. What ignores loss is always held, to what it would
get if it wanted more.
"""

from __future__ import annotations

from collections.abc import Mapping
from math import inf
from typing import Any

import numpy as np

from fairlane import tuning
from fairlane.engine.allocate import Allocation
from fairlane.engine.columns import Activity, FlowTable, Limits
from fairlane.engine.table import Flags, Floats, Ints, rows_of
from fairlane.tuning import LEAST_RATE, OVERSHOOT


def police(
    flows: FlowTable, allocation: Allocation, shared: Flags, interval: float, now: float
) -> Limits:
    """New limits for the allocation's rows. `shared`: the arcs that queues share out."""
    rows, activity = allocation.rows, flows.activity[allocation.rows]
    limits, reserved = flows.limits[rows], flows.bookings.reserved[rows]
    acks = (activity.acks & ~activity.bulk) * tuning.ACK_SHARE * activity.reverse
    least = np.maximum(np.where(activity.bulk, LEAST_RATE, 4 * LEAST_RATE), acks)
    old, cap = limits.limit, _caps(flows.terms.maximum[rows], allocation, limits.cap, least)
    share = np.max([allocation.potential.sum(axis=0), reserved, least], axis=0)

    rivals, among_equals = _rivals(allocation, activity, shared)
    policed = limits.policed & ((rivals > 1) | ((rivals == 1) & (share <= OVERSHOOT * old)))
    held = policed | ~activity.yields
    unshaped = (rivals == 1) & (flows.measured[rows] > OVERSHOOT * share)
    over = np.where(held, share * OVERSHOOT < old, (rivals > 1) | unshaped)
    since = np.where(over & activity.sending, np.minimum(limits.over_since, now), inf)
    # In a plain queue, a flood or a flow of another weight does its harm at once.
    urgent = (rivals > 0) & ~(activity.yields & among_equals)
    due = now - since >= np.where(urgent, 0.0, tuning.GRACE_INTERVALS * interval)
    limits.rivals, limits.policed = rivals, np.where(due, activity.yields, policed)
    limits.over_since = np.where(due, inf, since)
    share = np.where(held & (limits.over_since < inf), old, share)

    pressing = activity.bulk & (flows.demands.rate[rows] >= old)
    tolerance = np.where(pressing, tuning.TIGHT, tuning.LOOSE)
    # A guarantee is never a little off.
    kept = np.where((reserved <= old) & (old <= cap), old, 0.0)
    limits.limit, limits.cap = np.where(share >= cap, cap, _steady(kept, share, tolerance)), cap
    # Each change fills the bucket, which many connections then empty at their rivals' cost. So it
    # is as deep as the flow needs, and no meter is changed just to make it shallower.
    depth = tuning.DEEP * activity.swing
    stays = policed & (limits.limit == old) & (limits.depth >= (1 - tuning.SLACK) * depth)
    limits.depth = np.where(stays, limits.depth, depth)
    limits.small = _steady(limits.small, activity.allowance, tuning.SLACK)
    spread = (flows.routes.count[rows] > 1) & ~flows.terms.by_packet[rows]
    for at in rows_of(spread | limits.by_path.astype(bool)):
        limits.by_path[at] = _by_path(flows, rows[at], tolerance[at]) if spread[at] else ()
    return limits


def _caps(own: Floats, allocation: Allocation, old: Floats, least: Floats) -> Floats:
    """Each flow's own maximum, or its part of its tenant's if that is lower."""
    if not allocation.claims.nesting:
        return own
    ceiling = np.maximum(allocation.ceiling, least)
    pressing = ceiling * (1 - 2 * tuning.LOOSE) < allocation.rates.sum(axis=0)
    steady = _steady(old, ceiling, np.where(pressing, tuning.TIGHT, tuning.LOOSE))
    return np.where(ceiling < own, np.minimum(steady, own), own)


def queue_terms(flows: FlowTable, allocation: Allocation) -> tuple[Floats, Floats]:
    """For each row of the table: its queues' weight at each level, and their reserved rate."""
    weight = np.tile(flows.terms.weight, (len(allocation.levels), 1))
    fractions = flows.routes.fractions.T[: len(weight)]
    weight *= np.where(fractions > 0, fractions, 1.0)
    reserved = flows.bookings.reserved.copy()
    if allocation.claims.nesting:
        places = allocation.places(flows.routes)
        rows = (places >= 0).nonzero()[0]
        weight[:, rows] = _coarse(allocation.solved.weight[:, places[rows]])
        floor = allocation.reserved[places[rows]]
        reserved[rows] = np.where(floor > reserved[rows], _coarse(floor), reserved[rows])
    # The lightest queue sets the length of every turn, so no leg is given next to nothing.
    least = tuning.LIGHTEST_LEG * (weight * (fractions > 0)).sum(axis=0)
    return np.maximum(weight, least), reserved


def _coarse(values: Floats) -> Floats:
    """To within 0.4%, so that the noise in siblings' demands changes no queue."""
    fraction, exponent = np.frexp(values)
    return np.ldexp(np.round(fraction * 256) / 256, exponent)


def shared_by_queues(queued: Mapping[int, float], usable: Floats) -> Flags:
    """Queues fill their shaper, so they stand in for meters only where it fits the plan."""
    shared = np.zeros(len(usable), bool)
    arcs = list(queued)
    shared[arcs] = np.array(list(queued.values())) <= OVERSHOOT * usable[arcs]
    return shared


def set_limit(flows: FlowTable, row: int, share: float, policed: bool = False) -> None:
    """For a flow that is not yet in an allocation. `share` is above what it has reserved."""
    limits, cap = flows.limits, flows.terms.maximum.item(row)
    least = LEAST_RATE if flows.activity.bulk[row] else 4 * LEAST_RATE
    tenant = flows.tenancy.of_host.get(flows.keys[row].src)
    if tenant and tenant.maximum < inf:
        siblings = np.count_nonzero(flows.tenancy.holds(tenant, flows.terms.src) & flows.live)
        cap = min(cap, max(tenant.maximum / siblings, flows.bookings.reserved.item(row), least))
    limits.limit[row] = min(max(flows.bookings.reserved.item(row) + share, least), cap)
    limits.cap[row], limits.policed[row] = cap, policed


def set_depth(flows: FlowTable, row: int, depth: float) -> None:
    flows.limits.depth[row] = depth


def set_lane_limits(flows: FlowTable, row: int, by_path: tuple[float, ...], small: float) -> None:
    flows.limits.by_path[row], flows.limits.small[row] = by_path, small or tuning.SMALL_LANE


def lift(flows: FlowTable, row: int) -> None:
    flows.limits.policed[row] = False


def _rivals(allocation: Allocation, activity: Activity, shared: Flags) -> tuple[Ints, Flags]:
    """The most flows that send on one full link with each, and whether all of those are equals.

    A plain queue shares by connection, so equals have the same weight for each of theirs.
    """
    capacity, levels, sending = allocation.capacity, allocation.levels, activity.sending
    full = (allocation.load() >= capacity * (1 - 1e-9)) & (capacity < inf)
    flow = np.concatenate([members[incidence.flow] for members, incidence in levels])
    link = np.concatenate([incidence.link for _, incidence in levels])
    flow, link = flow[full[link]], link[full[link]]
    senders, busy = flow[sending[flow]], link[sending[flow]]
    some_weight, unequal = np.zeros(len(full)), np.zeros(len(full), bool)
    some_weight[busy] = weight = (allocation.weight / np.maximum(activity.streams, 1))[senders]
    odd = abs(weight - some_weight[busy]) > 1e-6 * weight
    unequal[busy[odd | (allocation.reserved[senders] > 0)]] = True
    exposed = activity.evading[flow] | ~shared[link]
    flow, link = flow[exposed], link[exposed]
    most, equal = np.zeros(len(sending), np.intp), np.ones(len(sending), bool)
    np.maximum.at(most, flow, np.bincount(busy, minlength=len(full))[link])
    equal[flow[unequal[link]]] = False
    return most, equal


def _by_path(flows: FlowTable, row: int, tolerance: float) -> tuple[float, ...]:
    """Pinned connections get what hashed ones leave of a path, and never under half."""
    paths, old = flows.routes.count[row], flows.limits.by_path[row]
    potential = flows.shares.potential[row, :paths]
    steered = flows.buckets.residuals[row]
    hashed = [usage.hashed for usage in flows.readings.by_path[row]] if steered else 0.0
    new = np.maximum(np.maximum(potential - hashed, potential / 2), LEAST_RATE)
    return tuple(_steady(np.array(old if len(old) == paths else 0.0), new, tolerance).tolist())


def _steady(old: Floats, new: Floats, tolerance: Any) -> Floats:
    """Changing a meter refills its bucket, which leaks bandwidth, so small changes are not made."""
    # Meters that are a little high must together stay within the headroom, or queues fill.
    above = np.where(tolerance == tuning.TIGHT, tuning.TIGHT / 2, tolerance)
    return np.where((old >= (1 - tolerance) * new) & (old <= (1 + above) * new), old, new)
