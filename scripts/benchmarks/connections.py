"""New connections a second, and a first packet's round trip, beside a reactive learning switch.

The rate is measured on four emulated switches in a line, which keep 256 packet-ins unanswered.
A connection is handled when its rule reaches its first switch; the learning switch is spared the
other hops. The target is a ratio of at least 1.

The round trip is that of a TCP SYN between known hosts over three switches of Open vSwitch, and
needs root. The target is a ratio of at most 0.5.
"""

from __future__ import annotations

import argparse
import random
import socket
import statistics
import sys
import time
from itertools import permutations
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

from fairlane.lab import machine
from fairlane.lab.sandbox import OPENFLOW_PORT
from fairlane.openflow.protocol import pipeline, replies, wire
from tests.emulation import switch as of
from tests.emulation.networks import network
from tests.emulation.sockets import SocketRig
from tests.live.harness import LiveNetwork, wait_until

HERE = Path(__file__).resolve().parent
LEARNING = [
    *(sys.executable, "-c"),
    f"import sys; sys.path.append({str(HERE)!r}); import _learning_switch as s; s.serve()",
]
WINDOW, HOSTS_AT_SWITCH, PORT = 256, 32, 5201
_NAMES_CONNECTION = wire.number(wire.TCP_DST, 2, PORT)


def rate(learning: bool, count: int, each: int) -> tuple[float, float]:
    """Connections a second, and the controller's processor time for one. `each` share a flow."""
    line = network("s1-s2:1000 s2-s3:1000 s3-s4:1000", "s1 s2 s3 s4 " * HOSTS_AT_SWITCH)
    with SocketRig(line, LEARNING if learning else ()) as rig:
        teach(rig) if learning else rig.bring_up()
        rng, waiting = random.Random(1), set()
        pairs = rng.sample(list(permutations(rig.hosts.values(), 2)), count // each) * each
        rng.shuffle(pairs)
        metadata = 0 if learning else pipeline.SENT
        load = [
            (port, a.switch, of.packet_in(a.port.number, metadata, a.frame_to(b, port, PORT)))
            for port, (a, b) in enumerate(pairs, 10_000)
        ]

        def note(message: bytes) -> None:
            if message[1] == of.FLOW_MOD and _NAMES_CONNECTION in message:
                waiting.discard(int.from_bytes(replies.fields(message[48:])[wire.TCP_SRC], "big"))

        def offer() -> None:
            while load and len(waiting) < WINDOW:
                port, switch, message = load.pop()
                waiting.add(port)
                switch.tell(message)

        for switch in rig.switches.values():
            switch.on_message, switch.transmit = note, lambda port, frame: None
        rig.meanwhile, began, cpu = offer, rig.clock(), rig.controller.cpu_seconds()
        rig.run_until(lambda: not load and not waiting)
        return count / (rig.clock() - began), (rig.controller.cpu_seconds() - cpu) / count


def teach(rig: SocketRig) -> None:
    """Each host broadcasts until all others have heard it, so every switch knows where it is."""
    rig.connect()
    rig.run_until(lambda: all(switch.sizes()[0] for switch in rig.switches.values()))
    rig.run(0.5)
    for host in rig.hosts.values():
        hello = host.arp(2, b"\xff" * 6, host.ip)
        others = [other.inbox for other in rig.hosts.values() if other is not host]
        rig.send(host, hello)
        rig.run_until(lambda hello=hello, others=others: all(hello in box for box in others))


def round_trip(learning: bool, count: int) -> float:
    """The median time from a SYN to the reset that answers it."""
    with LiveNetwork(network("s1-s2:100 s2-s3:100", "s1 s3")) as net:
        if learning:
            net.spawn([*LEARNING, "--listen", f"127.0.0.1:{OPENFLOW_PORT}"])
            wait_until(lambda: net.sandbox.listens(OPENFLOW_PORT), 60)
        else:
            net.write_network(net.network)
            net.controller.start()
        net.build()
        net.connect()
        if not learning:
            net.wait_ready()
        wait_until(lambda: net.ping("h1", "h2"), 30)
        times = []
        for port in range(20_000, 20_000 + count):
            with net.call(socket.socket, "h1") as probe:
                time.sleep(0.02)
                began = time.perf_counter()
                probe.connect_ex((net.ip("h2"), port))
                times.append(time.perf_counter() - began)
        return statistics.median(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one short run of each")
    parser.add_argument("--only", choices=["rate", "round-trip"], help="run one part")
    options = parser.parse_args()
    repeats, count, probes = (1, 2000, 50) if options.quick else (3, 10_000, 200)
    loads = {"20 for each pair of hosts": 20, "each between a new pair": 1}
    for name, each in loads.items() if options.only != "round-trip" else ():
        runs = [(*rate(False, count, each), *rate(True, count, each)) for _ in range(repeats)]
        ours, our_cpu, theirs, their_cpu = map(statistics.median, zip(*runs))
        print(
            f"{count:,} connections, {name}: {ours:,.0f} a second ({our_cpu * 1e6:.0f} µs each); "
            f"learning switch {theirs:,.0f} ({their_cpu * 1e6:.0f} µs); ratio {ours / theirs:.2f}",
            flush=True,
        )
    if options.only != "rate":
        if obstacle := machine.obstacle():
            sys.exit(obstacle)
        ours, theirs = round_trip(False, probes), round_trip(True, probes)
        print(
            f"A first packet's round trip: {ours * 1e3:.2f} ms; "
            f"learning switch {theirs * 1e3:.2f} ms; ratio {ours / theirs:.2f}"
        )


if __name__ == "__main__":
    main()
