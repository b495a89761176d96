import math
import random
import struct
import zlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fairlane.splitter.protocol import (
    ETHERTYPE,
    ConfigReader,
    Egress,
    Heartbeat,
    Ingress,
    config_frames,
    heartbeat_frame,
    read_heartbeat,
)

quick = settings(max_examples=40, deadline=None, derandomize=True)
macs = st.binary(min_size=6, max_size=6)
tags = st.integers(0, 2**20 - 1)
rates = st.floats(min_value=0)
paths = st.lists(st.tuples(macs, st.floats(0, 1e12)), min_size=1, max_size=4)
ingresses = st.builds(
    lambda address, paths, *rest: Ingress(address, *zip(*paths), *rest),
    *(macs, paths, tags, st.booleans(), st.booleans(), rates, rates),
)
entries = st.lists(ingresses | st.builds(Egress, tags, macs, macs), max_size=5)


def mac(number):
    return number.to_bytes(6, "big")


def flows(count, weight=1.0):
    return [Ingress(mac(n), (mac(1), mac(2)), (weight, 2.0), n) for n in range(count)]


def read_all(frames, reader=None):
    reader = reader or ConfigReader()
    return [config for config in map(reader.read, frames) if config]


def damaged(frame, rng):
    data = bytearray(frame)
    for _ in range(rng.randint(1, 3)):
        data[rng.randrange(len(data))] = rng.choice([0, 0x7F, 0xFF, rng.randrange(256)])
    return bytes(data[: rng.choice([len(data), len(data), rng.randrange(len(data))])])


@quick
@given(st.integers(1, 2**64 - 1), entries)
def test_a_configuration_arrives_as_it_was_sent(generation, sent):
    assert read_all(config_frames(generation, sent)) == [(generation, sent)]


def test_ten_thousand_flows_fit_ordinary_frames_that_may_come_in_any_order():
    sent = flows(10_000)
    frames = config_frames(9, sent)
    assert all(60 <= len(frame) <= 1514 for frame in frames)
    assert {frame[12:14] for frame in frames} == {ETHERTYPE.to_bytes(2, "big")}
    random.Random(1).shuffle(frames)
    assert read_all(frames[:5] + frames) == [(9, sent)]


def test_nothing_is_applied_until_a_lost_frame_is_sent_again():
    reader, frames = ConfigReader(), config_frames(2, flows(100))
    assert read_all(frames[1:], reader) == []
    assert read_all(frames[:1], reader) == [(2, flows(100))]


def test_two_configurations_never_mix_even_under_one_generation():
    old, new = config_frames(1, flows(100)), config_frames(1, flows(100, weight=5.0))
    assert read_all(old[:1] + new[1:]) == []
    assert read_all(old[:1] + new) == [(1, flows(100, weight=5.0))]


def test_a_damaged_frame_never_changes_an_entry_nor_blocks_the_next_configuration():
    rng, reader = random.Random(2), ConfigReader()
    sent = [*flows(2), Egress(3, mac(4), mac(5))]
    [frame] = config_frames(1, sent)
    for _, got in read_all([damaged(frame, rng) for _ in range(5000)], reader):
        assert got == sent
    assert reader.read(frame) == (1, sent)


def test_nonsense_under_a_right_checksum_is_refused_or_is_a_valid_configuration():
    rng = random.Random(3)
    [frame] = config_frames(1, [*flows(2), Egress(3, mac(4), mac(5))])
    outcomes = set()
    for _ in range(5000):
        body = damaged(frame[36:], rng)
        part = struct.pack("!QIHHH", 1, zlib.crc32(body), 0, 1, len(body))
        config = ConfigReader().read(frame[:18] + part + body)
        outcomes.add(config is None)
        if config:
            assert read_all(config_frames(*config)) == [config]
    assert outcomes == {True, False}


@pytest.mark.parametrize(
    "make",
    [
        lambda: Ingress(b"short", (mac(1),), (1.0,)),
        lambda: Ingress(mac(0), (), ()),
        lambda: Ingress(mac(0), (mac(1),), (1.0, 2.0)),
        lambda: Ingress(mac(0), (mac(1),), (-1.0,)),
        lambda: Ingress(mac(0), (mac(1),), (math.nan,)),
        lambda: Ingress(mac(0), (mac(1),), (math.inf,)),
        lambda: Ingress(mac(0), (mac(1),), (1.0,), fair=math.nan),
        lambda: Egress(2**20, mac(1), mac(2)),
        lambda: config_frames(0, []),
    ],
)
def test_what_a_splitter_could_not_obey_is_refused_before_it_is_sent(make):
    with pytest.raises(ValueError):
        make()


def test_a_heartbeat_carries_the_generation_and_the_counters():
    heartbeat = Heartbeat(2**63, 1, 2, 3, 4, 5, 6, 7)
    assert read_heartbeat(heartbeat_frame(heartbeat) + b"padding") == heartbeat


def test_no_other_frame_passes_for_a_heartbeat():
    frame = heartbeat_frame(Heartbeat(5))
    assert not any(read_heartbeat(frame[:length]) for length in range(len(frame)))
    assert read_heartbeat(config_frames(1, flows(3))[0]) is None
    # A host's imitation has a label for its destination once it has been through a splitter.
    assert read_heartbeat(mac(1) + frame[6:]) is None
    rng = random.Random(4)
    for data in (damaged(frame, rng) for _ in range(3000)):
        assert read_heartbeat(data) is None or data[:18] == frame[:18]
