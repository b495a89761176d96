"""The same application runs under osken-manager and under Ryu's own ryu-manager."""

import sys
from pathlib import Path

import pytest

from tests.live.harness import MBIT, wait_for_rates

#: scripts/test makes this environment wherever it finds Python 3.9.
RYU = Path(__file__).parents[2] / ".venv-ryu/bin"
NETWORK = """
links: [{between: [s1, s2], capacity: 30M}]
hosts: {h1: s1, h2: s1, h3: s2}
classes: [{name: gold, match: {src: h2}, weight: 2}]
"""


@pytest.mark.parametrize("name", ["osken-manager", "ryu-manager"])
def test_shares_hold_under(lab, name):
    found = [p / name for p in (Path(sys.executable).parent, RYU) if (p / name).exists()]
    if not found and not RYU.exists():
        pytest.skip("no Python 3.9 was found")
    net = lab(NETWORK, manager=str(found[0]))
    flood, gold = net.udp("h1", "h3", 40 * MBIT), net.tcp("h2", "h3", congestion="cubic")
    wait_for_rates({flood: 10 * MBIT, gold: 20 * MBIT}, within=5)
    assert "Traceback" not in net.controller.log()
