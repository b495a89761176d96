from __future__ import annotations

import math
import random

import pytest
from pytest import approx

from fairlane.engine.demand import Demand

METER, AMPLE = 100.0, 1000.0


def after(*sent, room=AMPLE):
    """The demand of a new bulk flow that sent these rates, with no drops."""
    demand = Demand(math.inf)
    for rate in sent:
        demand.update(rate, METER, dropping=False, room=room)
    return demand


@pytest.mark.parametrize(("sent", "dropping"), [(98, False), (50, True)])
def test_a_flow_that_presses_against_its_meter_wants_more(sent, dropping):
    demand = after(20, 20)
    demand.update(sent, METER, dropping, room=AMPLE)
    assert demand.rate == math.inf


@pytest.mark.parametrize("room", [AMPLE, None], ids=["tcp", "udp"])
def test_a_flow_that_does_not_wants_a_little_more_than_it_sends(room):
    assert 20 < after(20, room=room).rate < 21


def test_one_poor_second_of_tcp_is_not_a_change_of_mind():
    assert after(80).rate == math.inf
    assert after(80, 80).rate == approx(80, rel=0.03)


def test_uneven_poor_seconds_are_doubted_longer_than_even_ones():
    assert after(80, 70, 85, 75).rate == math.inf
    assert after(80, 70, 85, 75, 82).rate < METER


def test_tcp_that_others_crowd_out_keeps_its_demand():
    assert after(20, 20, 20, room=0.0).rate == math.inf


def test_half_a_window_lost_to_a_time_out_is_not_a_change_of_mind():
    assert after(45).rate == math.inf
    assert after(45, 55).rate == approx(55, rel=0.03)


@pytest.mark.parametrize("sent", [(15, 15), (15, 24), (24, 15)])
def test_tcp_that_a_low_estimate_keeps_behind_a_full_queue_gets_out(sent):
    demand = after(20, 20)
    for rate in sent:
        assert demand.rate < math.inf
        demand.update(rate, METER, dropping=False, room=-1.0)
    assert demand.rate == math.inf


def test_tcp_that_keeps_to_its_own_rate_on_a_full_link_is_left_alone():
    rng, demand = random.Random(0), after(20, 20)
    for _ in range(500):
        demand.update(20 * rng.uniform(0.97, 1.03), METER, dropping=False, room=-1.0)
        assert demand.rate == approx(20, rel=0.06)


@pytest.mark.parametrize("sent", [(20, 20, 40), (20, 20, 23, 26)], ids=["at once", "slowly"])
def test_a_flow_that_grows_is_offered_its_whole_share(sent):
    assert after(*sent[:-1]).rate < math.inf
    assert after(*sent).rate == math.inf


def test_a_reserved_flow_gets_back_what_it_lent_after_one_window():
    demand = after(20, 20)
    demand.update(24, METER, dropping=False, guaranteed=50, room=AMPLE)
    assert demand.rate == math.inf


@pytest.mark.parametrize("room", [AMPLE, None], ids=["tcp", "udp"])
def test_a_sender_that_wavers_round_its_rate_is_not_taken_for_a_greedy_one(room):
    rng, demand = random.Random(0), Demand(math.inf)
    for _ in range(500):
        demand.update(20 * rng.uniform(0.97, 1.03), METER, dropping=False, room=room)
        assert demand.rate == approx(20, rel=0.06)


def test_a_flow_that_slows_down_is_believed_within_two_windows():
    assert after(50, 50, 50, 5, 5).rate == approx(5, rel=0.03)


def test_one_pause_does_not_cost_a_bursty_sender_its_demand():
    demand = after(20, 20, 20)
    demand.rest(0.0)
    assert demand.rate > 10
    for _ in range(3):
        demand.rest(0.0)
    assert demand.rate == 0
