"""The engine's output: what the switches and the ports' queues are to do, and what changed."""

from __future__ import annotations

from collections import defaultdict
from math import inf
from typing import NamedTuple

import numpy as np

from fairlane import tuning
from fairlane.engine.columns import FlowTable, Forwarding, Policing
from fairlane.engine.flow import SMALL, TCP, UDP, UNPINNED, Connection
from fairlane.engine.table import Floats, Ints


class Changes(NamedTuple):
    """Rows of the flow table and of the connection table. Those that ended may be new again."""

    ended: list[int]
    ended_connections: list[int]
    #: Those whose `forwarding`, `policing` or `lanes` columns have changed.
    rerouted: list[int]
    repoliced: list[int]
    connections: list[int]
    classes: bool


def publish(
    flows: FlowTable, rows: Ints, members: Ints, enforced: bool
) -> tuple[list[int], list[int], list[int], int]:
    """Bring the intent for some flows and connections up to date.

    Returns those that were rerouted, repoliced and put in another lane, and how many flows moved.
    """
    terms, routes, activity, limits = flows.terms, flows.routes, flows.activity, flows.limits
    dropped, has_small = flows.bookings.dropped[rows], activity.has_small[rows]
    forwarding = Forwarding(
        paths=routes.paths[rows],
        placed=routes.placed[rows],
        small_path=routes.small_path[rows],
        has_small=has_small,
        buckets=flows.buckets.weights[rows],
        dropped=dropped,
        by_packet=terms.by_packet[rows],
        marked=terms.marked[rows],
    )
    held = limits.policed[rows] | ~activity.yields[rows]
    policing = Policing(
        enforced=~dropped & enforced,
        limit=np.where(held, limits.limit[rows], inf),
        depth=np.where(limits.policed[rows], limits.depth[rows], tuning.DEEP),
        by_path=limits.by_path[rows],
        small=has_small * limits.small[rows],
        cap=limits.cap[rows],
        yields=activity.yields[rows],
        flood=activity.flood[rows],
        framing=flows.readings.framing[rows],
    )
    old = flows.forwarding[rows]
    rerouted, repoliced = forwarding.differs(old), policing.differs(flows.policing[rows])
    moved = rerouted & old.placed
    moves = sum(was[:1] != now[:1] for was, now in zip(old.paths[moved], forwarding.paths[moved]))
    flows.forwarding[rows[rerouted]] = forwarding[rerouted]
    flows.policing[rows[repoliced]] = policing[repoliced]

    table = flows.connections
    lanes = np.where(table.sizes.small[members], SMALL, table.pins.lane[members])
    changed = members[lanes != table.lanes.lane[members]]
    table.lanes.lane[members] = lanes
    return rows[rerouted].tolist(), rows[repoliced].tolist(), changed.tolist(), moves


def queued_connections(
    flows: FlowTable, weight: Floats | float = 1.0
) -> dict[tuple[int, int], list[Connection]]:
    """By a flow's row and the index of a path, those that belong in the flow's own queue there.

    The others are spread over standing queues, so that a short transfer does not wait behind a
    long one. Until counters have told them apart, all go together if the flow is bulk or has a
    policy that the standing queues would not honour. One that its siblings have only crowded out
    stays with them: in a standing queue it would take a whole turn more for its flow.
    """
    table, terms, activity = flows.connections, flows.terms, flows.activity
    flow, protocol, large = table.terms.flow, table.terms.protocol, table.sizes.large
    special = activity.bulk | (flows.bookings.reserved > 0) | (terms.weight != 1)
    special |= flows.tenancy.nested
    together = (special | (flows.limits.cap < inf)) & ~activity.acks
    crowded_out = together[flow] & table.sizes.eager
    together[flow[large]] = False
    # A standing queue would give a light flow's stalled connection more than the whole flow has.
    together |= (weight < 1) & ~activity.acks
    members = large | (together[flow] & ((protocol == TCP) | (protocol == UDP)))
    members = (members & ~table.sizes.small) | crowded_out
    found = defaultdict(list)
    for member in (members & flows.carried[flow]).nonzero()[0].tolist():
        (row, connection), lane = table.keys[member], table.pins.lane[member]
        for level in range(flows.routes.count[row]):
            if lane in (UNPINNED, level + 1):
                found[row, level].append(connection)
    return found
