"""`fairlane simulate`: flow-level simulation, at any speed and size, without root."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Optional

import typer

from fairlane import __version__
from fairlane.cli import batch
from fairlane.cli.network_options import takes_network
from fairlane.cli.output import JsonFlag, print_json, print_table, warn
from fairlane.model.network import Network
from fairlane.model.units import format_rate

if TYPE_CHECKING:
    from fairlane.simulation.sweep import Estimates, Result

Text = Optional[str]
Texts = Optional[list[str]]
Count = Optional[int]
Share = Optional[float]
Place = Optional[Path]

#: The table leaves out the measures that are seldom read; JSON and CSV have them all.
_UNTABLED = ("offered", "completion_median", "hops", "multipath", "backlog")


def _as(metavar: str, text: str, *names: str, **limits: Any) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, show_default=False, **limits)


_LOAD = "A share of what fills the busiest link, or a rate in all. Default: 0.5."
_SIZES = (
    "web-search, exponential:MEAN, pareto:MEAN, MIN..MAX, one size, or a file of sizes and "
    "cumulative shares. Default: 100kB..10MB."
)
_PATTERN = "uniform, client-server or matrix. Default: matrix if the network has demands."
_ROUTING = "shortest-dist[:EXPONENT], widest-shortest, shortest-widest, min-hop, ecmp."
_CALL = "A class of calls, such as 2M:0.4:60s. Repeat it for more."
_SPLIT = "connection, packet or none. Default: packet with --paths, else connection."


@takes_network
def simulate(
    network: Network,
    load: Annotated[Text, _as("LOAD,...", _LOAD)] = None,
    routing: Annotated[Text, _as("RULE,...", _ROUTING)] = None,
    paths: Annotated[Text, _as("N,...", "The most paths for one transfer.")] = None,
    admission: Annotated[Text, _as("POLICY,...", "lpr, llr, mlr, direct.")] = None,
    trunk_reservation: Annotated[Text, _as("SHARE,...", "Kept for direct calls.")] = None,
    link_state: Annotated[Text, _as("KIND,...", "exact (the default), histogram.")] = None,
    update: Annotated[Text, _as("TIME,...", "Between updates of link state. Default: 0.")] = None,
    sizes: Annotated[Text, _as("SIZES", _SIZES, "--sizes")] = None,
    pattern: Annotated[Text, _as("NAME", _PATTERN)] = None,
    servers: Annotated[Count, _as("N", "How many hosts are servers.", min=1)] = None,
    low_latency: Annotated[Share, _as("SHARE", "Of bytes, sent as short messages.")] = None,
    cutoff: Annotated[Text, _as("SIZE", "The largest short message. Default: 1MB.")] = None,
    steady: Annotated[
        bool, typer.Option("--steady", help="Carry short messages as a constant load: faster.")
    ] = False,
    call: Annotated[Texts, _as("RATE[:SHARE[:HOLDING]]", _CALL)] = None,
    classes: Annotated[
        Texts, _as("NAME[:SHARE]", "Give transfers this class's policy. Repeat it.", "--class")
    ] = None,
    split: Annotated[Text, _as("WAY", _SPLIT)] = None,
    streams: Annotated[Count, _as("N", "Connections in each transfer.", min=1, max=128)] = None,
    replay: Annotated[
        bool, typer.Option("--replay", help="Run the network's own flows, as lab does.")
    ] = False,
    routing_cost: Annotated[str, _as("TIME", "To choose a path.")] = "0",
    setup_cost: Annotated[str, _as("TIME", "To set a connection up, for each hop.")] = "0",
    teardown_cost: Annotated[str, _as("TIME", "To tear it down, for each hop.")] = "0",
    arrivals: Annotated[
        Count, _as("N", "Measured in each run. Default: 2000.", min=1, max=10**9)
    ] = None,
    warm_up: Annotated[Count, _as("N", "Arrivals before those.", min=0, max=10**9)] = None,
    seeds: Annotated[Count, _as("N", "Runs of each point. Default: 5.", min=1, max=10_000)] = None,
    seed: batch.Seed = 0,
    jobs: batch.Jobs = None,
    scheduler: batch.Scheduler = None,
    csv: Annotated[Place, _as("FILE", "Write the results as CSV.")] = None,
    flows_csv: Annotated[Place, _as("FILE", "Write every measured flow as CSV.")] = None,
    plots: Annotated[Place, _as("FOLDER", "Draw the results there.")] = None,
    json: JsonFlag = False,
) -> None:
    """Simulate random traffic, or the network's own flows, under one policy or many.

    The traffic is the file's workload, if it has one.
    Options that take a list run every combination.
    """
    from fairlane.simulation import export
    from fairlane.simulation.options import PolicyOptions, TrafficOptions, points
    from fairlane.simulation.plots import draw
    from fairlane.simulation.sweep import sweep

    traffic = TrafficOptions(
        replay=replay,
        load=load,
        sizes=sizes,
        pattern=pattern,
        servers=servers,
        low_latency=low_latency,
        cutoff=cutoff,
        steady=steady,
        call=tuple(call or ()),
        class_=tuple(classes or ()),
        split=split,
        streams=streams,
        arrivals=arrivals,
        warm_up=warm_up,
    )
    costs = routing_cost, setup_cost, teardown_cost
    policy = PolicyOptions(routing, paths, admission, trunk_reservation, link_state, update, *costs)
    wanted = points(network, traffic, policy, warn)
    batch.check_file(csv)
    batch.check_file(flows_csv)
    if plots:
        batch.make_folder(plots)

    chosen = range(seed, seed + (seeds or (1 if replay else 5)))
    with batch.workers(jobs, scheduler) as workers:
        results = sweep(wanted, chosen, workers, keep_flows=replay or flows_csv is not None)

    keys = export.varying(results) or ["admission" if call else "routing"]
    for result in results:
        if result.overloaded:
            which = ", ".join(f"{key} {result.labels[key]}" for key in keys)
            warn(f"{which}: flows arrive faster than they end, so times grow with --arrivals")
    if json:
        about = {"network": network.name, "version": __version__, "seeds": list(chosen)}
        print_json({**about, "results": [result.as_json() for result in results]})
    elif replay:
        _print_replay(results, keys)
    else:
        _print_results(network.name, results, keys)
    with batch.writing():
        if csv:
            export.write_summary(results, csv)
        if flows_csv:
            export.write_flows(results, flows_csv)
        if plots:
            for plot in export.plots(results):
                draw(plot, plots)


def _print_results(name: str, results: Sequence[Result], keys: list[str]) -> None:
    keys = [*(key for key in keys if key != "load"), "load"]
    runs = len(results[0].outcomes)
    title = f"{name}: " + (f"means of {runs} runs, with 95% intervals" if runs > 1 else "one run")
    _print_estimates(keys, [([r.labels[key] for key in keys], r.whole) for r in results], title)
    if any(len(result.kinds) > 1 for result in results):
        rows = [
            ([*(result.labels[key] for key in keys), kind], estimates)
            for result in results
            for kind, estimates in result.kinds.items()
        ]
        _print_estimates([*keys, "class"], rows, "By class")


def _print_estimates(keys: list[str], rows: list[tuple[list, Estimates]], title: str) -> None:
    from fairlane.simulation.metrics import METRICS

    columns = [key.replace("_", " ") for key in keys]
    cells = [list(labels) for labels, _ in rows]
    for name, metric in METRICS.items():
        means = [estimates[name].mean for _, estimates in rows if name in estimates]
        if means and name not in _UNTABLED:
            factor, unit = metric.display(max(means))
            columns.append(f"{metric.title} ({unit})>" if unit else f"{metric.title}>")
            for row, (_, estimates) in zip(cells, rows):
                row.append(estimates[name].times(factor) if name in estimates else "")
    print_table(columns, cells, title)


def _print_replay(results: Sequence[Result], keys: list[str]) -> None:
    for result in results:
        rows = [
            (
                flow["name"],
                f"{flow['src']} > {flow['dst']}",
                "yes" if flow["admitted"] else "no",
                f"{flow['start']:g}",
                "" if flow["elapsed"] is None else f"{flow['start'] + flow['elapsed']:g}",
                format_rate(flow["rate"]),
                "\n".join(" > ".join(switches) for switches in flow["paths"]),
            )
            for flow in result.outcomes[0].flows
        ]
        columns = ["flow", "hosts", "admitted", "start (s)>", "end (s)>", "mean rate>", "paths"]
        print_table(columns, rows, ", ".join(f"{key} {result.labels[key]}" for key in keys))
