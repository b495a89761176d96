"""The bounds against a packet-level model: a greedy source, PWFR, and fair-queueing hops."""

import itertools
import random
from bisect import bisect_right

import pytest
from pytest import approx

from fairlane.model.errors import InputError
from fairlane.sharing import PWFR
from fairlane.sharing.bounds import Hop, LeakyBucket, ReservedPath, guarantee, split_bucket

LARGEST = 1500


def emit(source, sizes, rng):
    """(time, size) of packets sent as soon as there are tokens, but for pauses that refill."""
    now, tokens = 0.0, source.burst
    for size in sizes:
        wait = max(size - tokens, source.burst * (rng.random() < 0.05)) * 8 / source.rate
        now, tokens = now + wait, min(tokens + wait * source.rate / 8, source.burst) - size
        yield now, size


def split(packets, weights):
    splitter, paths = PWFR(weights), [[] for _ in weights]
    for packet in packets:
        paths[splitter.route(packet[1])].append(packet)
    return paths


def burst_of(packets, rate):
    """The smallest bucket of that rate which the packets keep to."""
    backlog = worst = last = 0.0
    for time, size in packets:
        backlog, last = max(backlog - (time - last) * rate / 8, 0) + size, time
        worst = max(worst, backlog)
    return worst


def fair_queue(packets, reserved, capacity):
    """Departure times under WFQ, beside a rival that always has full packets waiting."""
    now, tag, rival_tag = 0.0, 0.0, 0.0
    virtual, seen = 0.0, 0.0
    rival = capacity - reserved
    for arrival, size in packets:
        # Virtual time runs at 1 while both are backlogged in the fluid system, else faster.
        shared = min(arrival - seen, max(tag - virtual, 0))
        virtual, seen = virtual + shared + (arrival - seen - shared) * capacity / rival, arrival
        tag = max(tag, virtual) + 8 * size / reserved
        while now < arrival or rival_tag + 8 * LARGEST / rival <= tag:
            now, rival_tag = now + 8 * LARGEST / capacity, rival_tag + 8 * LARGEST / rival
        now += 8 * size / capacity
        yield now


def most_held(packets, departures):
    total = [0, *itertools.accumulate(size for _, size in packets)]
    held = (total[k + 1] - total[bisect_right(departures, t)] for k, (t, _) in enumerate(packets))
    return max(held, default=0)


def test_packets_keep_within_the_bucket_delay_jitter_and_buffer_bounds():
    closest = 0.0
    for seed in range(60):
        rng = random.Random(seed)
        source = LeakyBucket(rng.choice([2, 10, 40]) * LARGEST, 4e6)
        weights = [rng.randint(1, 5) for _ in range(rng.randint(1, 4))]
        buckets = split_bucket(source, weights, LARGEST)
        paths = [
            ReservedPath(
                bucket.rate * rng.choice([1, 1.2]),
                [Hop(rng.uniform(6e6, 2e7), rng.uniform(0, 0.005)) for _ in range(hops)],
            )
            for bucket, hops in zip(buckets, rng.choices([1, 2, 4], k=len(weights)))
        ]
        promised = guarantee(source, weights, paths, LARGEST)
        sizes = rng.choices([LARGEST] if seed % 2 else [64, 576, LARGEST], k=300)
        delays = []
        for index, sent in enumerate(split(emit(source, sizes, rng), weights)):
            assert burst_of(sent, buckets[index].rate) <= buckets[index].burst + 1e-6
            packets = sent
            for hop, buffer in zip(paths[index].hops, promised.buffers[index]):
                left = list(fair_queue(packets, paths[index].reserved, hop.capacity))
                assert most_held(packets, left) <= buffer
                packets = [(t + hop.propagation, size) for t, (_, size) in zip(left, packets)]
            delays += [(end - start, size) for (start, size), (end, _) in zip(sent, packets)]
        worst = max(delays)[0]
        assert worst <= promised.delay
        assert worst - min(delay for delay, size in delays if size == LARGEST) <= promised.jitter
        closest = max(closest, worst / promised.delay)
    assert closest > 0.9, "the model must press on the bound to be a test of it"


def test_the_published_bucket_is_too_small_for_three_paths():
    # Path 2 falls behind while the bucket refills, and then takes two packets of one burst.
    source, weights = LeakyBucket(2900, 8), [1, 1, 1]
    packets = [(0, 1500), (10_000, 1500), (20_000, 1400), (20_000, 1500)]
    burst = burst_of(split(packets, weights)[2], source.rate / 3)
    assert burst_of(packets, source.rate) <= source.burst
    assert burst > split_bucket(source, weights, LARGEST, as_published=True)[2].burst
    assert burst <= split_bucket(source, weights, LARGEST)[2].burst


def test_the_bounds_follow_the_papers_formulas():
    paths = [
        ReservedPath(1e6, [Hop(8e6, 0.01)] * 2),
        ReservedPath(4e6, [Hop(8e6, 0.002)]),
        ReservedPath(0, [Hop(1e3, 9)]),
    ]
    promised = guarantee(LeakyBucket(8000, 4e6), [1, 3, 0], paths, largest=1000)
    assert promised.delay == approx((3000 + 2000) * 8 / 1e6 + 2 * 0.011)
    assert promised.jitter == approx(promised.delay - 0.003)
    assert promised.buffers == [[4000, 5000], [8000], [0]]


def test_nothing_is_promised_on_too_small_a_reservation():
    with pytest.raises(InputError, match="path 0"):
        guarantee(LeakyBucket(8000, 4e6), [1], [ReservedPath(3e6, [Hop(1e7)])], LARGEST)
