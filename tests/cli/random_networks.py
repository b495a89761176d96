"""Small network files that mix every feature of the format."""

import json
import random

import networkx as nx

from fairlane.admission import POLICIES
from fairlane.routing import RULES


def random_network(seed):
    """The file's text. It has parallel links, hosts on one switch, and flows that come and go."""
    rng = random.Random(seed)
    switches = [f"s{n}" for n in range(rng.randint(2, 7))]
    pairs = [(name, rng.choice(switches[:n])) for n, name in enumerate(switches) if n]
    pairs += [tuple(rng.sample(switches, 2)) for _ in range(rng.randint(0, 6))]

    def rate():
        return rng.choice(["500k", "2M", "5M", "10M", "10M", "20M", "45M"])

    def some(chance, **values):
        return values if rng.random() < chance else {}

    hosts = {
        f"h{n}": {"switch": rng.choice(switches), **some(0.3, capacity=rate())}
        for n in range(rng.randint(2, 6))
    }
    flows = []
    for n in range(rng.randint(1, 9)):
        src, dst = rng.sample(sorted(hosts), 2)
        ends = hosts[src]["switch"], hosts[dst]["switch"]
        flows.append(
            {
                "name": f"f{n}",
                "from": src,
                "to": dst,
                **some(0.5, weight=rng.choice([0.5, 2, 3, 10])),
                **some(0.3, reserved=rng.choice(["1M", "3M", "8M"])),
                **some(0.2, max=rng.choice(["8M", "12M"])),
                **some(0.3, rate=rate()),
                **some(0.3, protocol="udp"),
                **some(0.3, streams=rng.randint(2, 4)),
                **some(0.2, split=rng.choice(["packet", "none"])),
                **some(0.2, refused="best-effort"),
                **some(0.2, start=rng.choice(["2s", "5s"])),
                **some(0.3, duration=rng.choice(["3s", "10s"])),
                **some(0.15, path=nx.shortest_path(nx.Graph(pairs), *ends)),
            }
        )
    control = {
        **some(0.4, routing=rng.choice(sorted(RULES))),
        **some(0.4, admission=rng.choice(sorted(POLICIES))),
        **some(0.3, paths=rng.randint(1, 4)),
        **some(0.2, exponent=rng.choice([0, 0.5, 5])),
        **some(0.2, trunk_reservation=0.2),
        "headroom": 0,
    }
    links = [{"between": pair, "capacity": rate()} for pair in pairs]
    return json.dumps({"links": links, "hosts": hosts, "control": control, "flows": flows})
