"""Decodes the counters of rules and meters into arrays, since there may be 100,000 of each."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fairlane.openflow.protocol.replies import Malformed


class Counts(NamedTuple):
    """An element for each rule or meter."""

    #: A rule's cookie, or a meter's number.
    key: np.ndarray
    packets: np.ndarray
    octets: np.ndarray
    #: A meter's dropped bytes, and its age in seconds. 0 for a rule.
    dropped: np.ndarray
    age: np.ndarray


def rule_counts(body: bytes) -> Counts:
    words, start, _ = _records(body, 56, 0)
    nothing = np.zeros(len(start))
    packets, octets = (words[start + at].astype(float) for at in (4, 5))
    return Counts(words[start + 3], packets, octets, nothing, nothing)


def meter_counts(body: bytes) -> Counts:
    words, start, end = _records(body, 40, 4)
    packets, octets = (words[start + at].astype(float) for at in (2, 3))
    # The first band's bytes, if it has a band.
    dropped = words[np.minimum(start + 6, end - 1)].astype(float) * (end - start >= 7)
    age = (words[start + 4] >> 32) + (words[start + 4] & 0xFFFFFFFF) * 1e-9
    return Counts(words[start] >> 32, packets, octets, dropped, age)


def _records(body: bytes, least: int, length_at: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The body as words of 8 bytes, and the words at which each record starts and ends."""
    if len(body) % 8:
        raise Malformed(f"a record is cut short at byte {len(body)}")
    words = np.frombuffer(body, ">u8").astype(np.uint64)
    lengths = np.frombuffer(body, ">u2")[length_at // 2 :: 4].astype(np.intp)
    step = max(1, int(lengths[0]) // 8) if body else 1
    start = np.arange(0, len(words), step)
    if (lengths[start] != 8 * step).any():
        # They differ in length, so each must be found from the one before.
        found, at, size, skips = [], 0, len(words), np.maximum(lengths // 8, 1).data
        while at < size:
            found.append(at)
            at += skips[at]
        start = np.array(found)
    end = start + lengths[start] // 8
    wrong = (lengths[start] < least) | (lengths[start] % 8 > 0) | (end > len(words))
    if wrong.any():
        raise Malformed(f"the record at byte {8 * start[wrong][0]} has a wrong length")
    return words, start, end
