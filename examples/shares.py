"""A backup and a UDP flood share a link 2:1, then 1:3, and then the backup reserves most of it.

sudo PYTHONPATH="$(fairlane --python-path)" /usr/bin/python3 examples/shares.py
"""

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


class Dumbbell(Topo):
    def build(self):
        left, right = self.addSwitch("s1"), self.addSwitch("s2")
        self.addLink(left, right, bw=20)
        for sender, receiver in (("office", "vault"), ("noisy", "sink")):
            self.addLink(self.addHost(sender), left)
            self.addLink(self.addHost(receiver), right)


def send(sender, receiver, options=""):
    receiver.cmd("iperf3 -s > /dev/null &")
    while not receiver.cmd("ss -Hltn sport = :5201").strip():
        time.sleep(0.05)
    sender.cmd(f"iperf3 -c {receiver.IP()} -t 60 {options} > /dev/null &")


def measure(net, title):
    """Let the flows settle for 2 s, then print what reaches each receiver's interface in 3 s."""

    def received():
        counter = "cat /sys/class/net/{}-eth0/statistics/rx_bytes"
        return [int(net[name].cmd(counter.format(name))) for name in ("vault", "sink")]

    time.sleep(2)
    before, start = received(), time.monotonic()
    time.sleep(3)
    after, seconds = received(), time.monotonic() - start
    backup, flood = ((b - a) * 8 / seconds / 1e6 for a, b in zip(before, after))
    print(f"{title}: backup {backup:.1f} Mb/s, flood {flood:.1f} Mb/s", flush=True)


if __name__ == "__main__":
    fairlane = Fairlane(policy=POLICY)
    net = Mininet(Dumbbell(), controller=fairlane, link=TCLink)
    try:
        net.start()
        send(net["office"], net["vault"])
        send(net["noisy"], net["sink"], "-u -b 30M")
        measure(net, "weights 2:1")
        fairlane.api.set_weight("backup", 1)
        fairlane.api.set_weight("flood", 3)
        measure(net, "weights 1:3")
        fairlane.api.reserve("office", "vault", "12M")
        measure(net, "12 Mb/s reserved")
    finally:
        net.stop()
