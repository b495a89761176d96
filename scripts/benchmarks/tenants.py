"""Nested shares beside flat fair_rates, on the 100,000 flows of fair_rates.py.

Both start from the same Python lists of links, and are timed by processor time. The flows run
between 2,000 hosts. With limits, half the flows want only so much, and of the tenants a third has
a reserved rate and a third a maximum.
"""

from __future__ import annotations

import argparse
import math
import time
from functools import partial

import numpy as np
from fair_rates import best_times, random_problem

from fairlane import fair_rates
from fairlane.fairness import Incidence, Nesting, nested_fill
from fairlane.model.policy import Tenant

HOSTS = [f"h{n}" for n in range(2000)]


def some_tenants(count, limits, mean):
    """`mean` is about what a tenant gets."""
    return [
        Tenant(
            f"t{n}",
            tuple(HOSTS[n::count]),
            weight=1 + n % 4,
            reserved=mean / 4 if limits and n % 3 == 0 else 0.0,
            maximum=mean / 2 if limits and n % 3 == 1 else math.inf,
        )
        for n in range(count)
    ]


def nested_rates(capacity, routes, weight, maximum, tenants, share, src, dst):
    nesting = Nesting.of(tenants, share, HOSTS, src, dst)
    reserved = np.zeros(len(routes))
    return nested_fill(capacity, Incidence.of(routes), weight, reserved, maximum, nesting).rates


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer repeats")
    repeats = 1 if parser.parse_args().quick else 5
    capacity, routes = random_problem(100_000)
    rng = np.random.default_rng(1)
    src, dst = rng.integers(len(HOSTS), size=(2, len(routes)))
    weight = rng.uniform(1, 10, len(routes))
    flat = fair_rates(capacity, routes, weight)
    modest = rng.random(len(routes)) < 0.5
    wants = np.where(modest, rng.exponential(np.median(flat), len(routes)), np.inf)
    print(f"{'tenants':>7} {'share':<12}{'limits':<7}{'nested':>9}{'fair_rates':>12}{'ratio':>8}")
    for limits in (False, True):
        maximum = wants if limits else np.full(len(routes), np.inf)
        for count in (10, 200):
            tenants = some_tenants(count, limits, flat.sum() / count)
            for share in ("flow", "source", "destination"):
                problem = capacity, routes, weight
                calls = [
                    partial(nested_rates, *problem, maximum, tenants, share, src, dst),
                    partial(fair_rates, *problem, maximum=maximum),
                ]
                ours, plain = best_times(calls, repeats, time.process_time)
                print(
                    f"{count:>7} {share:<12}{'yes' if limits else 'no':<7}"
                    f"{ours * 1e3:6.0f} ms{plain * 1e3:9.0f} ms{ours / plain:8.2f}"
                )
    print("Target: a ratio of 3 or less.")


if __name__ == "__main__":
    main()
