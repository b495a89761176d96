"""The public solver: checks its input, then water-fills."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fairlane.fairness.incidence import Floats, Incidence
from fairlane.fairness.water_filling import water_fill
from fairlane.model.errors import InputError

#: Up to this size, products and quotients of rates and weights stay within a float's range.
LARGEST = 1e100


def fair_rates(
    capacity: ArrayLike,
    routes: Iterable[Collection[int]],
    weight: ArrayLike | None = None,
    reserved: ArrayLike | None = None,
    maximum: ArrayLike | None = None,
) -> Floats:
    """The weighted max-min fair rate of each flow (Skivée & Leduc's WPMM policy).

    Flow `i` crosses the links whose indices `routes[i]` lists. It gets `reserved[i]`, plus a
    share of the rest in proportion to `weight[i]`, up to `maximum[i]`. One number stands for
    all flows. A capacity may be infinite and a route empty; a flow that nothing limits gets
    infinity. A link that a route lists twice carries that flow twice.

    Raises a ValueError that names the flow or link at fault.

    >>> fair_rates([30], [[0], [0], [0]], weight=[1, 2, 3]).tolist()
    [5.0, 10.0, 15.0]
    """
    capacities = _numbers(capacity, "capacity", "link")
    if capacities.ndim != 1:
        raise InputError("capacity must be a list with one number for each link")
    _require_rates(capacities, "capacity", "link")
    incidence = _incidence(routes, len(capacities))
    weights = _per_flow(weight, "weight", 1.0, incidence.flows)
    floors = _per_flow(reserved, "reserved", 0.0, incidence.flows)
    ceilings = _per_flow(maximum, "maximum", np.inf, incidence.flows)
    _require(weights > 0, weights, "flow", "weight must be above 0")
    in_range = (weights >= 1 / LARGEST) & (weights <= LARGEST)
    _require(in_range, weights, "flow", f"weight must be from {1 / LARGEST:g} to {LARGEST:g}")
    _require(floors != np.inf, floors, "flow", "reserved must be finite")
    _require_rates(floors, "reserved", "flow")
    _require_rates(ceilings, "maximum", "flow")
    _require(ceilings >= floors, ceilings, "flow", "maximum must be at least the reserved rate")
    if floors.any():
        booked = incidence.load(floors, len(capacities))
        # The margin lets rates that fill a link, such as 0.1 + 0.2 of 0.3, survive rounding.
        fits = booked <= capacities * (1 + 1e-9)
        _require(fits, booked, "link", "reserved rates must add up to no more than its capacity")
    return water_fill(capacities, incidence, weights, floors, ceilings)


def _require(good: Any, values: Floats, kind: str, rule: str) -> None:
    if not good.all():
        index = int(good.argmin())
        raise InputError(f"{kind} {index}: {rule}, not {values[index]:g}")


def _require_rates(values: Floats, name: str, kind: str) -> None:
    _require(values >= 0, values, kind, f"{name} must be 0 or more")
    in_range = (values <= LARGEST) | (values == np.inf)
    _require(in_range, values, kind, f"{name} must be at most {LARGEST:g} (unlimited is inf)")


def _numbers(values: Any, name: str, kind: str) -> Floats:
    try:
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        pass
    if isinstance(values, (list, tuple, np.ndarray)):
        for index, value in enumerate(values):
            try:
                float(value)
            except (TypeError, ValueError, OverflowError):
                cause = f"{name} must be a number, not {value!r:.40}"
                raise InputError(f"{kind} {index}: {cause}") from None
    raise InputError(f"{name} must be a list of numbers, not {values!r:.40}")


def _per_flow(values: ArrayLike | None, name: str, default: float, flows: int) -> Floats:
    numbers = _numbers(default if values is None else values, name, "flow")
    if numbers.ndim == 0:
        return np.full(flows, numbers)
    if numbers.shape != (flows,):
        found = len(numbers) if numbers.ndim == 1 else f"shape {numbers.shape}"
        raise InputError(f"{name} must have one number for each of the {flows} flows, not {found}")
    return numbers


def _incidence(routes: Any, links: int) -> Incidence:
    if isinstance(routes, (Mapping, str)) or not isinstance(routes, Iterable):
        raise InputError("routes must be a list with a list of link indices for each flow")
    routes = routes.tolist() if isinstance(routes, np.ndarray) else list(routes)
    try:
        incidence = Incidence.of(routes)
        if not len(incidence.link) or 0 <= incidence.link.min() <= incidence.link.max() < links:
            return incidence
    except (TypeError, ValueError, OverflowError):
        pass
    # The slow way finds the flow at fault, and also takes routes that are only iterable.
    return Incidence.of([_route(route, flow, links) for flow, route in enumerate(routes)])


def _route(route: Any, flow: int, links: int) -> list[int]:
    if not isinstance(route, Iterable):
        raise InputError(f"flow {flow}: a route must be a list of link indices, not {route!r:.40}")
    indices = []
    for link in route:
        if not isinstance(link, (int, np.integer)):
            raise InputError(f"flow {flow}: a link index must be an integer, not {link!r:.40}")
        if not 0 <= link < links:
            raise InputError(f"flow {flow}: there is no link {link}; capacity lists {links}")
        indices.append(int(link))
    return indices
