"""A backup and a UDP flood share a link 2:1, then 1:3, and then the backup reserves most of it.

sudo PYTHONPATH="$(fairlane --python-path)" /usr/bin/python3 examples/shares.py
"""

import itertools
import json
import time

from mininet.link import TCLink
from mininet.net import Mininet
from mininet.topo import Topo

from fairlane.mininet import Fairlane

POLICY = {
    "classes": [
        {"name": "backup", "match": {"src": "office"}, "weight": 2},
        {"name": "flood", "match": {"src": "noisy"}},
    ]
}
# On a used port, iperf3 would take a datagram left in a queue for the next sender's greeting.
PORTS = itertools.count(5201)


class Dumbbell(Topo):
    def build(self):
        left, right = self.addSwitch("s1"), self.addSwitch("s2")
        self.addLink(left, right, bw=20)
        for name, switch in (("office", left), ("noisy", left), ("server", right)):
            self.addLink(self.addHost(name), switch)


def measure(net, title):
    """Send for 5 s, and print what the receivers got in the last 3."""
    server, clients = net["server"], []
    for name, options in (("office", "-l 8k"), ("noisy", "-u -b 30M")):
        port = next(PORTS)
        receiver = server.popen(f"iperf3 -s -1 -J -p {port}")
        while not server.cmd(f"ss -Hltn sport = :{port}").strip():
            time.sleep(0.05)
        clients.append((name, receiver, f"iperf3 -c {server.IP()} -p {port} -t 5 {options}"))
    senders = [net[name].popen(command) for name, _, command in clients]
    rates = []
    for (name, receiver, _), sender in zip(clients, senders):
        sender.communicate()
        seconds = json.loads(receiver.communicate()[0])["intervals"][2:5]
        rate = sum(second["sum"]["bits_per_second"] for second in seconds) / 3
        rates.append(f"{name} {rate / 1e6:.1f} Mb/s")
    print(f"{title}: {', '.join(rates)}", flush=True)


if __name__ == "__main__":
    fairlane = Fairlane(policy=POLICY)
    net = Mininet(Dumbbell(), controller=fairlane, link=TCLink)
    try:
        net.start()
        measure(net, "weights 2:1")
        fairlane.api.set_weight("backup", 1)
        fairlane.api.set_weight("flood", 3)
        measure(net, "weights 1:3")
        fairlane.api.reserve("office", "server", "12M")
        measure(net, "12 Mb/s reserved")
    finally:
        net.stop()
