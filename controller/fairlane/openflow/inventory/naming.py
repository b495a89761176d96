"""Which switch of the network file has connected."""

from __future__ import annotations

import re
from collections.abc import Mapping

from fairlane.model.network import Network
from fairlane.openflow.inventory.switch import LiveSwitch


def name_for(
    network: Network, known: Mapping[str, LiveSwitch], dpid: int, bridge: str, description: str
) -> str:
    """By its description or bridge name, else by the file's `dpid`, else as Mininet numbers it.

    Datapath ids come last because Mininet gives `s0` a random one, and `cs1` and `ss1` the same.
    """
    names = {switch.name for switch in network.switches}
    by_number = [s.name for s in network.switches if s.dpid is None and _number(s.name) == dpid]
    candidates = [
        *(name for name in (description, bridge) if name in names),
        *(switch.name for switch in network.switches if switch.dpid == dpid),
        *(by_number if len(by_number) == 1 else ()),
        *([bridge] if bridge else []),
    ]
    for name in candidates:
        holder = known.get(name)
        if (
            holder is None
            or holder.session is None
            or (holder.dpid, holder.bridge) == (dpid, bridge)
        ):
            return name
    return f"{bridge or 'switch'}-{dpid:x}"


def _number(name: str) -> int | None:
    digits = re.search(r"\d+", name)
    return int(digits[0]) if digits else None
