"""Chooses a simulated flow's paths, by the controller's routing and sharing code."""

from __future__ import annotations

import math
from collections.abc import Sequence

from fairlane.model.network import Control
from fairlane.model.topology import Path, Topology
from fairlane.routing import RULES, choose_path, pinned_path
from fairlane.sharing import CWFR, GRR, RandomSplit
from fairlane.simulation.link_state import LinkState
from fairlane.simulation.traffic import Flow, Kind


def most_paths(kind: Kind, control: Control) -> int:
    """How many paths a flow of this kind can use."""
    policy = kind.policy
    if kind.low_latency or policy.path or policy.split == "none" or control.routing == "min-hop":
        return 1
    return control.paths if policy.split == "packet" else min(control.paths, kind.streams)


class Router:
    def __init__(self, topology: Topology, control: Control, state: LinkState) -> None:
        self._topology, self._control, self._state = topology, control, state
        self._switch = {host: topology.switch_of(host) for host in topology.uplink}
        #: The paths that depend on neither load nor luck: pinned ones, and min-hop's.
        self._fixed: dict[tuple, Path | None] = {}
        self._parallel = any(
            len({topology.head[arc] for arc in arcs}) < len(arcs) for arcs in topology.out.values()
        )

    def topology_changed(self) -> None:
        self._fixed.clear()

    def first_path(self, flow: Flow) -> Path | None:
        request, control = flow.request, self._control
        kind, ends = request.kind, self._ends(flow)
        if kind.policy.path:
            path = self.pinned_path(kind)
            if path is not None:
                return path
        rule = "widest-shortest" if kind.low_latency else control.routing
        if rule == "min-hop" and ends in self._fixed:
            return self._fixed[ends]
        rates = self._state.rates(0, kind.policy.weight) if RULES[rule].adaptive else ()
        seed = self._seed(flow, 0)
        path = choose_path(self._topology, *ends, rates, rule, control.exponent, seed=seed)
        if rule == "min-hop":
            self._fixed[ends] = path
        return path

    def pinned_path(self, kind: Kind) -> Path | None:
        """The path through the policy's switches, if it is up; of parallel links, the best."""
        switches = kind.policy.path or ()
        key = "pinned", switches
        if self._parallel or key not in self._fixed:
            rates = self._state.rates(0, kind.policy.weight) if self._parallel else ()
            ends = switches[0], switches[-1]
            self._fixed[key] = pinned_path(self._topology, *ends, rates, switches)
        return self._fixed[key]

    def next_path(self, flow: Flow) -> Path | None:
        """A further path for a flow whose legs have their rates, if it gains enough by it."""
        request, control, legs = flow.request, self._control, flow.legs
        if not RULES[control.routing].adaptive:
            hashed = (
                self._further(flow, (), 0.0, n) for n in range(1, max(2, request.kind.streams))
            )
            return next((path for path in hashed if path is not None), None)
        rates = self._state.rates(len(legs), request.kind.policy.weight)
        if self._state.update:
            # Old link state lacks the flow's own legs, which its source knows of.
            rates = rates.copy()
            for leg in legs:
                for link in leg.links:
                    rates[link] -= leg.rate
        present = [leg.rate for leg in legs]
        least = control.gain * sum(present)
        host_links = self._topology.route(request.src, request.dst, ())
        room = min(flow.maximum - sum(present), *(rates[link] for link in host_links))
        if not room > least:
            return None
        path = self._further(flow, rates, least)
        if path is None or request.kind.policy.split == "packet":
            return path
        expected = min([room, *(rates[link] for link in path)])
        return path if _all_used([*present, expected], request.kind.streams) else None

    def paths_in_use(self, flow: Flow) -> list[Path]:
        """The flow's paths on which a baseline splitter puts a connection."""
        rates, streams = [leg.rate for leg in flow.legs], flow.request.kind.streams
        if not 0 < sum(rates) < math.inf:
            return [leg.path for leg in flow.legs]
        random = self._control.splitting == "random"
        splitter = RandomSplit(rates, self._seed(flow, streams)) if random else GRR(rates)
        used = {splitter.establish(n, sum(rates) / streams) for n in range(streams)}
        return [flow.legs[place].path for place in sorted(used)]

    def _further(
        self, flow: Flow, rates: Sequence[float], least: float, stream: int = 0
    ) -> Path | None:
        control, taken = self._control, [leg.path for leg in flow.legs]
        return choose_path(
            self._topology,
            *self._ends(flow),
            rates,
            control.routing,
            control.exponent,
            seed=self._seed(flow, stream),
            taken=taken,
            least=least,
        )

    def _ends(self, flow: Flow) -> tuple[str, str]:
        return self._switch[flow.request.src], self._switch[flow.request.dst]

    def _seed(self, flow: Flow, stream: int) -> int:
        return hash((self._control.seed, flow.number, stream))


def _all_used(rates: Sequence[float], connections: int) -> bool:
    """Whether CWFR puts a connection on the last of paths with these rates."""
    splitter = CWFR(rates)
    each = sum(rates) / connections
    return any(splitter.establish(n, each) == len(rates) - 1 for n in range(connections))
