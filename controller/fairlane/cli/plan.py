"""`fairlane plan`."""

from __future__ import annotations

from dataclasses import asdict
from typing import TYPE_CHECKING

from fairlane.cli.network_options import takes_network
from fairlane.cli.output import JsonFlag, print_json, print_table, printable, route, warn
from fairlane.model.network import Network
from fairlane.model.units import format_rate

if TYPE_CHECKING:
    from fairlane.views.plan import Phase
    from fairlane.views.records import FlowRecord


@takes_network
def plan(network: Network, as_json: JsonFlag = False) -> None:
    """Show admission, paths and rates, offline and without root."""
    from fairlane.views.plan import plan as make_plan

    network.require_links("plan")
    result = make_plan(network)
    if not network.flows:
        warn(f"{network.name} has no flows; list some under `flows:`, or make some with --traffic")
    if as_json:
        print_json({"network": network.name, **asdict(result)})
        return
    for phase in result.phases:
        columns = ["flow", "hosts", "weight>", "path", "bottleneck", "rate>"]
        title = _title(phase) if len(result.phases) > 1 else ""
        print_table(columns, map(_row, phase.flows), title)
    for flow in result.flows:
        if flow["refusal"]:
            print(
                printable(f"{flow['name']} is refused: {flow['refusal']['message']}."), end="\n\n"
            )
    if result.blocking:
        rows = [
            (row["class"], row["requests"], row["refused"], f"{row['blocking']:.0%}")
            for row in result.blocking
        ]
        print_table(["class", "requests>", "refused>", "blocking>"], rows, "Admission")


def _title(phase: Phase) -> str:
    until = "on" if phase.end is None else f"to {phase.end:g} s"
    return f"From {phase.start:g} s {until}"


def _row(flow: FlowRecord) -> list[str]:
    paths = [route(path["switches"]) for path in flow["paths"]]
    if len(paths) > 1:
        paths = [f"{text} ({format_rate(p['rate'])})" for text, p in zip(paths, flow["paths"])]
    rate = format_rate(flow["rate"])
    if flow["reserved"]:
        rate += f" ({format_rate(flow['reserved'])} reserved)" if flow["admitted"] else " (refused)"
    bottleneck = flow["bottleneck"] or (flow["refusal"] and flow["refusal"]["link"]) or "-"
    hosts = f"{flow['src']} -> {flow['dst']}"
    path = "\n".join(paths) or "-"
    return [flow["name"], hosts, f"{flow['weight']:g}", path, bottleneck, rate]
