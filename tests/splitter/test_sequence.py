import math
import random

import pytest

from fairlane.splitter.sequence import (
    HOLD_FRAMES,
    HOLD_TIME,
    SEQUENCE_MASK,
    Resequencer,
    Tally,
    stamps,
    tag_of,
)


class Egress:
    """A resequencer with a clock. Frames are numbers, and `out` maps them to when they left."""

    def __init__(self, paths=2):
        self.order, self.out, self.now, self.tally = [], {}, 0.0, Tally()
        self.stamps = stamps(5, paths)
        self.resequencer = Resequencer(self._leave, self.tally)

    def _leave(self, frame):
        self.order.append(int(frame))
        self.out[int(frame)] = self.now

    def wait(self, until):
        while self.resequencer.deadline <= until and self.resequencer.deadline < math.inf:
            self.now = self.resequencer.deadline
            self.resequencer.expire(self.now)
        self.now = until

    def arrive(self, *numbers, path=0):
        for number in numbers:
            stamp = self.stamps[path] | number & SEQUENCE_MASK
            self.resequencer.receive(stamp, bytearray(b"%d" % number), self.now)


def journey(seed, paths, skew, loss):
    """Frames over first-in, first-out paths of varying delay, across the wrap of the numbers."""
    rng, first = random.Random(seed), SEQUENCE_MASK - 500
    arrivals, free = [(0.0, first, 0)], [0.0] * paths
    for count in range(1, 1500):
        path = rng.randrange(paths)
        free[path] = max(free[path], count / 2000 + rng.uniform(0, skew) * path / paths)
        if rng.random() >= loss:
            arrivals.append((free[path], first + count, path))
    egress = Egress(paths)
    for time, number, path in sorted(arrivals):
        egress.wait(time)
        egress.arrive(number, path=path)
    egress.wait(math.inf)
    return egress, {number: time for time, number, _ in arrivals}


@pytest.mark.parametrize("paths", [1, 2, 3, 7, 12])
@pytest.mark.parametrize("loss", [0, 0.05])
def test_frames_leave_in_order_when_delays_differ_by_less_than_the_hold(paths, loss):
    for seed in range(3):
        egress, arrived = journey(seed, paths, 0.9 * HOLD_TIME, loss)
        assert egress.order == sorted(arrived)
        assert egress.tally.missing == max(arrived) - min(arrived) + 1 - len(arrived)


@pytest.mark.parametrize("seed", range(5))
def test_whatever_the_delays_each_frame_leaves_once_and_within_the_hold(seed):
    egress, arrived = journey(seed, 3, 5 * HOLD_TIME, 0.1)
    assert sorted(egress.order) == sorted(arrived)
    assert max(egress.out[n] - arrived[n] for n in arrived) <= HOLD_TIME + 1e-9
    assert egress.tally.late > 0


def test_a_loss_costs_no_wait_once_every_path_has_brought_a_later_frame():
    egress = Egress()
    egress.arrive(0, 2, 3)
    assert egress.order == [0]
    egress.arrive(4, path=1)
    assert egress.order == [0, 2, 3, 4]
    assert egress.resequencer.deadline == math.inf


def test_a_dead_path_holds_back_a_bounded_number_of_frames():
    egress = Egress()
    for count in range(1, 3 * HOLD_FRAMES):
        egress.arrive(2 * count)
        assert count - len(egress.order) <= HOLD_FRAMES
    assert egress.order == sorted(egress.order)


@pytest.mark.parametrize("start", [20_000, 900_000])
def test_order_returns_at_once_when_the_ingress_restarts(start):
    egress = Egress()
    egress.arrive(500_000, 500_002, start, start + 2)
    egress.arrive(start + 1, path=1)
    assert egress.order == [500_000, 500_002, start, start + 1, start + 2]


def test_a_restart_just_behind_the_old_numbers_loses_nothing_and_is_noticed():
    egress = Egress()
    egress.arrive(5000, 4000, 4001)
    egress.wait(2.0)
    egress.arrive(4002, 4004)
    egress.arrive(4003, path=1)
    assert egress.order == [5000, 4000, 4001, 4002, 4003, 4004]


def test_a_frame_that_the_network_doubled_blocks_nothing():
    egress = Egress()
    egress.arrive(0, 2, 2)
    egress.arrive(1, 3, path=1)
    assert egress.order == [0, 1, 2, 2, 3]


def test_any_stamps_at_all_are_passed_on_and_leave_nothing_waiting():
    rng, egress = random.Random(1), Egress()
    for count in range(5000):
        number = rng.choice([count, count + rng.randint(-50, 50), rng.getrandbits(20)])
        stamp = rng.getrandbits(28) << 20 | number & SEQUENCE_MASK
        egress.resequencer.receive(stamp, bytearray(b"%d" % count), egress.now)
        egress.wait(egress.now + rng.expovariate(200))
    egress.wait(egress.now + HOLD_TIME)
    assert sorted(egress.order) == list(range(5000))


@pytest.mark.parametrize("tag", [0, 1, 2**20 - 1])
def test_a_stamp_is_a_local_unicast_address_that_names_its_flow(tag):
    for stamp in (each for paths in range(1, 10) for each in stamps(tag, paths)):
        assert (stamp | SEQUENCE_MASK).to_bytes(6, "big")[0] & 3 == 0b10
        assert tag_of(stamp | SEQUENCE_MASK) == tag
    assert tag_of(0x000000000001) is None
