"""A class with a range of ports takes those ports, on the switches and in the controller alike."""

import pytest
from pytest import approx

from fairlane.model.policy import Match, Policy, TrafficClass
from tests.emulation.networks import MBIT, dumbbell
from tests.emulation.rig import Rig

RANGED = TrafficClass("ranged", Match(src_port="1024-65535", dst_port="80,5000-5010"), Policy(2))


@pytest.mark.parametrize(
    ("ports", "inside"),
    [
        *(((40000, port), True) for port in (80, 5000, 5009, 5010)),
        *((ports, False) for ports in ((40000, 4999), (40000, 5011), (1023, 5005))),
    ],
)
def test_a_range_takes_its_ports_and_no_others(ports, inside):
    rig = Rig(dumbbell(RANGED)).bring_up()
    stream, _ = rig.start("h1", "h4", ports=ports), rig.start("h2", "h5", ports=(40000, 9))
    rig.run(4)
    [meter] = rig.retrace(stream).meters
    assert meter.rate == approx((20 if inside else 15) * MBIT, rel=0.03)
