"""The lab's links and measurements, under fixed rules and with no controller."""

from pytest import approx

from tests.live.harness import MBIT, measure, wait_for_rates

TWO_LINKS = """
links:
  - {between: [São Paulo (core), s0], capacity: 10M}
  - {between: [São Paulo (core), s0], capacity: 20M}
hosts:
  h1: São Paulo (core)
  h2: São Paulo (core)
  h3: s0
  a-host-with-a-long-name: {switch: s0, ip: 192.168.7.7}
"""
FAR = "a-host-with-a-long-name"


def patch_through(net):
    """The first host of each switch gets the first link, and the second the second."""
    for switch in net.wiring["switches"]:
        for a, b in ((1, 3), (3, 1), (2, 4), (4, 2)):
            net.ofctl("add-flow", switch, f"in_port={a},actions={b}")


def test_a_flooded_link_does_not_slow_its_neighbour_even_after_a_restart(lab):
    net = lab(TWO_LINKS, controller=False)
    net.restart_switch("s0")
    net.link_down("s0", "São Paulo (core)", 1)
    net.link_up("s0", "São Paulo (core)", 1)
    patch_through(net)
    assert net.ping("h1", "h3", version=6, wait=3) == 1
    flood, tcp = net.udp("h1", "h3", 40 * MBIT), net.tcp("h2", FAR, streams=2)
    wait_for_rates({flood: 10 * MBIT, tcp: 20 * MBIT}, rel=0.03)


def test_measured_rates_are_the_frames_on_the_wire(lab):
    net = lab(TWO_LINKS, controller=False)
    patch_through(net)
    small = net.udp("h1", "h3", 2 * MBIT, length=64, streams=2)
    fragments = net.udp("h2", FAR, 8 * MBIT, length=8000)
    paced = net.tcp("h3", "h1", rate=3 * MBIT, congestion="cubic")
    wait_for_rates({small: 2 * MBIT, fragments: 8 * MBIT, paced: 3 * MBIT}, rel=0.03, window=1.5)
    paced.stop()

    def received():
        counter = "cat /sys/class/net/{}/statistics/rx_bytes"
        return [int(net.run(counter.format(net.interface(h)), h)) for h in ("h3", FAR)]

    before = received()
    rates = measure(small, fragments, seconds=1.7)
    on_the_wire = [(after - first) * 8 / 2 for first, after in zip(before, received())]
    assert rates == approx(on_the_wire, rel=0.05)


def test_a_moved_host_is_on_its_new_switch(lab):
    net = lab(TWO_LINKS, controller=False)
    net.move_host("h1", "s0")
    net.ofctl("add-flow", "s0", "actions=normal")
    stop = net.capture(net.interface("s0", "h1"), "icmp")
    assert net.ping("h1", "h3", count=3) == 3
    assert len(stop()) >= 5
    assert net.mac("h1") in net.run("ip neighbour", "h3")
