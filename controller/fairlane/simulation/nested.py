"""Keeps rates right as flows come and go, where they share within tenants.

A flow that stops speeds up its tenant's other flows, wherever they are. So an event solves afresh
for all flows that are joined to it by a chain of links and tenants.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fairlane.fairness import Incidence, Nesting, nested_level_rates
from fairlane.model.policy import Tenant
from fairlane.simulation.allocation import Allocation, Leg, Tier


class _Roster(Tier):
    """Notes what changed. Its legs show their effective weight and reserved rate to routing."""

    def __init__(self, capacity: Sequence[float]) -> None:
        super().__init__(capacity)
        #: Each leg's own weight and reserved rate.
        self.terms: dict[Leg, tuple[float, float]] = {}
        self.moved: list[Leg] = []

    def add(self, leg: Leg) -> None:
        self.terms[leg] = leg.weight, leg.reserved
        for link in leg.links:
            self.crossing[link][leg] = None
        self.moved.append(leg)

    def remove(self, leg: Leg) -> None:
        leg.weight, leg.reserved = self.terms.pop(leg)
        for link in leg.links:
            del self.crossing[link][leg]
        self.moved.append(leg)

    def limit(self, leg: Leg, maximum: float) -> None:
        leg.maximum = maximum
        self.moved.append(leg)

    def resize(self, link: int, capacity: float) -> None:
        self.capacity[link] = self.spare[link] = capacity
        self.moved.extend(self.crossing[link])
        self.touched.add(link)


class NestedAllocation(Allocation):
    """A leg's `flow` also has a `request`, with its `src` and `dst` among `hosts`."""

    def __init__(
        self,
        capacity: Sequence[float],
        levels: int,
        tenants: Sequence[Tenant],
        share: str,
        hosts: Iterable[str],
    ) -> None:
        self._rosters = [_Roster(capacity) for _ in range(levels)]
        self.tiers = list(self._rosters)
        self.touched = [tier.touched for tier in self.tiers]
        self._share, self._by_destination = share, share == "destination" and not tenants
        self._number = {host: number for number, host in enumerate(hosts)}
        everyone = np.arange(len(self._number))
        by_host = Nesting.of(tenants, "source", list(self._number), everyone, everyone)
        assert by_host is not None
        self._by_host, self._tenant = by_host, by_host.tenant.tolist()
        #: Each tenant's flows, and each flow's member.
        self._flows: dict[int, dict[Any, int]] = defaultdict(dict)

    def settle(self, now: float) -> list[Leg]:
        moved = [leg for roster in self._rosters for leg in roster.moved]
        for leg in self._rosters[0].moved:
            tenant, member = self._place(leg.flow)
            if leg.flow.legs[0] in self._rosters[0].terms:
                self._flows[tenant][leg.flow] = member
            else:
                self._flows[tenant].pop(leg.flow, None)
        for roster in self._rosters:
            roster.moved.clear()
        tenants, links = self._joined(moved)
        changed = self._solve(tenants, list(links), now)
        self._hand_down_all(links)
        return changed

    def _place(self, flow: Any) -> tuple[int, int]:
        """Its tenant, and its member there."""
        src, dst = self._number[flow.request.src], self._number[flow.request.dst]
        tenant = self._tenant[dst if self._by_destination else src]
        return tenant, {"source": src, "destination": dst}.get(self._share, 0)

    def _joined(self, legs: list[Leg]) -> tuple[dict[int, None], dict[int, None]]:
        """The tenants and links that a change in these legs can reach."""
        tenants: dict[int, None] = {}
        links: dict[int, None] = {}
        seen = set(legs)
        for leg in legs:
            near: list[Leg] = []
            tenant = self._place(leg.flow)[0]
            if tenant not in tenants:
                tenants[tenant] = None
                for flow in self._flows[tenant]:
                    near += flow.legs
            for link in leg.links:
                if link not in links:
                    links[link] = None
                    for roster in self._rosters:
                        near += roster.crossing[link]
            for other in near:
                if other not in seen:
                    seen.add(other)
                    legs.append(other)
        return tenants, links

    def _solve(self, tenants: Iterable[int], links: list[int], now: float) -> list[Leg]:
        members: dict[tuple[int, int], int] = {}
        flows = [
            (legs, maximum, members.setdefault((tenant, member), len(members)))
            for tenant in tenants
            for flow, member in self._flows[tenant].items()
            for legs, maximum in self._claims(flow)
        ]
        if not flows:
            return []
        paths, maximum, member = zip(*flows)
        owner = np.array([tenant for tenant, _ in members])
        nesting = replace(self._by_host, member=np.array(member), owner=owner)
        place = {link: index for index, link in enumerate(links)}
        tiers = [
            {n: leg for n, own in enumerate(paths) for leg in own[level:][:1] if leg in tier.terms}
            for level, tier in enumerate(self._rosters)
        ]
        tiers = [legs for legs in tiers if legs]
        levels = [
            (
                np.array(list(legs)),
                Incidence.of([[place[link] for link in leg.links] for leg in legs.values()]),
            )
            for legs in tiers
        ]
        first = self._rosters[0]
        weight, reserved = np.array([first.terms[leg] for leg in tiers[0].values()], float).T
        capacity = np.array([first.capacity[link] for link in links], float)
        most = np.array(maximum, float)
        shares = nested_level_rates(capacity, levels, weight, reserved, most, nesting)

        changed, floors = [], shares.reserved.tolist()
        for level, legs in enumerate(tiers):
            self.tiers[level].work += len(legs)
            rates, weights = shares.rates[level].tolist(), shares.weight[level].tolist()
            for n, leg in legs.items():
                leg.weight, leg.reserved = weights[n], 0.0 if level else floors[n]
                if rates[n] != leg.rate:
                    leg.sent, leg.since, leg.rate = leg.sent_by(now), now, rates[n]
                    changed.append(leg)
        return changed

    def _claims(self, flow: Any) -> list[tuple[list[Leg], float]]:
        """Legs that share a maximum. With one tier, all are in it, and each has its own."""
        if len(self._rosters) > 1:
            return [(flow.legs, flow.maximum)]
        return [([leg], leg.maximum) for leg in flow.legs if leg in self._rosters[0].terms]

    def _hand_down_all(self, links: Iterable[int]) -> None:
        for link in links:
            left = whole = self.tiers[0].capacity[link]
            for tier in self.tiers:
                tier.capacity[link] = left
                left -= sum(leg.rate for leg in tier.crossing[link])
                tier.spare[link] = left = left if left > whole * 1e-10 else 0.0
                tier.touched.add(link)
