"""The model switches treat offloaded packets as the kernel datapath does."""

from __future__ import annotations

import pytest
from pytest import approx

from fairlane.openflow.protocol import wire
from tests.emulation.networks import MBIT, network
from tests.emulation.rig import Rig


@pytest.mark.parametrize(
    ("offloads", "kilobits", "passed", "size"),
    [(False, 500, 10, 1514), (True, 500, 0, 65_226), (True, 530, 10.445, 65_226)],
)
def test_a_meter_charges_an_offloaded_packet_whole_and_once(offloads, kilobits, passed, size):
    rig = Rig(network("s1-s2:100", "s1 s1"))
    switch = rig.switches["s1"]
    switch.offloads = offloads
    onward = wire.use_meter(1) + wire.apply(wire.output(rig.hosts["h2"].port.number))
    switch.handle([wire.meter_mod(wire.ADD, 1, wire.meter_body(10_000, kilobits))])
    switch.handle([wire.add_rule(0, 0, 0, wire.match(b""), onward)])
    stream, meter = rig.start("h1", "h2", 20 * MBIT), switch.meters[1]
    rig.now += 1
    switch.count_traffic()
    assert stream.passed == approx(passed * MBIT, rel=0.001)
    assert meter.octets / meter.packets == approx(size)
    assert 8 * (meter.octets - meter.dropped) == approx(10 * MBIT if passed else 0)
