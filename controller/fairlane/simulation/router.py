"""Chooses a simulated flow's paths, by the controller's routing and sharing code."""

from __future__ import annotations

from collections.abc import Sequence

from fairlane.model.network import Control
from fairlane.model.topology import Path, Topology
from fairlane.routing import RULES, find_path, further_path
from fairlane.sharing import CWFR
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
        self._fewest_hops: dict[tuple[str, str], Path | None] = {}
        self._pinned: dict[tuple[str, ...], Path] = {}

    def first_path(self, flow: Flow) -> Path | None:
        request, control = flow.request, self._control
        kind = request.kind
        if kind.policy.path:
            return self.pinned_path(kind)
        ends = self._switch[request.src], self._switch[request.dst]
        rule = "widest-shortest" if kind.low_latency else control.routing
        path = None
        if RULES[rule].adaptive:
            rates = self._state.rates(0, kind.policy.weight)
            path = find_path(self._topology, *ends, rates, rule, control.exponent)
        elif rule != "min-hop":
            path = self._hashed(flow, 0)
        # Where reservations fill every path, a flow waits on the shortest.
        return self._min_hop(ends) if path is None else path

    def pinned_path(self, kind: Kind) -> Path:
        """The path through the policy's switches; of parallel links, the best."""
        switches = kind.policy.path or ()
        if switches in self._pinned:
            return self._pinned[switches]
        hops = [self._topology.arcs_between(a, b) for a, b in zip(switches, switches[1:])]
        if all(len(arcs) == 1 for arcs in hops):
            return self._pinned.setdefault(switches, tuple(arcs[0] for arcs in hops))
        rates = self._state.rates(0, kind.policy.weight)
        return tuple(max(arcs, key=rates.__getitem__) for arcs in hops)

    def next_path(self, flow: Flow) -> Path | None:
        """A further path for a flow whose legs have their rates, if it gains enough by it."""
        request, control, legs = flow.request, self._control, flow.legs
        taken = [leg.path for leg in legs]
        if not RULES[control.routing].adaptive:
            hashed = (self._hashed(flow, n) for n in range(1, max(2, request.kind.streams)))
            return next((path for path in hashed if path not in taken), None)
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
        ends = self._switch[request.src], self._switch[request.dst]
        path = further_path(
            self._topology, *ends, rates, taken, control.routing, control.exponent, least
        )
        if path is None or request.kind.policy.split == "packet":
            return path
        expected = min([room, *(rates[link] for link in path)])
        return path if _all_used([*present, expected], request.kind.streams) else None

    def _hashed(self, flow: Flow, stream: int) -> Path | None:
        """The path of one of a flow's connections, under a rule that is blind to load."""
        topology, control = self._topology, self._control
        ends = self._switch[flow.request.src], self._switch[flow.request.dst]
        seed = hash((control.seed, flow.number, stream))
        return find_path(topology, *ends, topology.capacity, control.routing, seed=seed)

    def _min_hop(self, ends: tuple[str, str]) -> Path | None:
        if ends not in self._fewest_hops:
            topology = self._topology
            self._fewest_hops[ends] = find_path(topology, *ends, topology.capacity, "min-hop")
        return self._fewest_hops[ends]


def _all_used(rates: Sequence[float], connections: int) -> bool:
    """Whether CWFR puts a connection on the last of paths with these rates."""
    splitter = CWFR(rates)
    each = sum(rates) / connections
    return any(splitter.establish(n, each) == len(rates) - 1 for n in range(connections))
