"""Any mix of requests, releases, expiries, failures and moves, against a plain ledger."""

import math

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from fairlane.admission import POLICIES, Admission, Admitted, Refusal
from fairlane.model.topology import Topology

LINKS = ["ab", "ab", "bc", "cd", "da", "ac"]
HOSTS = {"A": 25, "B": math.inf, "C": 25}
keys, hosts = st.integers(0, 15), st.sampled_from(list(HOSTS))
links = st.integers(0, len(LINKS) - 1)


class Reservations(RuleBasedStateMachine):
    @initialize(
        policy=st.sampled_from(list(POLICIES)),
        headroom=st.sampled_from([0, 0.01]),
        trunk=st.sampled_from([0, 0.3]),
    )
    def build(self, policy, headroom, trunk):
        self.topology = Topology()
        for a, b in LINKS:
            self.topology.add_link(a, b, 10)
        for host, capacity in HOSTS.items():
            self.topology.attach(host, host.lower(), capacity)
        self.admission = Admission(
            self.topology, policy, headroom=headroom, trunk_reservation=trunk
        )
        self.usable, self.now, self.ledger = 1 - headroom, 0, {}

    @rule(key=keys, ends=st.permutations(list(HOSTS)), rate=st.floats(0.1, 12), life=keys)
    def request(self, key, ends, rate, life):
        src, dst, _ = ends
        answer = self.admission.request(key, src, dst, rate)
        if isinstance(answer, Refusal) and answer.arc is not None:
            assert answer.available < rate
            more = answer.available + 1e-6
            assert isinstance(self.admission.request(key, src, dst, more), Refusal)
            if answer.available:
                rate = answer.available
                answer = self.admission.request(key, src, dst, rate)
                assert isinstance(answer, Admitted)
        if isinstance(answer, Admitted):
            self.ledger[key] = (self.topology.route(src, dst, answer.path), rate, self.now + life)

    @rule(key=keys)
    def release(self, key):
        self.admission.release(key)
        self.ledger.pop(key, None)

    @rule()
    def expire(self):
        self.now += 1
        for key in [key for key, (*_, end) in self.ledger.items() if end < self.now]:
            self.release(key)

    @rule(link=links)
    def fail_or_recover(self, link):
        self.topology.up[2 * link : 2 * link + 2] = [not self.topology.up[2 * link]] * 2
        hit = {key for key, (route, *_) in self.ledger.items() if not self.topology.is_up(route)}
        assert self.evict() == hit

    @rule(link=links, capacity=st.sampled_from([0, 4, 10, math.inf]))
    def resize(self, link, capacity):
        self.topology.capacity[2 * link : 2 * link + 2] = [capacity] * 2
        on_it = {key for key, (route, *_) in self.ledger.items() if link in {a // 2 for a in route}}
        assert self.evict() <= on_it

    @rule(host=hosts, switch=st.sampled_from("abcd"))
    def move(self, host, switch):
        self.topology.attach(host, switch, HOSTS[host])
        self.evict()

    def evict(self):
        evicted = self.admission.topology_changed()
        for key in evicted:
            del self.ledger[key]
        return set(evicted)

    @invariant()
    def no_arc_is_overbooked(self):
        for arc, capacity in enumerate(self.topology.capacity):
            booked = math.fsum(rate for route, rate, _ in self.ledger.values() if arc in route)
            assert math.isclose(self.admission.reserved_on(arc), booked, rel_tol=1e-15)
            assert booked <= capacity * self.usable * (1 + 1e-12)

    @invariant()
    def every_reservation_has_a_working_path(self):
        topology = self.topology
        for key, (route, *_) in self.ledger.items():
            assert self.admission.path_of(key) == route[1:-1]
            assert topology.is_up(route)
            assert [topology.head[a] for a in route[:-1]] == [topology.tail[a] for a in route[1:]]


TestReservations = Reservations.TestCase
TestReservations.settings = settings(
    max_examples=60, stateful_step_count=50, derandomize=True, deadline=None, database=None
)
