"""Events and changes by hand in `fairlane lab`, and the manual's page on a rule of one's own."""

import csv
import json
import shlex
import subprocess
import sys

from pytest import approx

from fairlane.web.client import Client
from tests.live.harness import MBIT
from tests.live.test_lab_command import fairlane_lab, result_of  # noqa: F401
from tests.manual import blocks, examples

EVENTS = """
links: [{between: [s1, s2], capacity: 10M}]
hosts: {h1: s1, h2: s1, h3: s1, h4: s2}
tenants: [{name: pair, hosts: [h1, h2]}]
flows:
  - {name: a, from: h1, to: h4, protocol: udp, rate: 20M, duration: 16s}
  - {name: b, from: h2, to: h4, protocol: udp, rate: 20M, duration: 16s}
  - {name: c, from: h3, to: h4, protocol: udp, rate: 20M, duration: 16s}
events:
  - {at: 5s, link: [s1, s2], capacity: 16M, delay: 10ms}
  - {at: 5s, flow: a, weight: 3}
"""


def test_events_and_changes_by_hand_each_begin_a_phase(fairlane_lab):  # noqa: F811
    process = fairlane_lab(EVENTS)
    api = Client(next(line for line in process.stderr if line.startswith("Dashboard")).split()[1])
    next(line for line in process.stderr if line.startswith("10 of 16 s"))
    api.reserve("h2", "h4", "6M", id="mine")
    result = result_of(process)
    assert [event["by_hand"] for event in result["events"]] == [False, False, True]
    assert [phase["start"] for phase in result["phases"]] == approx([0, 5, 10], abs=1)
    rates = [[flow["measured"] / MBIT for flow in phase["flows"]] for phase in result["phases"]]
    assert rates[:2] == [approx([2.5, 2.5, 5], rel=0.1), approx([6, 2, 8], rel=0.1)]
    assert rates[2][1] > 6
    for phase in result["phases"]:
        for flow in phase["flows"]:
            assert flow["measured"] == approx(flow["planned"], rel=0.1)
        [link] = (each for each in phase["links"] if each["name"] == "s1->s2")
        assert link["load"] == approx(1, abs=0.05)
    assert all(event["recovery"] is not None for event in result["events"])
    assert all(pair["idle"]["p50"] < 0.02 < pair["loaded"]["p90"] for pair in result["latency"])


def test_a_rule_goes_from_the_manuals_page_to_measured_results(tmp_path):
    (tmp_path / "mine.py").write_text(blocks("own-rule.md", "python")[0])
    (tmp_path / "ways.yaml").write_text(blocks("own-rule.md", "yaml")[0])
    [example] = (each for each in examples("own-rule.md") if "lab ways.yaml" in each.command)
    command = [sys.executable, "-m", *shlex.split(example.command), "--repeat=1", "--api-port=0"]
    subprocess.run(command, cwd=tmp_path, check=True, timeout=100)
    with (tmp_path / "results/summary.csv").open() as file:
        rows = csv.DictReader(file)
        means = {(r["source"], r["policy"], r["measure"]): float(r["mean"]) for r in rows}
    expected = {"mine:one_more_hop": (26, 34), "shortest-dist": (46, 34), "ecmp": (12, 14)}
    for source in ("simulator", "lab"):
        for policy, totals in expected.items():
            found = [means[source, policy, f"throughput@{at}"] / MBIT for at in (0, 4)]
            assert found == approx(totals, rel=0.1), (source, policy)
    assert "link west - east down" in (tmp_path / "results/throughput.svg").read_text()
    assert json.loads((tmp_path / "results/results.json").read_text())["provenance"]["rules"]
