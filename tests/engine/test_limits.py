from __future__ import annotations

import pytest
from pytest import approx

from fairlane.engine.flow import UDP
from tests.emulation.networks import MBIT, dumbbell
from tests.engine.loop import Loop

SENDING, SILENT = {"offered": MBIT}, {"silence": 0.35}


def beside_a_flood(queued):
    loop = Loop(dumbbell())
    loop.engine.set_queued({0: 30 * MBIT} if queued else {})
    flood = loop.start("h1", "h4", 60 * MBIT, protocol=UDP)
    loop.run(3)
    return loop, flood, loop.start("h2", "h5")


@pytest.mark.parametrize(("queued", "meanwhile"), [(True, 30), (False, 15)])
def test_a_short_transfer_lowers_a_floods_meter_only_if_no_queue_protects_it(queued, meanwhile):
    loop, flood, transfer = beside_a_flood(queued)
    for after, reading, expected in ((0.1, SENDING, meanwhile), (0.6, SILENT, 30)):
        loop.glance({transfer: reading}, after)
        assert flood.held and flood.limit == approx(expected * MBIT)


def test_behind_queues_a_flood_is_held_to_a_share_that_lasts_and_tcp_never():
    loop, flood, transfer = beside_a_flood(queued=True)
    loop.run(2)
    assert flood.limit == approx(15 * MBIT) and not transfer.held
