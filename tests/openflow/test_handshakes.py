from itertools import combinations
from types import SimpleNamespace

import pytest

from fairlane.engine.flow import UDP, Call, Connection
from fairlane.openflow.handshakes import Handshakes

CLIENT, SERVER = SimpleNamespace(mac=b"client"), SimpleNamespace(mac=b"server")
OUT = Connection(b"\1" * 4, b"\2" * 4, UDP, 40000, 5201)
BACK = Connection(b"\2" * 4, b"\1" * 4, UDP, 5201, 40000)
GREETING, ANSWER = (b"label." + bytes(36) + word for word in (b"9876", b"6789"))


def test_the_latest_datagram_of_a_silent_handshake_is_repeated_once_to_the_real_address():
    handshakes = Handshakes()
    handshakes.note(OUT, Call(0), SERVER, GREETING, 0)
    handshakes.note(BACK, Call(1), CLIENT, ANSWER, 1)
    assert list(handshakes.lost(before=0.5)) == []
    assert list(handshakes.lost(before=2)) == [(CLIENT, b"client" + ANSWER[6:])]
    assert list(handshakes.lost(before=3)) == []


def test_nothing_is_repeated_once_traffic_flows_nor_for_other_programs():
    handshakes, call = Handshakes(), Call(0)
    handshakes.note(OUT, call, SERVER, GREETING, 0)
    handshakes.note(OUT._replace(dst_port=53), Call(0), SERVER, GREETING[:-4] + b"ping", 0)
    call.active = 1
    assert list(handshakes.lost(before=2)) == []


def arrivals(first, second):
    """Every order in which two switches' messages can be read."""
    count = len(first) + len(second)
    for places in combinations(range(count), len(first)):
        sources = iter(first), iter(second)
        yield [next(sources[place not in places]) for place in range(count)]


@pytest.mark.parametrize("streams", [1, 2, 3])
@pytest.mark.parametrize("answered", [False, True])
def test_only_the_stuck_datagram_is_repeated_in_whatever_order_the_copies_come(streams, answered):
    ports = range(40000, 40000 + streams)
    greetings = [
        (OUT._replace(src_port=p), SERVER, GREETING + b"%d" % n) for n, p in enumerate(ports)
    ]
    answers = [(BACK._replace(dst_port=p), CLIENT, ANSWER + b"%d" % n) for n, p in enumerate(ports)]
    _, host, stuck = (answers if answered else greetings)[-1]
    for order in arrivals(greetings, answers if answered else answers[:-1]):
        handshakes = Handshakes()
        for now, (connection, dst, data) in enumerate(order):
            handshakes.note(connection, Call(now), dst, data, now)
        repeated = [each for now in range(10) for each in handshakes.lost(before=now)]
        assert repeated == [(host, host.mac + stuck[6:])]


@pytest.mark.parametrize("order", ["little", "big"])
def test_an_older_iperf3s_answer_is_told_from_its_greeting(order):
    greeting, answer = (GREETING[:-4] + n.to_bytes(4, order) for n in (123456789, 987654321))
    handshakes = Handshakes()
    handshakes.note(BACK, Call(0), CLIENT, answer, 0)
    handshakes.note(OUT, Call(0), SERVER, greeting, 0)
    assert list(handshakes.lost(before=1)) == [(CLIENT, b"client" + answer[6:])]
