"""Two paths from h1 to h2 with a splitter at each end, on fixed rules and with no controller."""

from __future__ import annotations

import itertools
import socket
import sys
from contextlib import suppress

from fairlane.splitter import protocol
from fairlane.splitter.protocol import Egress, Ingress
from tests.live.harness import wait_until

ADDRESS, DIRECT, DETOUR, DELIVER = (bytes([2, 0xFA, 0, 0, 0, n]) for n in range(1, 5))
EVERY_PROTOCOL = 3


def two_paths(direct="10M", detour="20M"):
    return f"""
        links:
          - {{between: [s1, s2], capacity: {direct}}}
          - {{between: [s1, s3], capacity: {detour}}}
          - {{between: [s3, s2], capacity: {detour}}}
        hosts: {{h1: s1, h2: s2}}
    """


def raw_socket(net, interface, host=None):
    """A socket that sends and sees whole frames on an interface."""

    def create():
        raw = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        raw.bind((interface, EVERY_PROTOCOL))
        raw.settimeout(2)
        return raw

    return net.call(create, host)


def splitter_pids(net):
    """The splitters of this network, by the name of their interface. PIDs are the sandbox's."""
    found = {}
    # The oldest counts: for an instant, a program that a splitter starts looks like its parent.
    for folder in sorted(net.sandbox.path("/proc").glob("[0-9]*"), key=lambda f: -int(f.name)):
        with suppress(OSError):
            words = (folder / "cmdline").read_text().split("\0")
            for program in {"fairlane.splitter", "splitter"} & set(words):
                found[words[words.index(program) + 1]] = int(folder.name)
    return found


def in_python(net, code, check=True):
    """Run code beside the switches, as the controller would, with the `attach` module's names."""
    program = f"from fairlane.splitter.attach import *\n{code}"
    return net.run([sys.executable, "-c", program], check=check).strip()


class Rig:
    """`kind` is "tap", as the controller attaches, or "veth", as a user might."""

    def __init__(self, net, kind="tap"):
        self.net = net
        self._generations = itertools.count(1)
        plug = self._attach if kind == "tap" else self._plug_veth
        self.ports = {switch: plug(switch) for switch in ("s1", "s2")}
        self._rules("s3", ["in_port=1,actions=output:2", "in_port=2,actions=output:1"])
        self._rules(
            "s2",
            [
                "in_port=1,actions=output:3",
                "priority=1,actions=output:1",
                f"dl_dst={DELIVER.hex(':')},actions={self._to_h2}",
            ],
        )
        self._rules(
            "s1",
            [
                "priority=1,in_port=1,actions=output:3",
                "priority=1,in_port=3,actions=output:1",
                f"dl_dst={DIRECT.hex(':')},actions=output:2",
                f"dl_dst={DETOUR.hex(':')},actions=output:3",
            ],
        )
        # Heartbeats are read from the interface; no controller is there to get them.
        self._rules("s2", [f"priority=2,in_port={self.ports['s2']},actions=drop"])

    @property
    def _to_h2(self):
        return f"set_field:{self.net.mac('h2')}->eth_dst,output:1"

    def _attach(self, switch):
        return in_python(self.net, f"attach({switch!r}); print(port_name({switch!r}))")

    def _plug_veth(self, switch):
        port, far = f"{switch}-service", f"{switch}-splitter"
        self.net.run(
            f"ip link add {port} up type veth peer name {far} && ip link set {far} up && "
            f"ethtool -K {port} tx off && ovs-vsctl add-port {switch} {port}"
        )
        command = [sys.executable, "-m", "fairlane", "splitter", far, "--background"]
        self.net.run(command)
        return port

    def _rules(self, switch, rules):
        command = ["ovs-ofctl", "-O", "OpenFlow13", "add-flows", switch, "-"]
        self.net.run(command, input="\n".join(rules))

    def heartbeat(self, switch):
        with raw_socket(self.net, self.ports[switch]) as raw:
            for _ in range(1_000_000):
                heartbeat = protocol.read_heartbeat(raw.recv(2048))
                if heartbeat:
                    return heartbeat
        raise AssertionError(f"no heartbeat at {switch}")

    def configure(self, switch, entries):
        generation = next(self._generations)

        def confirmed():
            for frame in protocol.config_frames(generation, entries):
                action = f"in_port=controller,packet={frame.hex()},actions={self.ports[switch]}"
                self.net.ofctl("packet-out", switch, action)
            return self.heartbeat(switch).generation == generation

        wait_until(confirmed, what=f"{switch} takes its configuration")

    def split(self, weights=(1, 2), resequence=True, meter=None, **marking):
        """Send all that h1 sends to h2 through the splitters, policed to `meter` bit/s."""
        source = bytes.fromhex(self.net.mac("h1").replace(":", ""))
        self.configure("s2", [Egress(7, source, DELIVER)])
        self.configure(
            "s1", [Ingress(ADDRESS, (DIRECT, DETOUR), weights, 7, resequence, **marking)]
        )
        onward = f"output:{self.ports['s2']}" if resequence else self._to_h2
        self._rules("s2", [f"dl_dst={k.hex(':')},actions={onward}" for k in (DIRECT, DETOUR)])
        actions = f"set_field:{ADDRESS.hex(':')}->eth_dst,output:{self.ports['s1']}"
        if meter:
            self.net.ofctl("del-meters", "s1")
            band = f"type=drop,rate={meter / 1e3:.0f},burst_size={meter / 4e3:.0f}"
            self.net.ofctl("add-meter", "s1", f"meter=1,kbps,burst,band={band}")
            actions = f"meter:1,{actions}"
        self._rules("s1", [f"in_port=1,dl_dst={self.net.mac('h2')},actions={actions}"])

    def bypass(self):
        """Send it along the detour alone, through the bare switches."""
        self._rules("s1", [f"in_port=1,dl_dst={self.net.mac('h2')},actions=output:3"])
