"""`fairlane splitter`: the per-packet data path, for a switch that the controller cannot equip."""

from __future__ import annotations

from typing import Annotated, Optional

import typer


def splitter(
    interface: Annotated[
        str, typer.Argument(help="The interface that leads to the switch's service port.")
    ],
    bridge: Annotated[
        Optional[str],
        typer.Option(help="Create the interface, and add it to this local Open vSwitch bridge."),
    ] = None,
    background: Annotated[
        bool, typer.Option("--background", help="Return once the port works.")
    ] = False,
) -> None:
    """Split, resequence and mark packets on a switch's service port.

    The controller configures it through that port, so it takes no settings. It needs root.
    """
    from fairlane.splitter.process import run_splitter

    run_splitter(interface, bridge, background)
