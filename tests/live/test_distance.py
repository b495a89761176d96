"""Shares hold far away, and short traffic is quick beside long flows."""

import socket
import statistics
import threading
import time

import pytest

from tests.live.harness import MBIT, measure, wait_for_rates

#: The link is 5 ms long, and the first three hosts are a further 45 ms away.
NETWORK = """
links: [{between: [s1, s2], capacity: 30M, delay: 5ms, queue: 128}]
hosts:
  far1: {switch: s1, delay: 45ms}
  far2: {switch: s1, delay: 45ms}
  far3: {switch: s1, delay: 45ms}
  near1: s1
  near2: s1
  near3: s1
  near4: s1
  sink: s2
classes:
  - {name: two, match: {dst_port: 5202}, weight: 2}
  - {name: three, match: {dst_port: 5203}, weight: 3}
"""
METERS = NETWORK + "control: {enforce: meters}"


def weighted(net, where):
    return {net.tcp(f"{where}{n}", "sink", port=5200 + n): n * 5 * MBIT for n in (1, 2, 3)}


def against_a_flood(net):
    return {net.udp("far1", "sink", 60 * MBIT): 15 * MBIT, net.tcp("far2", "sink"): 15 * MBIT}


def far_against_near(net):
    return {net.tcp("near1", "sink"): 15 * MBIT, net.tcp("far1", "sink"): 15 * MBIT}


def cubic_against_bbr(net):
    flows = net.tcp("far1", "sink", congestion="bbr"), net.tcp("far2", "sink")
    return dict.fromkeys(flows, 15 * MBIT)


def weights(net):
    return weighted(net, "far")


@pytest.mark.parametrize("start", [weights, against_a_flood, far_against_near, cubic_against_bbr])
def test_queues_hold_shares_within_5_percent_at_100_ms(lab, start):
    net = lab(NETWORK)
    assert net.get("status")["enforcement"] == "queues"
    wait_for_rates(start(net), window=10, within=10)


def test_meters_hold_tcp_against_a_flood_within_8_percent_at_100_ms(lab):
    net = lab(METERS)
    assert net.get("status")["enforcement"] == "meters"
    wait_for_rates(against_a_flood(net), rel=0.08, window=15, within=15)


def transfer_time(net, src, dst, size):
    """From `connect` until the last byte has arrived."""
    server = net.call(lambda: socket.create_server((net.ip(dst), 0)), dst)
    client = net.call(socket.socket, src)
    client.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"cubic")
    began = time.monotonic()
    with server, client:
        client.connect(server.getsockname())
        threading.Thread(target=client.sendall, args=(bytes(size),), daemon=True).start()
        with server.accept()[0] as receiver:
            assert len(receiver.recv(size, socket.MSG_WAITALL)) == size
        return time.monotonic() - began


def test_pings_and_new_transfers_are_quick_beside_flows_that_fill_the_link(lab):
    net = lab(NETWORK)
    idle = statistics.median(net.round_trips("near4", "sink", 20))
    flows = weighted(net, "near")
    wait_for_rates(flows, within=5)
    for host in ("near4", "near3"):
        loaded = net.round_trips(host, "sink")
        assert len(loaded) == 100 and loaded[89] <= idle + 0.003
    began = time.monotonic()
    times = [transfer_time(net, "near4", "sink", 100_000) for _ in range(9)]
    ended = time.monotonic()
    # With a weight of 1 beside 1, 2 and 3, its frames alone take 0.195 s.
    assert statistics.median(times) < 0.25
    measure(seconds=0)
    carried = sum(flow.rate_between(began, ended) for flow in flows) + 9 * 8e5 / (ended - began)
    assert carried > 0.9 * 30 * MBIT


def test_the_others_have_their_new_shares_within_1_s_of_a_start_or_a_stop(lab):
    net = lab(NETWORK)
    flood, two = net.udp("near1", "sink", 60 * MBIT), net.tcp("near2", "sink", port=5202)
    before = {flood: 10 * MBIT, two: 20 * MBIT}
    wait_for_rates(before, within=5)
    three = net.tcp("near3", "sink", port=5203)
    wait_for_rates({flood: 5 * MBIT, two: 10 * MBIT}, rel=0.1, within=1)
    three.stop()
    wait_for_rates(before, rel=0.1, within=1)


@pytest.mark.parametrize("network", [NETWORK, METERS], ids=["queues", "meters"])
def test_eight_connections_get_no_more_than_one_and_fragments_are_not_lost(lab, network):
    net = lab(network)
    eight, one = net.tcp("near1", "sink", streams=8), net.tcp("near2", "sink")
    fragments = net.udp("near3", "sink", 4 * MBIT, length=8000)
    wait_for_rates({eight: 12.9 * MBIT, one: 12.9 * MBIT, fragments: 4 * MBIT}, window=4)
