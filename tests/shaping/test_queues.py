from __future__ import annotations

import math
import random

import pytest
from pytest import approx

from fairlane.shaping.classifier import MAX_CONNECTIONS, program
from fairlane.shaping.queues import FIRST_SPREAD, URGENT, Claim, layout
from fairlane.shaping.shaper import Shaper

MBIT = 1e6
LINK = Shaper(30 * MBIT, packets=128)


def claim(number, weight=1.0, reserved=0.0, share=10 * MBIT, packet=1514.0, connections=1):
    known = [(bytes(4), bytes(4), 6, number, port) for port in range(connections)]
    return Claim(f"flow {number}", weight, reserved, math.inf, share, 0, packet, known)


def queues_of(claims, shaper=LINK):
    found = layout(shaper, claims)
    return [found.queues[found.known[each.connections[0]]] for each in claims]


@pytest.mark.parametrize("seed", range(20))
def test_turns_follow_weights_and_each_covers_a_packet(seed):
    rng = random.Random(seed)
    packet = rng.choice([1514.0, 9014.0, 65_226.0])
    claims = [claim(n, 10 ** rng.uniform(-2, 2), packet=packet) for n in range(rng.randint(1, 50))]
    queues = queues_of(claims)
    per_weight = [queue.quantum / each.weight for queue, each in zip(queues, claims)]
    assert per_weight == approx([per_weight[0]] * len(claims), rel=1e-3)
    assert min(queue.quantum for queue in layout(LINK, claims).queues.values()) >= packet


def test_only_a_reservation_goes_before_newcomers():
    reserved, plain = queues_of([claim(1, reserved=5 * MBIT), claim(2, share=25 * MBIT)])
    assert reserved.rate == 5 * MBIT
    assert plain.rate < layout(LINK, []).queues[FIRST_SPREAD].rate


def test_no_queue_is_longer_than_the_users_and_a_slow_flows_is_short():
    fast, slow = queues_of([claim(1, share=29 * MBIT), claim(2, share=0.2 * MBIT)])
    assert (fast.packets, slow.packets) == (128, 16)


@pytest.mark.parametrize("flows", [1, 3, 20])
def test_full_queues_leave_room_in_netem(flows):
    shaper = Shaper(30 * MBIT, packets=1000, room=300)
    found = layout(shaper, [claim(n) for n in range(flows)])
    busy = {URGENT, FIRST_SPREAD, *found.known.values()}
    assert sum(found.queues[minor].packets for minor in busy) <= 300


def test_a_tight_netem_goes_mostly_to_the_flows_with_most_in_flight():
    claims = [claim(n, n, share=n * 5 * MBIT) for n in (1, 2, 3)]
    queues = queues_of(claims, Shaper(30 * MBIT, packets=250, room=126))
    assert [queue.packets for queue in queues] == [16, 32, 48]


def test_a_flow_keeps_its_queue_when_others_come():
    alone, crowded = (layout(LINK, [claim(n) for n in range(count)]) for count in (1, 30))
    assert alone.known.items() <= crowded.known.items()


def test_any_number_of_connections_fits_in_one_message_of_tc():
    found = layout(LINK, [claim(n, connections=64) for n in range(40)])
    assert len(set(found.known.values())) == 40 and len(found.known) <= MAX_CONNECTIONS
    most = {(bytes(4), bytes(4), 6, 1, port): 1 for port in range(MAX_CONNECTIONS)}
    assert int(program(most, 2, 32).partition(",")[0]) * 8 < 16_384 - 200
