"""One link with TCP both ways, where `hog` keeps the queue full that holds `victim`'s ACKs."""

from __future__ import annotations

import math

import pytest

from fairlane.engine.flow import DEEP, Reading, Usage
from fairlane.formats import load_network
from tests.engine.loop import Loop

LINK = 10e6


class TwoWays(Loop):
    def __init__(self):
        super().__init__(load_network("line:2"))
        self.hog, self.victim = self.start("h1", "h2"), self.start("h2", "h1")
        self.run(3)

    def window(self, hog, victim, dropped=0.0):
        """One round in which the two get these rates."""
        readings = {}
        for flow, rate, lost in ((self.hog, hog, dropped), (self.victim, victim, 0.0)):
            calls = [(connection, rate, 1514.0) for connection in flow.calls]
            readings[flow] = Reading(Usage(rate + lost, rate, flow.limit), 1514.0, calls)
        self.now += 1
        self.engine.observe(self.now, readings)
        self.engine.decide(self.now)


@pytest.fixture
def link():
    return TwoWays()


def test_a_full_queue_that_holds_nobody_up_is_left_alone(link):
    link.window(LINK, LINK)
    assert link.hog.burst == link.victim.burst == DEEP


def test_the_queue_is_drained_and_the_held_up_flow_keeps_its_share(link):
    share = link.hog.limit
    link.window(LINK, LINK / 2)
    assert link.hog.burst < DEEP and link.hog.limit < share
    assert link.victim.demand.rate == math.inf
    link.window(link.hog.limit, LINK / 2, dropped=1e5)
    assert link.hog.burst < DEEP and link.hog.limit == share


def test_a_flow_that_suffers_from_a_shallow_bucket_never_gets_one_again(link):
    link.window(LINK, LINK / 2)
    link.window(0.6 * LINK, LINK / 2, dropped=1e5)
    assert link.hog.burst == DEEP
    link.window(LINK, LINK / 2)
    assert link.hog.burst == DEEP
