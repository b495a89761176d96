"""Qdiscs are given as the kernel gives them (linux/pkt_sched.h), netem's included."""

from __future__ import annotations

import math
import random
import struct

import pytest

from fairlane.shaping.graft import Graft
from fairlane.shaping.netlink import ROOT, Node
from fairlane.shaping.queues import FIRST_SPREAD, Claim, layout
from fairlane.shaping.shaper import GRAFT, Leaf, shaper_of

MBIT = 1e6
CONNECTION = (bytes(4), bytes(4), 6, 1, 2)


def attribute(kind, data):
    return struct.pack("HH", 4 + len(data), kind) + data + bytes(-len(data) % 4)


def node(kind, handle, parent, options, sent=0, waiting=0):
    statistics = struct.pack("Q7I", 0, sent, 0, 0, 0, 0, waiting, 0)
    body = attribute(1, kind.encode() + b"\0") + attribute(2, options) + attribute(3, statistics)
    return Node(handle, parent, body)


def ratespec(rate):
    return struct.pack("BBHhHI", 0, 1, 0, 0, 0, min(int(rate / 8), 2**32 - 1))


def htb(handle=0x50000, parent=ROOT, default=1, r2q=10, direct=1000, sent=0):
    options = attribute(2, struct.pack("5I", 3, r2q, default, 0, 0))
    return node("htb", handle, parent, options + attribute(5, struct.pack("I", direct)), sent)


def htb_class(rate, handle=0x50001, parent=ROOT):
    wide = b"".join(attribute(kind, struct.pack("Q", int(rate / 8))) for kind in (6, 7))
    options = attribute(1, 2 * ratespec(rate) + bytes(20)) + (wide if rate >= 2**35 else b"")
    return node("htb", handle, parent, options)


def tbf(rate, handle=0x50000, parent=ROOT, peak=0):
    ticks = int(15000 / (rate / 8) / 64e-9)
    fields = ratespec(rate) + ratespec(peak) + struct.pack("3I", 165_000, ticks, 0)
    return node("tbf", handle, parent, attribute(1, fields))


def netem(delay, limit=1000, rate=0, handle=0x100000, parent=0x50001):
    options = struct.pack("6I", int(delay / 64e-9), limit, 0, 0, 0, 0)
    options += attribute(10, struct.pack("q", int(delay * 1e9)))
    return node(
        "netem", handle, parent, options + attribute(6, struct.pack("4I", rate // 8, 0, 0, 0))
    )


def pfifo(limit, handle=0x100000, parent=0x50001, waiting=0):
    return node("pfifo", handle, parent, struct.pack("I", limit), waiting=waiting)


def read(*qdiscs, rate=10 * MBIT):
    return shaper_of(qdiscs, lambda handle: [htb_class(rate)], 1000)


@pytest.mark.parametrize(
    ("qdiscs", "parent", "packets"),
    [
        ([htb()], 0x50001, 1000),
        ([htb(), pfifo(64)], 0x50001, 64),
        ([htb(), netem(0.01, limit=500)], 0x100001, 500),
        ([htb(), netem(0.01), pfifo(64, 0x200000, 0x100001)], 0x100001, 64),
        ([tbf(10 * MBIT)], 0x50001, 108),
        ([tbf(10 * MBIT), netem(0.01)], 0x100001, 1000),
        ([netem(0.01, parent=ROOT), tbf(10 * MBIT, parent=0x100001)], 0x50001, 108),
        ([node("ingress", 0xFFFF0000, 0xFFFFFFF1, b""), htb()], 0x50001, 1000),
    ],
)
def test_queues_go_beneath_the_last_qdisc(qdiscs, parent, packets):
    shaper = read(*qdiscs)
    found = shaper.rate, shaper.obstacle, shaper.parent, shaper.packets
    assert found == (10 * MBIT, "", parent, packets)


@pytest.mark.parametrize(
    ("qdiscs", "obstacle"),
    [
        ([netem(0.01, rate=10_000_000, parent=ROOT)], "netem sets its rate"),
        ([htb(), node("red", 0x60000, 0x50001, b"")], "it has a red of its own"),
        ([htb(), netem(0.05, limit=50)], "netem's limit leaves no room"),
        ([tbf(10 * MBIT, peak=20 * MBIT)], "peak rate"),
    ],
)
def test_a_shaper_that_cannot_take_queues_still_gives_its_rate(qdiscs, obstacle):
    shaper = read(*qdiscs)
    assert shaper.rate == 10 * MBIT and obstacle in shaper.obstacle


@pytest.mark.parametrize(
    "qdiscs",
    [[], [netem(0.01, parent=ROOT)], [htb(default=7)], [node("hfsc", 0x50000, ROOT, b"")]],
    ids=["nothing", "delay alone", "traffic that passes the class by", "unknown"],
)
def test_a_port_whose_rate_is_not_set_has_no_shaper(qdiscs):
    assert read(*qdiscs) is None


def test_a_rate_beyond_32_bits_is_read_whole():
    assert read(htb(), rate=40e9).rate == 40e9


def test_damaged_qdiscs_are_a_shaper_or_none():
    rng, found = random.Random(0), 0
    for _ in range(2000):
        qdiscs = []
        for each in rng.choice([[htb(), netem(0.01)], [tbf(MBIT), pfifo(9)]]):
            body = bytearray(each.body[: rng.choice([999, rng.randrange(80)])])
            for _ in range(rng.randrange(3) if body else 0):
                body[rng.randrange(len(body))] = rng.randrange(256)
            qdiscs.append(each._replace(body=bytes(body)))
        shaper = read(*qdiscs)
        found += shaper is not None
        assert shaper is None or 0 < shaper.rate < math.inf
    assert found > 500


def grafted(commands, parent=0x50001, sent=0, waiting=0):
    """The qdiscs that these commands leave."""
    words = commands[0].split()
    r2q, direct = (int(words[words.index(key) + 1]) for key in ("r2q", "direct_qlen"))
    minors = [int(c.split()[5].split(":")[1], 16) for c in commands[1:] if c.startswith("qdisc")]
    leaves = [pfifo(9, (0x4000 + n) << 16, GRAFT | n, waiting) for n in minors]
    return [htb(GRAFT, parent, FIRST_SPREAD, r2q, direct, sent), *leaves]


def claim(weight=1.0):
    return Claim("a", weight, 0.0, math.inf, 5 * MBIT, 0, 1514.0, [CONNECTION])


def start(*qdiscs, claims=()):
    shaper = read(*qdiscs)
    graft = Graft("s1-eth1", shaper)
    graft.observe(shaper, qdiscs)
    return graft, list(graft.changes(layout(shaper, claims)))


def verbs(commands):
    return [" ".join(command.split()[:2]) for command in commands]


def test_only_changes_are_sent_and_a_queue_goes_only_once_it_is_empty():
    graft, commands = start(htb(), claims=[claim()])

    def step(claims, waiting=0):
        qdiscs = [htb(), *grafted(commands, waiting=waiting)]
        graft.observe(read(*qdiscs), qdiscs)
        return verbs(graft.changes(layout(graft.shaper, claims)))

    assert step([claim()]) == []
    assert step([claim(weight=2)]) == ["class replace"]
    assert step([]) == ["filter replace"]
    assert step([], waiting=3) == []
    assert step([]) == ["class del"]


@pytest.mark.parametrize(
    ("qdiscs", "expected"),
    [
        ([htb(), pfifo(64)], ["qdisc replace dev s1-eth1 parent 5:1 handle 10:0 pfifo limit 64"]),
        ([htb(), netem(0.01)], ["qdisc del dev s1-eth1 parent 10:1 handle fa1:0"]),
        (
            [tbf(10 * MBIT)],
            [
                "qdisc del dev s1-eth1 parent 5:1 handle fa1:0",
                "qdisc change dev s1-eth1 root handle 5:0 "
                "tbf rate 1250000bps burst 15000 limit 165000",
            ],
        ),
    ],
)
def test_a_later_controller_puts_back_what_an_earlier_one_replaced(qdiscs, expected):
    first, commands = start(*qdiscs)
    kept = [each for each in qdiscs if each.kind != "pfifo"]
    later, resent = start(*kept, *grafted(commands, first.shaper.parent))
    assert later.shaper == first.shaper and not any("htb default" in line for line in resent)
    assert list(later.removal()) == expected


def test_a_graft_that_is_not_fairlanes_is_left_alone():
    assert read(htb(), htb(GRAFT, 0x50001, r2q=0)).obstacle
    assert Leaf.of(node("fq_codel", 0x100000, 0x50001, b"")) is None


def test_queues_that_packets_pass_by_are_noticed():
    graft, commands = start(htb(), netem(0.01))
    verdicts = []
    for on_port, in_queues in ((0, 0), (500, 480), (510, 480), (1000, 480)):
        qdiscs = [htb(sent=on_port), netem(0.01), *grafted(commands, 0x100001, in_queues)]
        verdicts.append(graft.observe(read(*qdiscs), qdiscs))
    assert verdicts == [True, True, True, False]
