"""Random allocation problems, and their solution in exact fractions."""

import math
import random
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from fairlane.fairness import Incidence, bottlenecks


class Problem(NamedTuple):
    capacity: np.ndarray
    routes: list
    weight: np.ndarray
    reserved: np.ndarray
    maximum: np.ndarray

    def bottlenecks(self, rates):
        return bottlenecks(self.capacity, Incidence.of(self.routes), rates, *self[2:])


def random_problem(seed, kind="ties", links=8, flows=14):
    """`ties` draws small whole numbers; `wide` spans twelve orders of magnitude."""
    rng = random.Random(seed)

    def number():
        return rng.randint(1, 4) if kind == "ties" else 10 ** rng.uniform(-6, 6)

    links, flows = rng.randint(links // 4, links), rng.randint(flows // 4, flows)
    capacity = [rng.choices([12 * number(), 0, math.inf], [10, 1, 1])[0] for _ in range(links)]
    routes = [rng.sample(range(links), rng.randint(0, min(4, links))) for _ in range(flows)]
    idle, reserved = list(capacity), []
    for route in routes:
        room = min((idle[link] for link in route), default=math.inf)
        reserved.append(rng.choice([0, 0, min(room / 2, number())]))
        for link in route:
            idle[link] -= reserved[-1]
    maximum = [rate + rng.choice([math.inf] * 4 + [0, number(), number()]) for rate in reserved]
    weight = [number() for _ in routes]
    arrays = (np.array(values, float) for values in (weight, reserved, maximum))
    return Problem(np.array(capacity, float), routes, *arrays)


def exact_rates(capacity, routes, weight, reserved, maximum):
    """Textbook progressive filling: raise all flows together until something is full."""
    rates = [Fraction(rate) for rate in reserved]
    weight = [Fraction(value) for value in weight]
    users = [[f for f, route in enumerate(routes) if k in route] for k in range(len(capacity))]
    limits = [*zip(capacity, users), *((rate, [f]) for f, rate in enumerate(maximum))]
    limits = [(Fraction(limit), flows) for limit, flows in limits if limit < math.inf]
    rising = set(range(len(routes)))
    while limits := [(limit, flows) for limit, flows in limits if rising.intersection(flows)]:
        step, stopped = min(
            (
                (limit - sum(rates[f] for f in flows))
                / sum(weight[f] for f in rising.intersection(flows)),
                flows,
            )
            for limit, flows in limits
        )
        for flow in rising:
            rates[flow] += step * weight[flow]
        rising -= set(stopped)
    return np.array([math.inf if f in rising else float(rate) for f, rate in enumerate(rates)])
