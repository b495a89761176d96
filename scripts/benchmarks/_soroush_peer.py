"""Runs the exact water-filler in the user's own copy of microsoft/Soroush, for fair_rates.py."""

import contextlib
import importlib
import io
import sys
from types import SimpleNamespace

import numpy as np

#: Soroush compares rates to within 1e-7, so it is given them in Mb/s.
UNIT = 1e6


def load(checkout):
    """Its `k_waterfilling` module."""
    folder = checkout / "traffic_engineering"
    if not (folder / "alg" / "k_waterfilling.py").is_file():
        sys.exit(f"{checkout} is not a copy of microsoft/Soroush: it has no k_waterfilling.py")
    sys.path.insert(0, str(folder))
    # It imports NCFlow, a submodule with solvers of its own, only to annotate an argument.
    for name in ("ncflow", "ncflow.lib", "ncflow.lib.problem"):
        sys.modules[name] = SimpleNamespace(Problem=object)
    return importlib.import_module("alg.k_waterfilling")


def solve(module, capacity, routes):
    """The rates with k=1, and the seconds that its own clock gives for its main loop alone."""
    flows = len(routes)
    # Every flow needs a demand. This one never binds.
    demand = np.full(flows, 2 * capacity.max() / UNIT)
    problem = SimpleNamespace(
        edges_list=range(len(capacity)),
        sparse_commodity_list=[(flow, (flow, None, demand[flow])) for flow in range(flows)],
    )
    hops = np.array([len(route) for route in routes])
    with contextlib.redirect_stdout(io.StringIO()):
        rates, _, seconds = module.get_max_min_fair_multi_path_constrained_k_waterfilling(
            problem,
            num_paths_per_flow=1,
            link_cap=np.concatenate([capacity / UNIT, demand]),
            k=1,
            path_characteristics=(hops, np.concatenate(routes), demand, hops > 0, flows),
        )
    return np.concatenate(list(rates.values())) * UNIT, seconds[module.COMPUTATION_TIME]
