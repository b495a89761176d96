"""Exact multipath max-min by a sequence of edge-based linear programs.

It knows no paths, and shares no code with the solver. Each source switch is one commodity, with a
variable for each arc. Each program raises all flows that are not yet frozen as far as it can.
"""

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import coo_matrix, hstack

UNIT = 1e6


def exact_rates(topology, capacity, src, dst, weight, maximum, programs=None):
    """Each flow's rate. With `programs`, it stops after that many levels, the rest at the last."""
    capacity, maximum = np.asarray(capacity) / UNIT, np.asarray(maximum) / UNIT
    weight = np.asarray(weight, float)
    conserved, supplies, loads, host_loads = _matrices(topology, src, dst)
    limited = np.isfinite(capacity)
    loads, host_loads = loads[limited], host_loads[limited]
    rates, rising = np.zeros(len(weight)), np.ones(len(weight), bool)
    cost = np.append(np.zeros(conserved.shape[1]), -1.0)
    while rising.any() and programs != 0:
        slope, held = weight * rising, rates * ~rising * (1 - 1e-9)
        result = linprog(
            cost,
            A_ub=hstack([loads, coo_matrix((host_loads @ slope)[:, None])]),
            b_ub=capacity[limited] - host_loads @ held,
            A_eq=hstack([conserved, coo_matrix(-(supplies @ slope)[:, None])]),
            b_eq=supplies @ held,
            bounds=[(0, None)] * (len(cost) - 1) + [(0, (maximum / weight)[rising].max())],
        )
        assert result.status == 0, result.message
        rates[rising] = np.minimum(weight * result.x[-1], maximum)[rising]
        frozen = rising & (rates >= maximum * (1 - 1e-9))
        if not frozen.any():
            # A flow is blocked if one more unit of it would lower the others.
            price = supplies.T @ result.eqlin.marginals - host_loads.T @ result.ineqlin.marginals
            frozen = rising & (price > 1e-6 * price[rising].max())
            programs = programs and programs - 1
        rising &= ~frozen
    return rates * UNIT


def _matrices(topology, src, dst):
    switches = {name: n for n, name in enumerate(topology.out)}
    arcs = np.array([arc for out in topology.out.values() for arc in out if topology.up[arc]])
    tail = np.array([switches[topology.tail[arc]] for arc in arcs])
    head = np.array([switches[topology.head[arc]] for arc in arcs])
    start = np.array([switches[topology.switch_of(host)] for host in src])
    end = np.array([switches[topology.switch_of(host)] for host in dst])
    sources, commodity = np.unique(start, return_inverse=True)
    rows, columns = len(sources) * len(switches), len(sources) * len(arcs)

    def ones(row, shape):
        return coo_matrix((np.ones(len(row)), (row, np.arange(len(row)))), shape).tocsr()

    block = np.arange(len(sources)).repeat(len(arcs)) * len(switches)
    arriving, leaving = (block + np.tile(side, len(sources)) for side in (head, tail))
    conserved = ones(arriving, (rows, columns)) - ones(leaving, (rows, columns))
    block, shape = commodity * len(switches), (rows, len(src))
    supplies = ones(block + end, shape) - ones(block + start, shape)
    loads = ones(np.tile(arcs, len(sources)), (len(topology.capacity), columns))
    shape = len(topology.capacity), len(src)
    host_loads = ones([topology.uplink[host] for host in src], shape)
    host_loads += ones([topology.uplink[host] ^ 1 for host in dst], shape)
    return conserved, supplies, loads, host_loads
