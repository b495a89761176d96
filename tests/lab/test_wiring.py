import re

from fairlane.topologies.mininet_custom import kernel_meters_work, queue_commands
from hypothesis import given, settings
from hypothesis import strategies as st

from fairlane.lab.wiring import wire, with_dpids
from fairlane.model.network import Host, Link, Network, Switch

TRICKY = ["s0", "s1", "cs1", "ss1", "lo", "c0", "Amsterdam-1", "Amsterdam-2", "Amsterdam", "n", "é"]
NAMES = st.lists(st.text(min_size=1) | st.sampled_from(TRICKY), min_size=3, unique=True)


def star(names):
    """A host on a hub, which is joined twice to every other switch."""
    host, hub, *rim = names
    links = tuple(Link(hub, name, capacity) for name in rim for capacity in (2e6, 1e6))
    return Network("n", tuple(map(Switch, [hub, *rim])), links, (Host(host, hub, "10.0.0.1"),))


@settings(derandomize=True, max_examples=60, deadline=None)
@given(NAMES)
def test_any_names_give_distinct_legal_interfaces_and_datapath_ids(names):
    wiring = wire(star(names))
    ends = [f"{c[f'node{n}']}-eth{c[f'port{n}']}" for c in wiring["cables"] for n in (1, 2)]
    assert len(set(ends)) == len(ends)
    assert all(len(end) <= 15 and re.fullmatch(r"[A-Za-z]\w*-eth\d+", end, re.A) for end in ends)
    dpids = {switch["dpid"] for switch in wiring["switches"].values()}
    assert len(dpids) == len(names) - 1
    assert all(0 < dpid < 2**64 for dpid in dpids)


def test_plain_names_keep_mininets_names_and_numbers():
    wiring = wire(star(["h1", "s7", "s2"]))
    assert wiring["switches"] == {"s7": {"node": "s7", "dpid": 7}, "s2": {"node": "s2", "dpid": 2}}
    assert wiring["hosts"]["h1"]["node"] == "h1"


def test_a_made_up_datapath_id_is_no_other_switchs_number():
    network = Network("n", (Switch("s0"), Switch("cs1"), Switch("ss1"), Switch("x", dpid=2)))
    assert [switch.dpid for switch in with_dpids(network).switches] == [3, 4, 5, 2]


def test_parallel_links_take_ports_in_the_files_order():
    host, first, second = wire(star(["h1", "s1", "s2"]))["cables"]
    assert (host["port2"], host["capacity"]) == (1, None)
    assert [(c["port1"], c["port2"], c["capacity"]) for c in (first, second)] == [
        (2, 1, 2e6),
        (3, 2, 1e6),
    ]


def test_a_mac_from_the_file_is_given_to_no_other_host():
    hosts = (Host("a", "s1", "10.0.0.1"), Host("b", "s1", "10.0.0.2", mac="00:00:00:00:00:01"))
    wiring = wire(Network("n", (Switch("s1"),), hosts=hosts))
    assert [host["mac"][-2:] for host in wiring["hosts"].values()] == ["02", "01"]


def test_a_queue_holds_the_longest_round_trip_unless_the_file_gives_one():
    links = (Link("a", "b", 30e6, 0.005), Link("a", "b", 30e6, 0.2, queue=9), Link("a", "b", 1e6))
    hosts = (Host("h1", "a", "10.0.0.1", delay=0.05), Host("h2", "b", "10.0.0.2"))
    wiring = wire(Network("n", (Switch("a"), Switch("b")), links, hosts))
    assert [cable["queue"] for cable in wiring["cables"]] == [None, None, 248, 9, 64]


def test_netem_goes_where_tclink_puts_it_and_the_links_queue_beneath_it():
    assert queue_commands("x", 30e6, 128, 0.05, 0.001).splitlines()[-2:] == [
        "qdisc add dev x parent 5:1 handle 10: netem delay 50000us loss 0.1000000% limit 20252",
        "qdisc add dev x parent 10:1 handle 20: pfifo limit 128",
    ]
    assert queue_commands("x", None, None, 0.001).startswith(
        "qdisc add dev x root handle 10: netem"
    )
    assert queue_commands("x", None, None) == ""


def test_the_kernels_datapath_is_taken_only_where_its_meters_hold():
    machine, container = "  0  0 4294967295\n", "0 1000000 65536\n"
    releases = ("5.4.0-216-generic", "5.15.0-1", "6.1.0")
    assert [kernel_meters_work(release, machine) for release in releases] == [False, True, True]
    assert [kernel_meters_work(release, container) for release in releases] == [False, False, True]
