"""`fairlane trace`, from the command down to the tables of emulated switches."""

from __future__ import annotations

import json
import threading

import pytest
from os_ken.lib.packet import ipv4, packet, tcp, udp, vlan
from werkzeug.serving import make_server

from fairlane.cli.main import main
from fairlane.engine.flow import TCP, UDP, Connection
from fairlane.model.errors import InputError
from fairlane.model.policy import Match
from fairlane.model.reservation import NotFound, Unconfirmed
from fairlane.openflow.protocol import tracing, wire
from fairlane.runtime.service import LiveService
from fairlane.storage import ReservationStore
from fairlane.web.app import create_app
from tests.emulation.networks import MBIT, network, on_port, triangle
from tests.emulation.rig import Rig
from tests.runtime.test_service import Scheduler

#: The direct link is the third, and the narrowest.
SQUARE = "s1-s2:20 s2-s3:20 s1-s3:1 s3-s4:20"


@pytest.fixture
def serve(tmp_path):
    store = ReservationStore(tmp_path / "state.sqlite")

    def start(net):
        rig = Rig(net)
        service = LiveService(rig.controller, Scheduler(rig), store)
        rig.bring_up().run(0.5)
        return rig, service

    yield start
    store.close()


def seen(found):
    return [hop["switch"] for hop in found["hops"]]


def intrude(rig, switch, link, *outputs):
    """A user's own rule for all that comes by a link: out of these links, or nowhere."""

    def port(index):
        return next(p.number for s, p in rig.cables[index] if s.name == switch)

    match = wire.match(wire.number(wire.IN_PORT, 4, port(link)))
    actions = wire.apply(b"".join(wire.output(port(each)) for each in outputs))
    rig.switches[switch].handle([wire.add_rule(1, 0, 32768, match, actions)])


@pytest.mark.parametrize("protocol", ["tcp", "udp", "icmp"])
@pytest.mark.parametrize(("dst", "path"), [("h2", ["s1", "s3", "s4"]), ("h3", ["s1"])])
def test_a_probe_follows_the_intended_path_and_leaves_nothing_behind(serve, protocol, dst, path):
    rig, service = serve(network(SQUARE, "s1 s4 s1"))
    before = rig.sizes()
    found = service.trace("h1", dst, Match(protocol=protocol))
    assert (seen(found), found["intended"]) == (path, path)
    assert (found["outcome"], found["parted_at"]) == ("delivered", None)
    assert all(hop["as_intended"] for hop in found["hops"])
    assert rig.hosts[dst].inbox[-1][:12] == rig.hosts[dst].mac + rig.hosts["h1"].mac
    rig.run(0.2)
    assert rig.sizes() == before and not rig.controller.packets.taps
    assert not rig.controller.engine.flows


def test_ports_choose_the_class_and_so_the_path_of_its_flow(serve):
    rig, service = serve(network(SQUARE, "s1 s4", [on_port("bulk", 5201)], paths=1))
    rig.start("h1", "h2")
    rig.run(3)
    bulk, other = (service.trace("h1", "10.0.0.2", Match(dst_port=port)) for port in (5201, 80))
    assert (bulk["traffic_class"], seen(bulk)) == ("bulk", ["s1", "s2", "s3", "s4"])
    assert (other["traffic_class"], seen(other)) == ("default", ["s1", "s3", "s4"])
    assert bulk["parted_at"] is other["parted_at"] is None


def test_each_connection_of_a_split_flow_is_traced_on_its_own_path(serve):
    rig, service = serve(triangle(direct=20))
    streams = {port: rig.start("h1", "h4", ports=(port, 5201)) for port in (1001, 1002)}
    rig.run(4)
    lengths = set()
    for port, stream in streams.items():
        found = service.trace("h1", "h4", Match(src_port=port, dst_port=5201))
        assert seen(found) == found["intended"]
        assert len(seen(found)) == len(rig.retrace(stream).ports)
        lengths.add(len(seen(found)))
    assert lengths == {2, 3}


def test_it_names_the_switch_where_someone_elses_rule_turns_the_probe_away(serve):
    rig, service = serve(network(SQUARE, "s1 s4"))
    intrude(rig, "s3", 2, 1)
    found = service.trace("h1", "h2", Match())
    assert (seen(found)[:3], found["parted_at"]) == (["s1", "s3", "s2"], "s3")
    assert [hop["as_intended"] for hop in found["hops"][:3]] == [True, True, False]
    assert "left the intended path at s3, for s3->s2, not s3->s4" in found["summary"]


def test_it_tells_a_rule_that_drops_the_probe_from_a_link_that_loses_it(serve):
    rig, service = serve(network("s1-s2:10 s2-s3:10", "s1 s3"))
    rig.controller.liveness.tick = lambda now: None
    rig.set_silent(1, True, False)
    found = service.trace("h1", "h2", Match())
    assert (found["outcome"], seen(found), len(found["intended"])) == ("lost", ["s1", "s2"], 3)
    intrude(rig, "s2", 0)
    found = service.trace("h1", "h2", Match())
    assert (found["outcome"], seen(found)) == ("dropped", ["s1", "s2"])


def test_a_loop_is_followed_once_round(serve):
    rig, service = serve(network(SQUARE, "s1 s4"))
    for switch, link, onward in (("s3", 2, 1), ("s2", 1, 0), ("s1", 0, 2)):
        intrude(rig, switch, link, onward)
    rig.looped = lambda: None
    found = service.trace("h1", "h2", Match())
    assert (found["outcome"], seen(found)) == ("looped", ["s1", "s3", "s2", "s1", "s3"])


def test_a_switchs_own_detour_is_shown_as_one(serve):
    rig, service = serve(triangle())
    for _, port in rig.cables[0]:
        port.up = False
    rig.controller.liveness.tick = lambda now: None
    found = service.trace("h1", "h4", Match())
    assert [(hop["switch"], hop["detour"]) for hop in found["hops"]] == [
        ("s1", False),
        ("s3", True),
        ("s2", False),
    ]
    assert (found["outcome"], found["parted_at"]) == ("delivered", "s1")


def test_a_probe_gets_through_a_long_link_that_loses_most_frames(serve):
    rig, service = serve(network("s1-s2:10 s2-s3:10", "s1 s3"))
    rig.controller.liveness.tick = lambda now: None
    for _, port in (*rig.cables[0], *rig.cables[1]):
        port.delay, port.loss = 0.2, 0.8
    found = service.trace("h1", "h2", Match())
    assert (found["outcome"], seen(found)) == ("delivered", ["s1", "s2", "s3"])


def test_a_class_that_needs_admission_is_held_and_not_admitted_by_a_probe(serve):
    rig, service = serve(triangle(on_port("gold", 5300, reserved=5 * MBIT)))
    found = service.trace("h1", "h4", Match(dst_port=5300))
    assert (found["outcome"], seen(found)) == ("held", ["s1"])
    assert not rig.controller.engine.flows


def test_what_cannot_be_traced_is_refused_with_the_reason(serve):
    rig, service = serve(triangle())
    with pytest.raises(NotFound, match="there is no host 'h99'"):
        service.trace("h1", "h99", Match())
    with pytest.raises(InputError, match="different hosts"):
        service.trace("h1", "10.0.0.1", Match())
    rig.connections["s2"].open = False
    with pytest.raises(Unconfirmed, match="s2"):
        service.trace("h4", "h1", Match())
    assert not rig.controller.packets.taps


@pytest.mark.parametrize(("protocol", "kind"), [(TCP, tcp.tcp), (UDP, udp.udp)])
def test_the_probe_is_a_sound_packet_of_the_connection(protocol, kind):
    connection = Connection(bytes([10, 0, 0, 1]), bytes([10, 0, 0, 2]), protocol, 1234, 80)
    parsed = packet.Packet(tracing.probe(bytes(6), bytes(6), 0xF01, connection, 46, b"x" * 16))
    header, segment = parsed.get_protocol(ipv4.ipv4), parsed.get_protocol(kind)
    assert (segment.src_port, segment.dst_port, header.tos >> 2) == (1234, 80, 46)
    assert parsed.get_protocol(vlan.vlan).vid == 0xF01
    stored, header.csum = header.csum, 0
    assert header.serialize(b"", None)[10:12] == stored.to_bytes(2, "big")


def test_the_command_prints_the_hops_and_fails_if_the_probe_does_not_arrive(serve, capsys):
    rig, service = serve(network("s1-s2:10 s2-s3:10", "s1 s3"))
    server = make_server("127.0.0.1", 0, create_app(service, None, True))
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()

    def run(*arguments):
        with pytest.raises(SystemExit) as ending:
            main(["trace", *arguments, "--api", f"127.0.0.1:{server.port}"])
        return ending.value.code, "".join(capsys.readouterr()[: 1 + (ending.value.code == 2)])

    try:
        code, text = run("h1", "h2", "--protocol", "udp", "--dst-port", "53", "--json")
        assert (code, json.loads(text)["dst_port"]) == (0, 53)
        assert seen(json.loads(text)) == ["s1", "s2", "s3"]
        code, text = run("h1", "h2", "--dst-port", "70000")
        assert code == 2 and "dst_port" in text
        intrude(rig, "s2", 0)
        code, text = run("h1", "h2")
        rows = [line.split() for line in text.splitlines()]
        assert ["2", "s2", "s2", "1", "s1->s2"] in rows and ["3", "s3", "not", "reached"] in rows
        assert code == 1 and "It was dropped in s2" in text
    finally:
        server.shutdown()
        server.server_close()
