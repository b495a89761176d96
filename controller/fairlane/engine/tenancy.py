"""Which tenant each host belongs to."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fairlane.engine.table import Flags, Ints
from fairlane.fairness import Nesting
from fairlane.model.policy import Tenant
from fairlane.model.topology import Topology


class Tenancy:
    """Hosts go by their uplinks, as in the flow table. They may come and go."""

    def __init__(
        self, topology: Topology, tenants: Sequence[Tenant] = (), share: str = "flow"
    ) -> None:
        self._topology, self.tenants, self.share = topology, tuple(tenants), share
        self.of_host = {host: tenant for tenant in tenants for host in tenant.hosts}
        #: False: all flows share as one level.
        self.nested = bool(tenants) or share != "flow"

    def nesting(self, src: Ints, dst: Ints) -> Nesting | None:
        return Nesting.of(self.tenants, self.share, self._topology.tail, src, dst)

    def holds(self, tenant: Tenant, hosts: Ints) -> Flags:
        """Which of these hosts are the tenant's."""
        uplink, own = self._topology.uplink, np.zeros(len(self._topology.tail), bool)
        own[[uplink[host] for host in tenant.hosts if host in uplink]] = True
        return own[hosts]
