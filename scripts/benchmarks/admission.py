"""Admission's time for each policy beside DIRECT's, on the 20-node mesh under overload."""

from __future__ import annotations

import argparse
import random
import time
from itertools import combinations

from fairlane.admission import POLICIES, Admission, Admitted
from fairlane.model.topology import Topology

NODES = 20
#: A reservation ends this many requests later.
HOLDING = 900


def run(policy, requests):
    """The seconds taken, and the share of the requests that was admitted."""
    topology = Topology()
    for a, b in combinations(range(NODES), 2):
        topology.add_link(f"s{a}", f"s{b}", 20)
    for node in range(NODES):
        topology.attach(f"h{node}", f"s{node}")
    rng, hosts = random.Random(0), list(topology.uplink)
    calls = [(*rng.sample(hosts, 2), rng.choice([1, 5, 10, 15])) for _ in range(requests)]
    admission, admitted = Admission(topology, policy, alternates=NODES - 2), 0
    start = time.perf_counter()
    for key, call in enumerate(calls):
        admitted += isinstance(admission.request(key, *call), Admitted)
        admission.release(key - HOLDING)
    return time.perf_counter() - start, admitted / requests


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a fifth of the requests")
    requests = 20_000 if parser.parse_args().quick else 100_000
    results = {policy: run(policy, requests) for policy in POLICIES}
    for policy, (seconds, admitted) in results.items():
        print(
            f"{policy:<7}{requests:,} requests in {seconds:.2f} s, "
            f"{seconds / results['direct'][0]:.1f}x direct's time, {admitted:.0%} admitted"
        )


if __name__ == "__main__":
    main()
