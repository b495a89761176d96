from types import SimpleNamespace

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
