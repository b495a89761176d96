"""On the paper's full mesh, every decision is one that its section 3.2 allows."""

from fractions import Fraction
from itertools import combinations
from random import Random

import pytest

from fairlane.admission import POLICIES, Admission, Admitted
from fairlane.model.topology import Topology

NODES, CAPACITY = "abcdefg", 20
#: Each class's rate, and its requests out of ten.
CLASSES = {1: 4, 5: 3, 10: 2, 15: 1}


def weight_of(room, rooms):
    """The paper's W(p, k), from its route sets R and differences d."""
    differences = {
        rate: Fraction(sum(n for other, n in CLASSES.items() if other <= rate), 10)
        - Fraction(sum(idle <= rate for idle in rooms), len(rooms))
        for rate in CLASSES
    }
    return sum(d - min(differences.values()) for rate, d in differences.items() if room <= rate)


def allowed_routes(policy, trunk, held, src, dst, rate):
    def idle(link):
        return CAPACITY - sum(taken for route, taken in held if link in route)

    def reserve(link):
        return trunk * CAPACITY * any(route == (link,) for route, _ in held)

    direct = (src + dst,)
    if idle(src + dst) >= rate:
        return [direct]
    alternates = [(src + via, via + dst) for via in NODES if via not in (src, dst)]
    room = {route: min(map(idle, route)) for route in [direct, *alternates]}
    fitting = [route for route in alternates if all(idle(k) - reserve(k) >= rate for k in route)]
    if policy == "direct" or not fitting:
        return [None]
    if policy == "lpr":
        return [route for route in fitting if weight_of(room[route], room.values())] or fitting
    best = {"llr": max, "mlr": min}[policy](room[route] for route in fitting)
    return [route for route in fitting if room[route] == best]


@pytest.mark.parametrize("trunk", [0, 0.25])
@pytest.mark.parametrize("policy", POLICIES)
def test_each_call_takes_a_route_that_the_paper_allows(policy, trunk):
    topology, rng = Topology(), Random(0)
    for a, b in combinations(NODES, 2):
        topology.add_link(a, b, CAPACITY)
    for node in NODES:
        topology.attach(node.upper(), node)
    settings = {"trunk_reservation": trunk, "load_profile": CLASSES.items()}
    admission = Admission(topology, policy, alternates=len(NODES) - 2, **settings)
    held, lengths = {}, set()
    for call in range(600):
        src, dst = rng.sample(NODES, 2)
        (rate,) = rng.choices(list(CLASSES), CLASSES.values())
        allowed = allowed_routes(policy, trunk, held.values(), src, dst, rate)
        answer, route = admission.request(call, src.upper(), dst.upper(), rate), None
        if isinstance(answer, Admitted):
            route = tuple(topology.tail[arc] + topology.head[arc] for arc in answer.path)
            held[call] = route, rate
        assert route in allowed, call
        lengths.add(len(route or ()))
        admission.release(call - 80)
        held.pop(call - 80, None)
    assert lengths == ({0, 1} if policy == "direct" else {0, 1, 2})
