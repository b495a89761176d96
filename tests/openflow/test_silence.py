"""Links that stop carrying frames while their ports stay up, and links that only seem to."""

from __future__ import annotations

import heapq
import random
import struct
from collections import Counter
from types import SimpleNamespace

import pytest

from fairlane.openflow.protocol import frames
from fairlane.runtime import survey
from tests.emulation.networks import MBIT, dumbbell, network, triangle
from tests.emulation.rig import Rig
from tests.emulation.workload import random_network
from tests.openflow.test_floods import BROADCAST, KINDS, floods_well

DIRECT = 0


def started(net=None, delay=0.0, seed=0):
    """By default h1 and h4 are at the two ends of the first link, which is the best way."""
    rig = Rig(net or triangle(direct=20), seed=seed)
    for port in ports(rig):
        port.delay = delay
    rig.bring_up()
    rig.run_until(lambda: rig.controller.wiring.complete)
    rig.run(0.5 + delay)
    return rig


def ports(rig, index=DIRECT):
    return [port for _, port in rig.cables[index]]


def is_used(rig, index=DIRECT):
    switch, port = rig.cables[index][0]
    end = rig.controller.fabric.switches[switch.name], port.number
    return rig.controller.discovery.cables[end].working


def time_until(rig, condition):
    began = rig.now
    rig.run_until(condition)
    return rig.now - began


@pytest.mark.parametrize("ways", [(True, True), (True, False), (False, True)])
@pytest.mark.parametrize("phase", [0.0, 0.06])
def test_traffic_goes_round_a_silent_link_within_400_ms_and_returns_with_it(ways, phase):
    rig = started()
    streams = rig.start("h1", "h4"), rig.start("h5", "h2")
    rig.run(1.5 + phase)
    rig.set_silent(DIRECT, *ways)
    assert not all(rig.retrace(stream) and stream.arrives for stream in streams)
    rig.run(0.4)
    assert all(rig.retrace(stream) and stream.arrives for stream in streams)
    assert not rig.unreachable()
    rig.run(2)
    assert not is_used(rig)
    rig.set_silent(DIRECT, False, False)
    assert time_until(rig, lambda: is_used(rig)) < 0.5
    rig.run(2)
    assert ports(rig)[0] in rig.retrace(streams[0]).ports
    assert rig.controller.liveness.silences == 1


def test_status_and_the_log_name_the_silent_link_and_its_direction(caplog):
    rig = started()
    rig.set_silent(DIRECT, False, True)
    rig.run(0.5)
    news = "the link between s1 and s2 is silent: its ports are up, but no frames cross it from s2"
    status = survey.status(rig.controller)
    assert status["warnings"] == [f"{news} to s1"] and news in caplog.text
    assert (status["links"], status["counters"]["silences"]) == (2, 1)
    down = {k["name"]: k["silent"] for k in survey.links(rig.controller) if not k["up"]}
    assert down == {"s1->s2": True, "s2->s1": True}
    rig.set_silent(DIRECT, False, False)
    rig.run(0.6)
    assert not survey.status(rig.controller)["warnings"]
    assert all(k["up"] and not k["silent"] for k in survey.links(rig.controller))


def test_floods_and_detours_avoid_a_silent_link():
    rig = started(network("s1-s2:30 s1-s3:20 s3-s2:20 s1-s4:10 s4-s2:10", "s1 s2 s3 s4"))
    rig.set_silent(1, True, True)
    rig.set_silent(0, True, False)
    rig.run(0.5)
    for host in rig.hosts.values():
        heard = rig.send(host, b"\xff" * 6 + host.mac + b"\x88\xb5" + bytes(46)).arrivals
        assert sorted(each.name for each, _ in heard) == sorted({*rig.hosts} - {host.name})
    rig.set_silent(0, False, False)
    rig.run(1)
    # The controller gets no turn, so this is the switches' own way round.
    rig.set_link(0, up=False)
    assert rig.reaches("h1", "h2") and rig.reaches("h2", "h1")


def test_one_of_two_parallel_links_is_found_silent():
    rig = started(network("s1-s2:10 s1-s2:10", "s1 s2"))
    rig.set_silent(1, True, True)
    rig.run(0.4)
    assert is_used(rig, 0) and not is_used(rig, 1) and not rig.unreachable()


@pytest.mark.parametrize("delay", [0.02, 0.2])
def test_a_long_link_is_out_of_use_within_500_ms_of_its_last_frame(delay):
    rig = started(delay=delay)
    rig.set_silent(DIRECT, True, True)
    assert time_until(rig, lambda: not is_used(rig)) - delay < 0.45


def test_a_full_link_that_falls_silent_is_found_as_fast():
    rig = started()
    stream = rig.start("h1", "h4", 20 * MBIT)
    rig.run(1)
    ports(rig)[0].loss = 1.0
    rig.run(4)
    assert is_used(rig)
    rig.set_silent(DIRECT, True, False)
    rig.run(0.45)
    assert rig.retrace(stream) and stream.arrives


def test_the_only_link_is_reported_silent_and_comes_back():
    rig = started(dumbbell())
    rig.set_silent(DIRECT, True, True)
    assert time_until(rig, lambda: not is_used(rig)) < 1.3
    rig.set_silent(DIRECT, False, False)
    rig.run(0.6)
    assert not rig.unreachable()


def test_frames_that_are_counted_and_then_dropped_make_a_link_silent_too():
    rig = started()
    stream = rig.start("h1", "h4", 5 * MBIT)
    rig.run(1)
    ports(rig)[0].filtered = True
    rig.retrace(stream)
    assert time_until(rig, lambda: not is_used(rig)) < 3.5


@pytest.mark.parametrize(("delay", "loss"), [(0.0, 0.01), (0.2, 0.01), (0.6, 0.01), (0.2, 0.2)])
def test_a_long_or_lossy_link_is_never_taken_for_dead(delay, loss):
    rig = started(delay=delay)
    for port in ports(rig):
        port.loss = loss
    rig.run(15)
    assert rig.controller.liveness.silences == 0


def test_a_link_that_suddenly_grows_200_ms_longer_is_not_taken_for_dead():
    rig = started()
    for delay in (0.2, 0.0, 0.2, 0.4):
        for port in ports(rig):
            port.delay = delay
        rig.run(2.03)
    assert rig.controller.liveness.silences == 0


def test_a_flood_that_pushes_out_every_probe_and_then_stops_raises_no_alarm():
    rng, rig = random.Random(0), started()
    for _ in range(6):
        stream, ports(rig)[0].loss = rig.start("h1", "h4", 20 * MBIT), 1.0
        rig.run(rng.uniform(0.1, 4))
        rig.stop(stream)
        ports(rig)[0].loss = 0.0
        rig.run(rng.uniform(0.1, 0.5))
    assert rig.controller.liveness.silences == 0


def test_a_slow_link_may_be_quiet_for_as_long_as_a_frame_takes_and_is_probed_less():
    rig = started(network("s1-s2:0.024 s1-s3:10 s3-s2:10", "s1 s2"))
    before = ports(rig)[1].frame_bytes
    rig.run(20)
    assert 8 * (ports(rig)[1].frame_bytes - before) / 20 <= 0.011 * 24_000
    for _ in range(8):
        rig.set_silent(DIRECT, True, False)
        rig.run(8 * 1514 / 24_000)
        rig.set_silent(DIRECT, False, False)
        rig.run(0.2)
    assert rig.controller.liveness.silences == 0


def stall_switch(rig, name, seconds):
    """It forwards nothing and answers nothing, and then catches up with the controller."""
    switch, held = rig.switches[name], []
    cables = [n for n, cable in enumerate(rig.cables) if any(s is switch for s, _ in cable)]
    channel, feed = switch.channel, switch.channel.feed
    channel.feed = held.append
    for index in cables:
        rig.set_silent(index, True, True)
    rig.run(seconds)
    for index in cables:
        rig.set_silent(index, False, False)
    channel.feed = feed
    feed(b"".join(held))


def stall_controller(rig, _, seconds):
    """Frames go on arriving, and what the switches say waits in the sockets."""
    rig.now += seconds
    while rig.in_flight and rig.in_flight[0][0] <= rig.now:
        heapq.heappop(rig.in_flight)[2]()


def stall_machine(rig, _, seconds):
    """Frames that are on their way stand still too."""
    rig.now += seconds
    rig.in_flight[:] = [(when + seconds, *rest) for when, *rest in rig.in_flight]


@pytest.mark.parametrize("stall", [stall_switch, stall_controller, stall_machine])
@pytest.mark.parametrize("delay", [0.0, 0.2])
def test_a_stall_of_a_second_kills_no_link(stall, delay):
    rng = random.Random(0)
    rig = started(network("s1-s2:20 s1-s3:10 s3-s2:10 s3-s4:10", "s1 s2"), delay)
    for port in ports(rig):
        port.loss = 0.2
    for _ in range(16):
        stall(rig, rng.choice(["s1", "s2"]), rng.choice([0.3, 1.0]))
        rig.run(rng.uniform(0.05, 1))
    assert rig.controller.liveness.silences == 0


def test_a_probe_that_comes_before_any_counter_is_read_is_harmless_after_days_of_uptime():
    rig = started()
    rig.now += 1e6
    rig.run(10)
    for _ in range(2):
        rig.set_silent(DIRECT, True, False)
        rig.run(0.16)
        rig.set_silent(DIRECT, False, False)
        rig.run(0.3)
        channel, held = rig.switches["s2"].channel, []
        feed, channel.feed = channel.feed, held.append
        ports(rig)[0].loss = 1.0
        rig.run(0.2)
        ports(rig)[0].loss = 0.0
        rig.run(0.2)
        channel.feed = feed
        feed(b"".join(held))
        rig.run(0.5)
    assert rig.controller.liveness.silences == 0


def test_links_that_all_pause_together_are_not_taken_for_dead():
    rig = started()
    for silent, seconds in ((True, 0.8), (False, 1)):
        for index in range(3):
            rig.set_silent(index, silent, silent)
        rig.run(seconds)
    assert rig.controller.liveness.silences == 0


def silence(rig, failed):
    rig.set_silent(DIRECT, failed, failed)


def unplug(rig, failed):
    rig.set_link(DIRECT, not failed)


@pytest.mark.parametrize(("fail", "most"), [(silence, 2), (unplug, 4)])
def test_a_flapping_link_is_held_down_until_it_has_settled(fail, most, caplog):
    rig, returns = started(), 0
    for _ in range(12):
        fail(rig, True)
        rig.run(0.6)
        assert not rig.unreachable()
        fail(rig, False)
        rig.run(0.6)
        returns += is_used(rig)
    assert 1 <= returns <= most
    assert "keeps failing, and is held down" in caplog.text
    assert "is held down until" in survey.status(rig.controller)["warnings"][0]
    assert time_until(rig, lambda: is_used(rig)) < 15.5
    rig.run(40)
    fail(rig, True)
    rig.run(0.6)
    fail(rig, False)
    assert time_until(rig, lambda: is_used(rig)) < 0.6


def test_a_flapping_link_is_used_when_there_is_no_other_way():
    rig = started()
    for failed in (True, False) * 4:
        silence(rig, failed)
        rig.run(0.6)
    assert not is_used(rig)
    rig.set_link(1, up=False)
    rig.run(0.2)
    assert not rig.unreachable()


def disturb(rig, event, index=DIRECT, switch="s1"):
    if event == "controller":
        rig.restart_controller()
        rig.connect()
    elif event == "switch":
        rig.restart(switch)
    elif event == "connection":
        rig.connect(switch)
    else:
        rig.set_link(index, up=False)
        rig.set_link(index, up=True)


@pytest.mark.parametrize("event", ["switch", "connection", "controller", "port"])
def test_a_link_that_was_silent_through_a_restart_returns_and_makes_no_loop(event):
    rig = started()
    silence(rig, True)
    rig.run(1)
    disturb(rig, event)
    rig.run(12)
    assert not rig.unreachable()
    silence(rig, False)
    assert time_until(rig, lambda: survey.status(rig.controller)["links"] == 3) < 1
    rig.run(0.5)
    assert not rig.unreachable()


def test_a_silent_link_stays_closed_to_hosts_when_its_switch_calls_again():
    rig = started()
    rig.set_silent(DIRECT, True, True)
    rig.run(1)
    rig.restart(rig.cables[DIRECT][0][0].name)
    rig.run(6)
    assert not is_used(rig)
    rig.set_silent(DIRECT, False, False)
    assert time_until(rig, lambda: is_used(rig)) < 1
    rig.run(1)
    assert not rig.unreachable()


def test_a_large_network_gets_no_more_probes_than_a_small_one_and_still_finds_a_silent_link():
    rig = started(random_network(30, 120, 2))
    before = sum(p.frames for c in rig.cables for _, p in c)
    rig.run(1)
    assert sum(p.frames for c in rig.cables for _, p in c) - before <= 1350
    silence(rig, True)
    assert time_until(rig, lambda: not is_used(rig)) < 0.55


@pytest.mark.parametrize("event", ["switch", "controller", "port"])
def test_a_link_that_works_one_way_is_known_as_silent_after_a_restart(event):
    rig = started()
    rig.set_silent(DIRECT, False, True)
    rig.run(1)
    disturb(rig, event)
    rig.run(6)
    assert survey.status(rig.controller)["warnings"] == [
        "the link between s1 and s2 is silent: its ports are up, but no frames cross it "
        "from s2 to s1"
    ]
    assert floods_well(rig) and not rig.unreachable()
    assert not set(ports(rig)) & set(broadcast(rig, rig.hosts["h1"]).ports)
    silence(rig, False)
    assert time_until(rig, lambda: is_used(rig)) < 1


def test_a_host_can_take_the_port_of_a_link_that_was_silent():
    rig = started()
    silence(rig, True)
    rig.run(1)
    rig.set_link(DIRECT, up=False)
    silence(rig, False)
    for number, (switch, port) in enumerate(rig.cables[DIRECT]):
        rig.add_host(f"new{number}", (switch, port))
    rig.set_link(DIRECT, up=True)
    rig.run(4)
    assert floods_well(rig)


def broadcast(rig, host):
    return rig.send(host, KINDS["broadcast"](host) + struct.pack("!d", rig.now))


@pytest.mark.parametrize("seed", [2, 28, 135, 216])
def test_no_mix_of_silences_and_restarts_repeats_a_broadcast_or_moves_a_host(seed, caplog):
    """Probes are lost too, as they are at a port that gets floods."""
    caplog.set_level("INFO")
    rng = random.Random(seed)
    rig = started(network("s1-s2:5 s2-s3:5 s3-s4:5 s4-s1:5 s1-s3:5", "s1 s2 s3 s4"), seed=seed)
    heard = Counter()
    for host in rig.hosts.values():
        host.inbox = SimpleNamespace(append=lambda frame, host=host: heard.update([(host, frame)]))
    for index in range(5):
        for port in ports(rig, index):
            port.loss = 0.3

    def talk(seconds):
        for _ in range(round(seconds / 0.25)):
            for host in rig.hosts.values():
                broadcast(rig, host)
            rig.run(0.25)

    for _ in range(12):
        index, name = rng.randrange(5), rng.choice(list(rig.switches))
        rig.set_silent(index, rng.random() < 0.6, rng.random() < 0.6)
        talk(0.5)
        disturb(rig, rng.choice(["switch", "controller", "port"]), index, name)
        talk(rng.choice([0.5, 4, 11]))
        rig.connections[name].close()
        rig.set_silent(rng.randrange(5), False, False)
        talk(1)
        rig.connect(name)
    for index in range(5):
        rig.set_silent(index, False, False)
    talk(30)
    assert not [
        (h.name, f[6:12])
        for (h, f), n in heard.items()
        if n > 1 and f[:6] == BROADCAST and f[6:12] != frames.OWN_MAC
    ]
    assert "has moved" not in caplog.text
    assert survey.status(rig.controller)["links"] == 5 and not rig.unreachable()
