"""The tables keep their promises: one writer a column, and no state that a fresh start lacks."""

from __future__ import annotations

import ast
import math
import random
from itertools import permutations
from pathlib import Path

import pytest
from pytest import approx

import fairlane
from fairlane import fair_rates
from fairlane.engine.columns import FlowTable
from fairlane.engine.table import Columns, Table, column
from fairlane.model.policy import Policy, TrafficClass
from tests.emulation.networks import MBIT
from tests.emulation.workload import random_network
from tests.engine.loop import Loop, flows_of

PACKAGE = Path(fairlane.__file__).parent
WRITERS = {
    "terms": "engine/events.py",
    **dict.fromkeys(("readings", "activity", "demands", "sizes"), "engine/measure/"),
    "bookings": "engine/admit/",
    **dict.fromkeys(("routes", "agenda"), "engine/route/"),
    "shares": "engine/allocate.py",
    **dict.fromkeys(("buckets", "pins"), "engine/split.py"),
    "limits": "engine/police.py",
    **dict.fromkeys(("forwarding", "policing", "lanes"), "engine/intent.py"),
}


def groups_written_in(file):
    """By any assignment to `GROUP.COLUMN`, or to a part of it."""
    flows = FlowTable()
    groups = [*vars(flows).items(), *vars(flows.connections).items()]
    columns = {(name, each) for name, g in groups if isinstance(g, Columns) for each in vars(g)}
    assert {name for name, _ in columns} == WRITERS.keys()
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(getattr(node, "ctx", None), ast.Store):
            names = tuple(ast.unparse(node).split("[")[0].split(".")[-2:])
            if names in columns:
                yield names[0]


def test_each_group_of_columns_is_written_by_one_step():
    folders = [PACKAGE / name for name in ("engine", "openflow", "views", "runtime")]
    files = {
        file.relative_to(PACKAGE).as_posix(): file for f in folders for file in f.rglob("*.py")
    }
    writes = {(name, group) for name, file in files.items() for group in groups_written_in(file)}
    assert len(writes) > 10
    # Telemetry fills in new readings, which `measure` then stores.
    strays = {(name, group) for name, group in writes if not name.startswith(WRITERS[group])}
    assert strays == {("openflow/telemetry/readings.py", "readings")}


def test_a_row_is_blank_once_removed_and_is_not_given_out_before_it_is_recycled():
    class Things(Columns):
        size = column(1.5)
        parts = column(())

    table = Table()
    table.things = Things()
    rows = [table.add(key) for key in range(20)]
    table.things.size[rows], table.things.parts[3] = 7.0, (1, 2)
    table.remove([3])
    assert (table.things.size[3], table.things.parts[3], table.things.size[19]) == (1.5, (), 7.0)
    assert table.add("next") != 3 and table.recycle() == [3] and table.add("last") == 3


@pytest.mark.parametrize(("seed", "flows"), [(0, 30), (1, 30), (2, 30), (3, 300)])
def test_rates_after_any_history_are_those_of_a_fresh_solution(seed, flows):
    rng, loop = random.Random(seed), Loop(random_network(8, 16, 20, seed))
    engine, topology = loop.engine, loop.topology
    pairs, reused = list(permutations(topology.uplink, 2)), 0
    for step in range(30):
        luck = rng.random()
        for pair in rng.sample(pairs, flows if not step else 3 * (luck < 0.3)):
            loop.start(*pair, rng.choice([math.inf, 5 * MBIT]))
        if 0.3 < luck < 0.4:
            del loop.offered[rng.choice(list(loop.offered))]
        elif 0.4 < luck < 0.5:
            arc = 2 * rng.randrange(16)
            loop.set_link(topology.tail[arc], topology.head[arc], up=not topology.up[arc])
        elif 0.5 < luck < 0.55:
            policy = Policy(maximum=rng.uniform(10, 500) * MBIT)
            engine.change_class(loop.now, TrafficClass("default", policy=policy))
        before = engine.allocation
        loop.run(1)
        engine.take_changes()
        reused += engine.allocation is before
        carried = [flow for flow in flows_of(engine) if flow.paths]
        routes = [topology.route(*flow.key[1:], flow.paths[0]) for flow in carried]
        assert all(map(topology.is_up, routes))
        wants = engine.flows.want[[flow.row for flow in carried]]
        fresh = fair_rates(engine.router.usable, routes, maximum=wants)
        assert [flow.rates[0] for flow in carried] == approx(fresh.tolist())
    assert 0 < reused < 30 or flows > 256
