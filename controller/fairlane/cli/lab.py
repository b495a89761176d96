"""`fairlane lab` and `fairlane demo`."""

from __future__ import annotations

import enum
import shlex
import signal
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Optional

import typer

from fairlane.cli.network_options import takes_network
from fairlane.cli.output import JsonFlag, print_json, print_table, warn
from fairlane.model.errors import FairlaneError, InputError
from fairlane.model.network import Network

if TYPE_CHECKING:
    from fairlane.lab.experiment import Experiment, Settings

_INTERRUPTED = "interrupted"
_DEMO_DELAY = 0.02


class Datapath(str, enum.Enum):
    auto = "auto"
    kernel = "kernel"
    user = "user"


def _print_mn_file(wanted: bool) -> None:
    if wanted:
        from fairlane import topologies

        print(Path(topologies.__file__).with_name("mn_entry.py"))
        raise typer.Exit


_Report = Annotated[
    Optional[Path], typer.Option(metavar="FILE.html", help="Write one self-contained page.")
]
_Csv = Annotated[Optional[Path], typer.Option(metavar="FILE", help="Write the raw series.")]


def demo(report: _Report = None, csv: _Csv = None, json: JsonFlag = False) -> None:
    """Show weights 1:2:3 and a quick ping on a full link, in under a minute. Needs root."""
    from fairlane.formats import load_network
    from fairlane.lab.experiment import Settings

    network = load_network("dumbbell")
    links = tuple(replace(link, delay=_DEMO_DELAY) for link in network.links)
    _conduct(replace(network, links=links), Settings(), json, report=report, csv=csv)


@takes_network
def lab(
    network: Network,
    duration: Annotated[
        Optional[str], typer.Option(metavar="TIME", help="End the run then, whatever still sends.")
    ] = None,
    settle: Annotated[
        str, typer.Option(metavar="TIME", help="Leave out this much of each phase, at most half.")
    ] = "5s",
    cli: Annotated[
        bool, typer.Option("--cli", help="Open Mininet's prompt on the running network.")
    ] = False,
    compare: Annotated[
        bool, typer.Option("--compare", help="Also run shortest-path, ECMP and no enforcement.")
    ] = False,
    policy: Annotated[
        Optional[list[str]],
        typer.Option(
            metavar="NAME",
            help="One more policy to compare: a routing or admission rule, single-path, "
            "or NAME:KEY=VALUE,... May be repeated.",
        ),
    ] = None,
    repeat: Annotated[
        Optional[int],
        typer.Option(min=1, max=1000, metavar="N", help="Runs of each policy: 1, or 3 to compare."),
    ] = None,
    report: _Report = None,
    csv: _Csv = None,
    log: Annotated[
        Optional[Path], typer.Option(metavar="FILE", help="Write the controller's log.")
    ] = None,
    api_port: Annotated[
        int,
        typer.Option(min=0, max=65535, metavar="PORT", help="The dashboard's port, if it is free."),
    ] = 8080,
    datapath: Annotated[Datapath, typer.Option(help="Open vSwitch's datapath.")] = Datapath.auto,
    wiring: Annotated[
        bool, typer.Option("--wiring", help="Only print nodes, addresses and ports, as JSON.")
    ] = False,
    mn_file: Annotated[
        bool,
        typer.Option(
            "--mn-file",
            is_eager=True,
            callback=_print_mn_file,
            help="Only print the path of the file for `mn --custom`.",
        ),
    ] = False,
    json: JsonFlag = False,
    transfers_csv: Annotated[
        Optional[Path], typer.Option(metavar="FILE", help="Write each of the workload's transfers.")
    ] = None,
) -> None:
    """Run a network's flows and workload on real switches, and measure them. Needs root."""
    network.require_links("lab")
    if wiring:
        from fairlane.lab.wiring import wire

        print_json(wire(network))
        return

    from fairlane.lab.experiment import Settings
    from fairlane.lab.policies import AS_GIVEN, contenders

    if transfers_csv and not network.workload:
        raise InputError(f"{network.name} has no workload", "--transfers-csv")
    compare = compare or bool(policy)
    repeat = repeat or (3 if compare else 1)
    if cli and (compare or repeat > 1):
        raise InputError("--cli opens one run; leave out --compare, --policy and --repeat")
    settings = Settings(
        contenders=contenders(network, policy or ()) if compare else [AS_GIVEN],
        repeats=repeat,
        duration=None if duration is None else _seconds(duration, "--duration", least=1),
        settle=_seconds(settle, "--settle", least=0),
        datapath=datapath.value,
        api_port=api_port,
        prompt=cli,
    )
    _conduct(network, settings, json, report=report, csv=csv, log=log, transfers=transfers_csv)


def _seconds(text: str, option: str, least: float) -> float:
    from fairlane.model.units import parse_duration

    try:
        seconds = parse_duration(text)
    except InputError as error:
        raise InputError(error.cause, option) from None
    if seconds < least:
        raise InputError(f"must be at least {least:g} s", option)
    return seconds


def _conduct(network: Network, settings: Settings, json: bool, **wanted: Path | None) -> None:
    """Perform the experiment, then hand over whatever it measured, even if it ended early."""
    from fairlane.cli.lab_progress import LabProgress
    from fairlane.lab.experiment import Experiment
    from fairlane.lab.report.files import check_writable

    files = {kind: path for kind, path in wanted.items() if path is not None}
    if len({path.resolve() for path in files.values()}) < len(files):
        raise InputError("--report, --csv, --transfers-csv and --log each need a file of their own")
    for path in files.values():
        check_writable(path)
    experiment = Experiment(network, settings)
    error = None
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        experiment.perform(LabProgress())
    except KeyboardInterrupt:
        error = _INTERRUPTED
    except FairlaneError as failure:
        error = str(failure)
    finally:
        signal.signal(signal.SIGTERM, previous)
    # Files come first, because printing can end in a closed pipe.
    problems = _save(experiment, files, error)
    if any(run.measured or run.complete for run in experiment.runs):
        _show(experiment, json, error)
    if error == _INTERRUPTED:
        print(f"fairlane: {'; '.join([error, *problems])}", file=sys.stderr)
        raise typer.Exit(130)
    if error or problems:
        raise FairlaneError("; ".join(filter(None, [error, *problems])))


def _show(experiment: Experiment, json: bool, error: str | None) -> None:
    from fairlane.lab.report import data, tables

    runs = experiment.runs
    if json:
        print_json(data.as_json(experiment, error))
    elif runs[0].measured:
        for table in tables.run_tables(runs[0]):
            print_table(*table)
        print(tables.verdict(runs[0]))
        if len(runs) > 1:
            print()
            print_table(*tables.comparison_table(experiment))
    for run in runs:
        for warning in run.warnings:
            warn(f"{run.policy}, run {run.repeat}: {warning}" if len(runs) > 1 else warning)


def _save(experiment: Experiment, files: dict[str, Path], error: str | None) -> list[str]:
    """Write each file that has something to hold. Returns what went wrong."""
    from fairlane.lab.report import data
    from fairlane.lab.report.files import save

    def page() -> str:
        from fairlane.lab.report.page import as_html

        return as_html(experiment, shlex.join(["fairlane", *sys.argv[1:]]), error)

    runs = experiment.runs
    measured = any(run.measured for run in runs)
    contents = {
        "log": lambda: "".join(run.log for run in runs),
        "csv": lambda: data.as_csv(experiment),
        "transfers": lambda: data.transfers_as_csv(experiment),
        "report": page,
    }
    problems = []
    for kind, content in contents.items():
        if kind in files and (measured or (kind == "log" and runs)):
            try:
                save(files[kind], content())
                print(f"Wrote {files[kind]}", file=sys.stderr)
            except FairlaneError as failure:
                problems.append(str(failure))
        elif kind in files and not error:
            problems.append(f"nothing was measured, so {files[kind]} was not written")
    return problems
