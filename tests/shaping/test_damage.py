"""Damaged answers from netlink and `tc`, through all that reads them."""

from __future__ import annotations

import errno
import math
import os
import random
import struct

import pytest

from fairlane.shaping import netlink
from fairlane.shaping.netlink import ROOT
from fairlane.shaping.ports import Ports
from fairlane.shaping.queues import Claim
from fairlane.shaping.shaper import GRAFT
from tests.openflow.test_fuzz import EFFORT, damaged
from tests.shaping.test_shaper import (
    CONNECTION,
    MBIT,
    attribute,
    htb,
    htb_class,
    netem,
    pfifo,
    tbf,
)

MAC = bytes.fromhex("0a0000000001")
CHAINS = [
    [htb(), pfifo(64)],
    [htb(), netem(0.01), pfifo(64, 0x200000, 0x100001)],
    [netem(0.01, parent=ROOT), tbf(10 * MBIT, parent=0x100001)],
    [htb(), htb(GRAFT, 0x50001, r2q=0x10011), pfifo(64, 0x40020000, GRAFT | 2)],
]
WANTED = {"eth1": [Claim("a", 1, 0, math.inf, 5 * MBIT, 0, 1514, [CONNECTION])]}


def message(kind, body):
    return struct.pack("IHHII", 16 + len(body), kind, 2, 0, 0) + body


class Netlink:
    """Stands in for the socket. `spoil` is given each datagram."""

    def __init__(self, chain, spoil):
        self._chain, self._spoil, self._due = chain, spoil, []

    def send(self, request):
        kind = struct.unpack_from("H", request, 4)[0]
        if kind == 18:
            fields = (3, b"eth1\0"), (1, MAC), (13, struct.pack("I", 1000))
            bodies = [struct.pack("4xI8x", 7) + b"".join(attribute(*each) for each in fields)]
        else:
            nodes = self._chain if kind == 38 else [htb_class(10 * MBIT)]
            bodies = [struct.pack("4xiII4x", 7, n.handle, n.parent) + n.body for n in nodes]
        answer = b"".join(message(kind - 2, body) for body in bodies)
        self._due = [self._spoil(answer), self._spoil(message(3, bytes(4)))]

    def recv(self, size):
        if not self._due:
            assert self.timeout, "it would wait for ever"
            raise TimeoutError(errno.ETIMEDOUT, os.strerror(errno.ETIMEDOUT))
        return self._due.pop(0)

    def settimeout(self, seconds):
        self.timeout = seconds

    def close(self):
        pass


@pytest.mark.parametrize("chain", CHAINS)
def test_a_damaged_answer_of_the_kernel_is_an_error_or_a_sane_shaper(chain, monkeypatch):
    rng, damage, scripts, errors = random.Random(0), [0.3], [], set()

    def spoil(data):
        return damaged(data, rng) if rng.random() < damage[0] else data

    monkeypatch.setattr(netlink.socket, "socket", lambda *_: Netlink(chain, spoil))
    ports = Ports(lambda command, script: scripts.append(script) or "")
    for _ in range(150 * EFFORT):
        try:
            ports.survey({"eth1": MAC})
        except OSError as error:
            errors.add(error.strerror)
        ports.keep(WANTED)
        for port in ports.shaped.values():
            assert 0 < port.shaper.rate < math.inf and 0 <= port.shaper.queue_delay < math.inf
    assert "the kernel's answer is malformed" in errors
    assert not any(word in script for script in scripts for word in (" -", "nan", "inf"))
    damage[0] = 0
    ports.survey({"eth1": MAC})
    assert ports.shaped["eth1"].shaper.rate == 10 * MBIT


def test_whatever_tc_says_is_at_worst_a_ports_reason_for_having_no_queues(monkeypatch):
    rng, reasons = random.Random(0), set()
    monkeypatch.setattr(netlink.socket, "socket", lambda *_: Netlink(CHAINS[0], bytes))
    sound = [
        b"Error: Specified qdisc kind is unknown.\nCommand failed -:%b\n" % number
        for number in (b"0", b"1", b"2", b"40", b"9999", b"9" * 5000)
    ]
    for _ in range(30 * EFFORT):
        ports = Ports(lambda *_: damaged(rng.choice(sound), rng).decode(errors="replace"))
        for _ in range(3):
            ports.survey({"eth1": MAC})
            ports.keep(WANTED)
            reasons.update(ports.shaped["eth1"].failures)
    assert reasons and all(reason.startswith("tc says: ") for reason in reasons)
