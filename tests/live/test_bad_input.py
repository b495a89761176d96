"""A host sends what it should not. The controller stays up, and the others keep their shares."""

import random
import sys

from tests.live.harness import MBIT, wait_for_rates, wait_until
from tests.live.splitter_rig import raw_socket

# A share of SYNs on much faster links is more frames than the userspace datapath can forward.
LINE = """
links: [{between: [s1, s2], capacity: 10M}, {between: [s2, s3], capacity: 10M}]
hosts: {h1: s1, h2: s1, h3: s3, h4: s3, h5: s1}
classes: [{name: gold, match: {src: h2}, weight: 2}]
"""
LLDP = b"\x88\xcc"
KINDS = (b"\x08\x00\x45", b"\x86\xdd\x60", b"\x08\x06\x00\x01\x08\x00\x06\x04", LLDP, b"\x81\x00")
CONNECT_FOREVER = """
import itertools, socket, sys
for port in itertools.cycle(range(1, 65536)):
    with socket.socket() as caller:
        caller.setblocking(False)
        caller.connect_ex((sys.argv[1], port))
"""


def address(net, host):
    return bytes.fromhex(net.mac(host).replace(":", ""))


def test_malformed_frames_and_invented_senders_harm_nobody(lab):
    net, rng = lab(LINE), random.Random(1)
    with raw_socket(net, net.interface("h5"), "h5") as raw:
        for count in range(1500):
            dst = rng.choice([b"\xff" * 6, address(net, "h3"), rng.randbytes(6)])
            src = address(net, "h5") if count % 3 else rng.randbytes(6)
            rest = rng.choice(KINDS) + rng.randbytes(rng.choice([0, 3, 17, 40, 200]))
            raw.send(dst + src + rest)
            if count % 100 == 0:
                assert net.ping("h1", "h3") == 1
    status = net.get("status")
    assert status["links"] == 2 and status["hosts"] <= 5 + 64
    assert net.ping("h5", "h4") == net.ping("h2", "h4") == 1
    assert "Traceback" not in net.controller.log()


def test_hosts_that_forge_or_pass_on_probes_make_no_link(lab):
    net = lab(LINE)
    ends = [raw_socket(net, net.interface(host), host) for host in ("h1", "h3")]
    with ends[0], ends[1]:
        # A port that comes up is probed, so each host gets genuine probes to hand to the other.
        for host, switch in (("h1", "s1"), ("h3", "s3")):
            net.link_down(switch, host)
            net.link_up(switch, host)
        for _ in range(4):
            for heard_at, sent_from in (ends, ends[::-1]):
                frame = wait_until(lambda r=heard_at: (f := r.recv(2048))[12:14] == LLDP and f)
                sent_from.send(frame)
                sent_from.send(frame[:20] + b"\x01" + frame[21:])
    assert net.get("status")["links"] == 2
    assert net.ping("h1", "h3") == 1


def test_a_host_that_opens_connections_without_end_fills_no_table_and_takes_no_share(lab):
    net = lab(LINE)
    plain, gold = net.udp("h1", "h3", 10 * MBIT), net.udp("h2", "h4", 10 * MBIT)
    wait_until(lambda: plain.connected and gold.connected)
    net.spawn(["nice", sys.executable, "-c", CONNECT_FOREVER, net.ip("h3")], "h5")
    wait_until(lambda: net.flows().get("default:h5->h3", {}).get("connections", 0) > 50)
    # At the most it gets a share of its own.
    shares = {plain: (0.95 * 2.475 * MBIT, 3.5 * MBIT), gold: (0.95 * 4.95 * MBIT, 7 * MBIT)}
    wait_for_rates(shares, window=3, within=3)
    assert len(net.rules("s1")) < 200 and len(net.rules("s3")) < 200
    assert net.ping("h2", "h3") == 1
    assert "Traceback" not in net.controller.log()
