"""What a leaky-bucket flow is guaranteed when PWFR splits it (Leung & Li, section 3.1.3).

Every hop must serve the sub-flow by weighted fair queueing at its reserved rate. Sizes are in
bytes, rates in bit/s and times in seconds.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from fairlane.model.errors import InputError
from fairlane.sharing.wfr import normalised


@dataclass(frozen=True)
class LeakyBucket:
    """In any time t, the traffic is at most `burst` bytes plus t times `rate`."""

    burst: float
    rate: float


@dataclass(frozen=True)
class Hop:
    capacity: float
    propagation: float = 0.0


@dataclass(frozen=True)
class ReservedPath:
    reserved: float
    hops: Sequence[Hop]


@dataclass(frozen=True)
class Guarantee:
    delay: float
    #: Counted from the fastest path's propagation time plus a largest packet's transmission.
    jitter: float
    #: For each path, the bytes that each hop must be able to hold.
    buffers: list[list[float]]


def split_bucket(
    source: LeakyBucket, weights: Sequence[float], largest: float, as_published: bool = False
) -> list[LeakyBucket]:
    """The bucket that each path's sub-flow keeps to, when no packet exceeds `largest`.

    Lemma 5 adds one packet to a path's share of the burst. That holds for two paths. With more,
    a path that was behind its share can catch up and get ahead within one burst, and so exceed
    it. Lemmas 3 and 4 bound that swing by one packet for each path, which is what this adds
    unless `as_published`.
    """
    shares = normalised(weights)
    paths = sum(share > 0 for share in shares)
    slack = largest if as_published or paths <= 2 else paths * largest
    return [
        LeakyBucket(share * source.burst + slack if share else 0.0, share * source.rate)
        for share in shares
    ]


def guarantee(
    source: LeakyBucket,
    weights: Sequence[float],
    paths: Sequence[ReservedPath],
    largest: float,
    as_published: bool = False,
) -> Guarantee:
    """The end-to-end delay and jitter bounds, and the buffers that lose no packet."""
    if len(paths) != len(weights):
        raise InputError(f"there are {len(weights)} weights for {len(paths)} paths")
    delays, fixed_delays, buffers = [], [], []
    buckets = split_bucket(source, weights, largest, as_published)
    for index, (weight, bucket, path) in enumerate(zip(weights, buckets, paths)):
        if not weight:
            buffers.append([0.0] * len(path.hops))
            continue
        if not path.reserved > 0 or path.reserved < bucket.rate * (1 - 1e-12):
            raise InputError(
                f"path {index}: {path.reserved:g} bit/s is reserved for a rate of {bucket.rate:g}"
            )
        if any(hop.capacity < path.reserved for hop in path.hops):
            raise InputError(f"path {index}: a hop is slower than the reserved rate")
        fixed = sum(8 * largest / hop.capacity + hop.propagation for hop in path.hops)
        fixed_delays.append(fixed)
        delays.append(fixed + 8 * (bucket.burst + len(path.hops) * largest) / path.reserved)
        buffers.append([bucket.burst + (hop + 1) * largest for hop in range(len(path.hops))])
    return Guarantee(max(delays), max(delays) - min(fixed_delays), buffers)
