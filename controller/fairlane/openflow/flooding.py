"""The tree that carries multicast, broadcast and frames for unknown hosts, and its share.

A frame on the tree goes as its host sent it. Round a failed link it has a VLAN tag, and comes
out as if it had crossed that link, so the tree keeps its shape without the controller. A port
leaves the tree in a transaction's first step and joins it in the second: no change makes a loop.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable
from enum import Enum, auto

import networkx as nx

from fairlane.engine.engine import Engine
from fairlane.openflow import pipeline
from fairlane.openflow.discovery import Cable, Discovery, End
from fairlane.openflow.fabric import Fabric, Placed
from fairlane.openflow.hosts import Hosts
from fairlane.openflow.ids import Pool
from fairlane.openflow.switch import Switch
from fairlane.openflow.wiring import Wiring
from fairlane.routing import find_path

#: The most of an idle link that floods get, so that a new flow can still get through.
_MOST = 0.95
#: What ARP and neighbour discovery get besides, and the least of either limit.
_NEIGHBOURLY, _LEAST = 0.02, 256e3
#: A change refills the meter's bucket, so a limit that is this near is left alone.
_NEAR = (0.97, 1.1)
#: The seconds of its rate that the bucket holds: on idle links, and where a burst would hurt.
_DEEP, _SHALLOW = 0.25, 0.03


#: How floods leave by a port: nothing if it is off the tree; else the port and then the hops of
#: its detour, each with the port that it leads to.
_Way = tuple[tuple[End, End], ...]


class Role(Enum):
    #: Down, or not yet known to be no link. Its frames wait at the controller.
    CLOSED = auto()
    #: It leads to hosts, and to no other port of the tree.
    HOSTS = auto()
    #: It leads to another switch, on the tree or off it.
    RELAY = auto()
    BLOCKED = auto()
    SERVICE = auto()


class Flooding:
    def __init__(
        self,
        fabric: Fabric,
        engine: Engine,
        discovery: Discovery,
        wiring: Wiring,
        hosts: Hosts,
        is_service: Callable[[End], bool],
    ) -> None:
        self._fabric, self._engine, self._discovery = fabric, engine, discovery
        self._wiring, self._hosts, self._is_service = wiring, hosts, is_service
        #: The cables' ports that are on the tree.
        self._tree: dict[End, Role] = {}
        self._absent: set[Switch] = set()
        self._tags: Pool[Hashable] = Pool(pipeline.FIRST_TAG, pipeline.LAST_TAG)
        self._exits: dict[End, _Way] = {}
        self._limits: dict[Switch, float] = {}
        #: Some switches are joined by the tree and by no path.
        self.joins_islands = False

    def role(self, end: End) -> Role:
        if end in self._discovery.cables:
            return self._tree.get(end, Role.BLOCKED)
        if self._is_service(end):
            return Role.SERVICE
        return Role.HOSTS if self._discovery.is_settled(end) else Role.CLOSED

    def ports(self, switch: Switch) -> list[int]:
        """Where floods go. A port that is closed gets them too: only taking them in can loop."""
        return [
            port
            for port in sorted(switch.ports)
            if switch.is_up(port) and self.role((switch, port)) not in (Role.BLOCKED, Role.SERVICE)
        ]

    def admits(self, end: End) -> bool:
        """Whether hosts can be at a port."""
        role = self.role(end)
        return role is Role.HOSTS or (role is Role.RELAY and self._discovery.cables[end].bridged)

    def doors(self, end: End) -> list[End]:
        """The ports by which the hosts at a port are reached. A bridge can have several."""
        cable = self._discovery.cables.get(end)
        return [each for each in cable.ends if each in self._tree] if cable else [end]

    @property
    def is_stale(self) -> bool:
        return self._absent != {s for s in self._fabric.switches.values() if not s.answers}

    def grow(self) -> list[End]:
        """Choose the widest tree. Returns the ports whose role has changed."""
        self._absent = {switch for switch in self._fabric.switches.values() if not switch.answers}
        parts, tree = nx.utils.UnionFind(), {}
        self.joins_islands = False
        for cable in sorted(set(self._discovery.cables.values()), key=self._rank):
            ends = sorted(filter(self._is_usable, cable.ends), key=self._preference)
            joined = list({parts[end[0]]: end for end in reversed(ends)}.values())
            if len(joined) > 1 and self._may_relay(cable):
                parts.union(*(switch for switch, _ in joined))
                tree.update(dict.fromkeys(joined, Role.RELAY))
                if not cable.is_link:
                    self.joins_islands = True
                    names = ", ".join(f"{switch} port {port}" for switch, port in cable.ends)
                    cable.ends[0][0].complain(
                        f"is on a bridge with more than two ports at switches ({names}); "
                        "all that crosses it is flooded, and has one share in all"
                    )
            elif ends and cable.bridged:
                tree[ends[0]] = Role.HOSTS
        old, self._tree = self._tree, tree
        ways = self._ways()
        for end in {**self._exits, **ways}:
            self._set_exit(end, ways.get(end))
        return [end for end in {**old, **tree} if old.get(end) != tree.get(end)]

    def update(self, switches: Iterable[Switch], breathe: Callable[[], None]) -> None:
        for switch in switches:
            cabled = [port for port in sorted(switch.ports) if (switch, port) in self._exits]
            plain = [port for port in self.ports(switch) if port not in cabled]
            roles = {port: self.role((switch, port)) for port in cabled}
            exits = [port for port in cabled if roles[port] is not Role.BLOCKED]
            rules = [pipeline.flood(None, plain, exits)] if switch.ports else []
            for port in cabled:
                others = [other for other in exits if other != port]
                relays = roles[port] is Role.RELAY
                rules.append(
                    pipeline.flood(port, plain, others) if relays else pipeline.block(port)
                )
            self._fabric.put(("flood", switch), [(switch, rule) for rule in rules])
            if not switch.ports:
                self._limits.pop(switch, None)
                self._fabric.put(("flood limit", switch), ())
            breathe()

    def share(self) -> None:
        """All that a switch floods counts as one more flow on the links that it leaves by."""
        topology = self._engine.topology
        capacity, room = (
            topology.capacity,
            self._engine.allocation.shares().new_flow_rate().tolist(),
        )
        exits: dict[Switch, list[int]] = {}
        for end, arc in self._wiring.arc_at.items():
            if end in self._tree:
                exits.setdefault(end[0], []).append(arc)
        downlinks: dict[Switch, list[int]] = {}
        for name, host in self._hosts.by_name.items():
            downlinks.setdefault(host.end[0], []).append(topology.uplink[name] ^ 1)
        for switch in self._fabric.switches.values():
            links, own = exits.get(switch, []), downlinks.get(switch, [])
            # One slow host must not hold up a stream for the others, unless it has flows to lose.
            widest = max((capacity[arc] for arc in own), default=math.inf)
            idle = _MOST * min([widest, *(capacity[arc] for arc in links)])
            busy = [a for a in (*links, *own) if a < len(room) and room[a] < _MOST * capacity[a]]
            limit = max(_LEAST, min([idle, *(room[arc] for arc in busy)]))
            old = self._limits.get(switch, 0.0)
            if not _NEAR[0] * old <= limit <= _NEAR[1] * old:
                self._limits[switch] = limit
                data, other = (switch.meter_ids.take(("flood", lane)) for lane in (0, 1))
                rules = pipeline.flood_limits(
                    (data, limit, _SHALLOW if busy else _DEEP),
                    (other, max(_LEAST, _NEIGHBOURLY * idle), 1.0),
                )
                self._fabric.put(("flood limit", switch), [(switch, rule) for rule in rules])

    def _rank(self, cable: Cable) -> tuple[object, ...]:
        """First what cannot be changed, and last what had better carry nothing for others."""
        absent = sum(switch in self._absent for switch, _ in cable.ends)
        arc, capacity = self._wiring.arc_at.get(cable.ends[0]), self._engine.topology.capacity
        width = 0.0 if arc is None else min(capacity[arc], capacity[arc ^ 1])
        names = [(switch.name, port) for switch, port in cable.ends]
        crowded = cable in self._wiring.crowded
        return absent < 2, not cable.is_link, crowded, absent, -width, names

    def _preference(self, end: End) -> tuple[bool, bool]:
        return end[0] not in self._absent, end not in self._hosts.at

    def _is_usable(self, end: End) -> bool:
        """A switch that cannot be told goes on as it was."""
        return end in self._tree if end[0] in self._absent else end[0].is_up(end[1])

    def _may_relay(self, cable: Cable) -> bool:
        if cable in self._wiring.crowded:
            return self._engine.topology.up[self._wiring.arc_at[cable.ends[0]]]
        return cable.working or all(switch in self._absent for switch, _ in cable.ends)

    def _ways(self) -> dict[End, _Way]:
        topology, cables = self._engine.topology, self._discovery.cables
        rates, ways = list(topology.capacity), {}
        for end in cables:
            hops, arc = [end] if end in self._tree else [], self._wiring.arc_at.get(end)
            if arc is not None and self._tree.get(end) is Role.RELAY:
                rates[arc], ends = 0.0, (topology.tail[arc], topology.head[arc])
                detour = find_path(topology, *ends, rates, "widest-shortest") or ()
                rates[arc] = topology.capacity[arc]
                hops += [self._wiring.end_of[hop] for hop in detour]
            ways[end] = tuple((hop, cables[hop].beyond(hop)) for hop in hops)
        return ways

    def _set_exit(self, end: End, way: _Way | None) -> None:
        if self._exits.get(end) == way:
            return
        # A new way has a new tag, so its hops never mix with the old ones.
        self._tags.free(self._exits.pop(end, None))
        placed: list[Placed] = []
        if way is not None:
            self._exits[end] = way
            tag = self._tags.take(way) if len(way) > 1 else 0
            ports = [port for (_, port), _ in way[: 2 if tag else 1]]
            placed.append((end[0], pipeline.flood_exit(end[1], ports, tag)))
            if tag:
                for (_, (switch, port)), ((_, onward), _) in zip(way[1:], way[2:]):
                    placed.append((switch, pipeline.flood_detour(port, tag, onward)))
                (far, failed), (_, port) = way[0][1], way[-1][1]
                placed.append((far, pipeline.detour_end(port, tag, failed, far.open_vswitch)))
        self._fabric.put(("flood exit", end), placed)
