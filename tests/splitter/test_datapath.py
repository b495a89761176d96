import math
import random
import subprocess
import sys
from dataclasses import replace

import pytest

from fairlane.sharing import PWFR
from fairlane.splitter.datapath import Datapath
from fairlane.splitter.marking import GREEN, RED, YELLOW
from fairlane.splitter.protocol import Egress, Heartbeat, Ingress, config_frames
from fairlane.splitter.sequence import HOLD_TIME, SEQUENCE_MASK

ADDRESS, OTHER, SOURCE, DELIVER, *LABELS = (bytes([0, 9, 0, 0, 0, n]) for n in range(10))
FLOW = Ingress(ADDRESS, tuple(LABELS[:2]), (10e6, 20e6), tag=7, resequence=True)
END = Egress(7, SOURCE, DELIVER)


class Splitter:
    def __init__(self, *entries):
        self.sent = []
        self.datapath = Datapath(lambda frame: self.sent.append(bytes(frame)))
        self.configure(*entries)

    def configure(self, *entries):
        return self.feed(config_frames(self.datapath.generation + 1, entries))

    def feed(self, frames, now=0.0):
        self.sent = []
        for frame in frames:
            self.datapath.receive(frame, now)
        return self.sent


def traffic(count, seed=0, address=ADDRESS):
    rng = random.Random(seed)
    sizes = (rng.choice([60, 1514, rng.randint(60, 1518)]) for _ in range(count))
    return [address + SOURCE + b"\x81\x00\x00\x05" + rng.randbytes(size - 16) for size in sizes]


def paths_of(frames):
    return [LABELS.index(frame[:6]) for frame in frames]


@pytest.mark.parametrize("seed", range(20))
def test_its_decisions_are_those_of_the_librarys_pwfr_while_weights_change(seed):
    rng = random.Random(seed)
    count = rng.randint(1, 6)
    idle = rng.randrange(count) if count > 1 and seed % 2 else None
    splitter, reference = Splitter(), PWFR([float(n != idle) for n in range(count)])
    for step in range(5):
        weights = tuple(rng.choice([1.0, 2.0, rng.random()]) * (n != idle) for n in range(count))
        splitter.configure(Ingress(ADDRESS, tuple(LABELS[:count]), weights))
        reference.set_weights(weights)
        frames = traffic(100, seed + step)
        sent = splitter.feed(frames)
        assert paths_of(sent) == [reference.route(len(frame)) for frame in frames]
        assert [frame[6:] for frame in sent] == [frame[6:] for frame in frames]


def test_a_flow_keeps_its_residuals_and_numbers_while_others_come_and_go():
    splitter, reference, sent = Splitter(FLOW), PWFR(FLOW.weights), []
    frames = traffic(200)
    for count, frame in enumerate(frames):
        splitter.configure(FLOW, *[replace(FLOW, address=OTHER, tag=8)] * (count % 2))
        splitter.feed(traffic(1, address=OTHER))
        sent += splitter.feed([frame])
    assert paths_of(sent) == [reference.route(len(frame)) for frame in frames]
    numbers = [int.from_bytes(frame[6:12], "big") for frame in sent]
    assert {b - a & SEQUENCE_MASK for a, b in zip(numbers, numbers[1:])} == {1}


def test_the_far_end_gives_back_the_frames_in_order_across_a_change_of_paths():
    ingress, egress, frames = Splitter(FLOW), Splitter(END), traffic(400)
    sent = ingress.feed(frames[:200])
    ingress.configure(replace(FLOW, labels=tuple(LABELS[:3]), weights=(1.0, 1.0, 1.0)))
    later = ingress.feed(frames[200:])
    arriving = sent[:1] + sorted(sent[1:], key=lambda f: f[:6]) + sorted(later, key=lambda f: f[:6])
    assert egress.feed(arriving) == [DELIVER + frame[6:] for frame in frames]
    assert egress.datapath.heartbeat().held > 0


def test_frames_behind_a_lost_one_leave_at_their_deadline():
    first, _, third = Splitter(FLOW).feed(traffic(3))
    egress = Splitter(END)
    assert len(egress.feed([first, third], now=5.0)) == 1
    assert egress.datapath.deadline == 5.0 + HOLD_TIME
    egress.datapath.expire(5.0 + HOLD_TIME)
    assert (len(egress.sent), egress.datapath.deadline) == (2, math.inf)
    assert egress.datapath.heartbeat() == Heartbeat(1, delivered=2, held=1, missing=1)


def test_removing_a_flow_releases_the_frames_that_wait():
    first, _, third = Splitter(FLOW).feed(traffic(3))
    egress = Splitter(END)
    egress.feed([first, third])
    assert egress.configure() == [DELIVER + SOURCE + third[12:]]


def test_an_egress_that_restarts_joins_the_flow_where_it_is():
    sent = Splitter(FLOW).feed(traffic(50))
    assert [f[12:] for f in Splitter(END).feed(sent[30:])] == [f[12:] for f in sent[30:]]


def test_a_flow_with_no_rate_on_any_path_takes_the_first():
    assert paths_of(Splitter(replace(FLOW, weights=(0.0, 0.0))).feed(traffic(5))) == [0] * 5


def test_marking_follows_the_configuration():
    frame = ADDRESS + SOURCE + b"\x08\x00\x45" + bytes(985)
    splitter = Splitter(replace(FLOW, mark=True, reserved=8e6, fair=16e6))
    colours = [sent[15] >> 2 for sent in splitter.feed([frame] * 300)]
    assert colours == [GREEN] * 100 + [YELLOW] * 100 + [RED] * 100
    splitter.configure(FLOW)
    assert splitter.feed([frame])[0][12:] == frame[12:]


def test_a_host_cannot_configure_the_splitter_through_its_flow():
    splitter = Splitter(FLOW)
    splitter.feed([ADDRESS + frame[6:] for frame in config_frames(99, [])])
    assert splitter.datapath.heartbeat() == Heartbeat(1, split=1)


def test_stray_and_cut_frames_are_counted_and_go_nowhere():
    rng, splitter = random.Random(1), Splitter(FLOW, END)
    frames = [rng.randbytes(rng.randrange(80)) for _ in range(2000)]
    frames += [traffic(1)[0][:length] for length in range(14)]
    assert splitter.feed(frames) == []
    assert splitter.datapath.heartbeat() == Heartbeat(1, unknown=len(frames))


def test_the_splitter_starts_without_the_heavy_libraries():
    program = "import sys, fairlane.splitter.__main__; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert not {"numpy", "typer", "networkx", "pydantic", "eventlet"} & set(loaded)
