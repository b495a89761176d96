"""What each tenant gets, and how a flow's rate follows from its tenant's."""

from __future__ import annotations

from collections.abc import Collection, Iterable

import numpy as np

from fairlane.engine.events import Engine
from fairlane.engine.legs import leg_at, legs_of
from fairlane.fairness import Nesting
from fairlane.model.units import format_rate as rate_text
from fairlane.views.records import TenantRecord
from fairlane.views.report import unless_infinite

#: Figures this close, as a share, differ only by rounding.
_NOISE = 1e-6


def tenant_records(engine: Engine) -> list[TenantRecord]:
    flows = engine.flows
    tenants = flows.tenancy.tenants
    if not tenants:
        return []
    nesting = flows.tenancy.nesting(flows.terms.src, flows.terms.dst)
    assert nesting is not None
    wanted, counted = np.zeros(flows.size), flows.live & ~flows.terms.dormant
    places = engine.allocation.places(flows.routes)
    wanted[places >= 0] = engine.allocation.claims.want[places[places >= 0]]
    columns = counted.astype(float), flows.shares.rates.sum(axis=1), flows.measured, wanted
    records: list[TenantRecord] = []
    for tenant, count, rate, measured, want in zip(
        tenants, *(nesting.totals(each).tolist() for each in columns)
    ):
        due = min(want, tenant.reserved)
        records.append(
            {
                "name": tenant.name,
                "hosts": list(tenant.hosts),
                "weight": tenant.weight,
                "reserved": tenant.reserved,
                "max": unless_infinite(tenant.maximum),
                "flows": int(count),
                "rate": unless_infinite(rate),
                "measured": measured,
                "shortfall": due - rate if rate < due * (1 - _NOISE) else 0.0,
            }
        )
    return records


def shortfalls(tenants: Iterable[TenantRecord]) -> list[str]:
    return [
        f"the tenant {each['name']!r} has {rate_text(each['reserved'])} reserved, but gets "
        f"{rate_text(each['rate'])}: its flows' paths have no room for more"
        for each in tenants
        if each["shortfall"]
    ]


class Arithmetic:
    """Lines that lead from a link, or from a tenant's maximum, down to one flow's rate.

    All is counted above the reserved rates, and as it stood when the flow stopped rising.
    """

    def __init__(self, engine: Engine, row: int, arc: int | None = None) -> None:
        allocation = legs_of(engine.allocation)
        assert allocation.claims.nesting is not None
        self._engine, self._allocation, self._key = engine, allocation, engine.flows.keys[row]
        self._nesting: Nesting = allocation.claims.nesting
        self._place = leg_at(allocation, row, arc)
        self._part = "path" if engine.flows.routes.fractions[row, 1] else "flow"
        self._tenant = self._nesting.tenant.item(self._place)
        self._gain = allocation.rates[0] - allocation.reserved
        tenancy = engine.flows.tenancy
        named = tenancy.of_host.get(self._key.src)
        self._member = self._key.dst if tenancy.share == "destination" else self._key.src
        #: With no tenants, the sources or the destinations stand as tenants.
        self._top = "tenant" if tenancy.tenants else tenancy.share
        self._name = named.name if named else self._key.src if tenancy.tenants else self._member

    def from_link(self, arc: int, left: float) -> list[str]:
        """`left` is what the arc has for the flows that it limits."""
        nesting, allocation, steps = self._nesting, self._allocation, []
        levels, first = self._gain / allocation.weight, allocation.levels[0][1]
        level, here = levels[self._place], first.flow[first.link == arc]
        here = here[(levels >= level * (1 - _NOISE))[here]]
        here = here[(allocation.rates[0] < allocation.want)[here]]
        weights = nesting.weight[np.unique([self._tenant, *nesting.tenant[here]])]
        whole = level * weights.sum()
        if whole > left * (1 + _NOISE) + 1:
            steps.append(
                f"A {self._top}'s share covers the whole network, so add {rate_text(whole - left)} "
                f"that their other flows have: {rate_text(whole)}"
            )
        steps.append(
            f"Shared by {_count(len(weights), self._top)} with {weights_text(weights)}: "
            f"{rate_text(level)} for each unit of weight"
        )
        weight = nesting.weight[self._tenant]
        steps.append(
            f"The {self._top} {self._name}: {weight:g} × {rate_text(level)} = "
            f"{rate_text(weight * level)}"
        )
        return steps + self._within(weight * level)

    def from_maximum(self) -> list[str]:
        left = self._nesting.maximum[self._tenant]
        steps = [f"The tenant {self._name} has a maximum of {rate_text(left)}"]
        reserved = self._nesting.totals(self._allocation.reserved)[self._tenant]
        left = less(steps, left, reserved, "reserved")
        return steps + self._within(left)

    def _within(self, left: float) -> list[str]:
        nesting, place, gain, steps = self._nesting, self._place, self._gain, list[str]()
        tenancy, weight = self._engine.flows.tenancy, self._allocation.claims.weight
        siblings, level = nesting.member == nesting.member[place], gain[place] / weight[place]
        if tenancy.tenants and tenancy.share != "flow":
            part = np.minimum(gain[siblings], weight[siblings] * level).sum()
            own = nesting.tenant == self._tenant
            gains = np.bincount(np.unique(nesting.member[own], return_inverse=True)[1], gain[own])
            lower = gains < part * (1 - _NOISE)
            less(steps, left, gains[lower].sum(), f"for its {tenancy.share}s that stop lower")
            among = _count(int((~lower).sum()), tenancy.share)
            steps.append(f"Shared by {among}: {rate_text(part)} for {self._member}")
            left = part
        lower = siblings & (gain < weight * level * (1 - _NOISE))
        less(steps, left, gain[lower].sum(), "for its flows that stop lower")
        weights = weight[siblings & ~lower]
        steps.append(
            f"Shared by {_count(len(weights), 'flow')} with {weights_text(weights)}: "
            f"{rate_text(level)} for each unit of weight"
        )
        reserved = self._allocation.reserved[place]
        floor = f"{rate_text(reserved)} reserved + " if reserved else ""
        rate = rate_text(reserved + gain[place])
        return [
            *steps,
            f"This {self._part}: {floor}{weight[place]:g} × {rate_text(level)} = {rate}",
        ]


def less(steps: list[str], left: float, amount: float, reason: str) -> float:
    """Take an amount off, and add a line that says so if it is not nothing."""
    if amount >= 1:
        left = max(0.0, left - amount)
        steps.append(f"Less {rate_text(amount)} {reason}: {rate_text(left)}")
    return left


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"


def weights_text(weights: Collection[float]) -> str:
    if 1 < len(weights) <= 8:
        return f"weights {' + '.join(f'{each:g}' for each in weights)} = {sum(weights):g}"
    return f"a weight of {sum(weights):g}"
