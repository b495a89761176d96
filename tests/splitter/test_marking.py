import math
import random
import struct
from collections import Counter

import pytest
from pytest import approx

from fairlane.splitter.marking import GREEN, RED, YELLOW, Marker, set_dscp

TAGS = [b"", b"\x81\x00\x00\x07", b"\x88\xa8\x00\x05\x81\x00\x00\x07"]


def checksum(header):
    total = sum(struct.unpack(f"!{len(header) // 2}H", header))
    while total >> 16:
        total = (total & 0xFFFF) + (total >> 16)
    return ~total & 0xFFFF


def ipv4(tos, rest):
    header = bytes([0x40 | (len(rest) + 4) // 4, tos]) + rest[:8] + b"\0\0" + rest[8:]
    return header[:10] + checksum(header).to_bytes(2, "big") + header[12:]


def marked(frame, dscp):
    frame = bytearray(frame)
    set_dscp(frame, dscp)
    return frame


def colour_rates(marker, offered, seconds=20, each=lambda: None):
    """Mb/s of green, yellow and red."""
    rng, now, sent = random.Random(1), 100.0, Counter()
    while now < 100 + seconds:
        size = rng.randint(500, 1514)
        now += size * 8 / offered
        each()
        sent[marker.colour(size, now)] += size * 8 / seconds / 1e6
    return [sent[GREEN], sent[YELLOW], sent[RED]]


def test_the_colours_are_af11_af12_and_af13():
    assert (GREEN, YELLOW, RED) == (0b001010, 0b001100, 0b001110)


@pytest.mark.parametrize(
    ("reserved", "fair", "offered", "expected"),
    [
        (2e6, 5e6, 9e6, [2, 3, 4]),
        (2e6, 5e6, 4e6, [2, 2, 0]),
        (2e6, 5e6, 1e6, [1, 0, 0]),
        (0, 5e6, 9e6, [0, 5, 4]),
        (0, 0, 1e6, [0, 0, 1]),
        (2e6, math.inf, 9e6, [2, 7, 0]),
        (2e6, 1e6, 3e6, [2, 0, 1]),
    ],
)
def test_green_up_to_reserved_yellow_up_to_fair_and_red_above(reserved, fair, offered, expected):
    assert colour_rates(Marker(reserved, fair), offered) == approx(expected, rel=0.02)


def test_setting_the_rates_again_and_again_leaks_nothing():
    marker = Marker(2e6, 5e6)
    rates = colour_rates(marker, 9e6, each=lambda: marker.set_rates(2e6, 5e6))
    assert rates == approx([2, 3, 4], rel=0.02)


def test_silence_saves_up_no_more_than_a_tenth_of_a_second():
    marker = Marker(8e6, 16e6)
    marker.colour(1000, 0.0)
    burst = Counter(marker.colour(1000, 3600.0) for _ in range(300))
    assert burst == {GREEN: 100, YELLOW: 100, RED: 100}


@pytest.mark.parametrize("tags", TAGS)
def test_ipv4_gets_the_colour_and_a_right_checksum_and_keeps_its_ecn(tags):
    rng, head = random.Random(2), bytes(12) + tags + b"\x08\x00"
    for _ in range(3000):
        tos, rest = rng.randrange(256), rng.randbytes(rng.choice([16, 24]))
        colour = rng.choice([GREEN, YELLOW, RED])
        assert marked(head + ipv4(tos, rest), colour) == head + ipv4(colour << 2 | tos & 3, rest)


def test_the_checksum_is_right_where_its_sum_wraps():
    head = bytes(12) + b"\x08\x00"
    for identification in range(0xB900, 0xBC00):
        rest = bytes(2) + identification.to_bytes(2, "big") + bytes(12)
        for tos in (0, 0xFC):
            assert marked(head + ipv4(tos, rest), RED) == head + ipv4(RED << 2, rest)


@pytest.mark.parametrize("tags", TAGS)
def test_ipv6_gets_the_colour_and_keeps_its_ecn_and_flow_label(tags):
    def frame(traffic_class):
        word = 6 << 28 | traffic_class << 20 | 0xABCDE
        return bytes(12) + tags + b"\x86\xdd" + word.to_bytes(4, "big") + bytes(36)

    for old in range(256):
        assert marked(frame(old), YELLOW) == frame(YELLOW << 2 | old & 3)


def test_frames_that_are_not_whole_ip_packets_stay_as_they_are():
    whole = bytes(12) + TAGS[1] + b"\x08\x00" + ipv4(0, bytes(16))
    others = [whole[:length] for length in range(len(whole))]
    others += [bytes(12) + b"\x08\x06" + b"\x45" * 46, bytes(12) + b"\x08\x00" + b"\x65" * 46]
    others += [bytes(12) + b"\x81\x00" * 700]
    assert [marked(frame, RED) for frame in others] == others
