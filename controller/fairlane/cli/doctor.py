"""`fairlane doctor`."""

from __future__ import annotations

from dataclasses import asdict
from typing import Annotated, Optional

import typer

from fairlane.cli.api_options import DEFAULT_API, ApiOption, TokenOption
from fairlane.cli.output import JsonFlag, print_json, printable
from fairlane.runtime.settings import DEFAULT_LISTEN, address


def doctor(
    network: Annotated[
        Optional[str], typer.Argument(metavar="NETWORK", help="A network to check as well.")
    ] = None,
    listen: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Where switches will call the controller.")
    ] = DEFAULT_LISTEN,
    api: ApiOption = DEFAULT_API,
    token: TokenOption = None,
    json: JsonFlag = False,
) -> None:
    """Find why a set-up will not work, and say how to mend it. Exits with 1 on a problem."""
    from fairlane.lab.doctor.running import check_controller
    from fairlane.lab.doctor.switches import check_switches
    from fairlane.lab.doctor.system import check_system

    openflow, http = address(listen, "--listen"), address(api, "--api")
    findings = [
        *check_system(),
        *check_controller(openflow, http, token),
        *check_switches(openflow[1]),
    ]
    if network is not None:
        from fairlane.lab.doctor.network import check_network

        findings += check_network(network)
    healthy = all(finding.status != "problem" for finding in findings)
    if json:
        print_json({"ok": healthy, "findings": list(map(asdict, findings))})
    else:
        for finding in findings:
            print(printable(f"{finding.status:8} {finding.check}: {finding.detail}"))
            if finding.fix:
                print(printable(f"{'':8} mend: {finding.fix}"))
    raise typer.Exit(0 if healthy else 1)
