"""The examples in docs/algorithms.md, run as they are printed."""

import doctest
import json
import re
import shlex
from pathlib import Path

import pytest

from fairlane.cli.main import main

PAGE = Path(__file__).parents[1] / "docs" / "algorithms.md"
SECTION = PAGE.read_text(encoding="utf-8").partition("## Your own rule")[2]
DETOUR = """
links:
  - {between: [s1, s4], capacity: %s}
  - {between: [s1, s2], capacity: 40M}
  - {between: [s2, s3], capacity: 40M}
  - {between: [s3, s4], capacity: 40M}
hosts: {h1: s1, h2: s4}
flows: [{name: a, from: h1, to: h2}]
"""


def example(language):
    return re.search(f"```{language}\n(.*?)```", SECTION, re.S)[1]


@pytest.fixture
def fairlane(capsys, tmp_path, monkeypatch):
    """Runs a command with the page's rule in the current folder."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([*map(str, arguments), "--json"])
        assert stop.value.code == 0
        return json.loads(capsys.readouterr().out)

    (tmp_path / "mine.py").write_text(example("python"))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("FAIRLANE_RULE_PATH", "")
    return run


def test_the_library_examples_print_what_the_page_shows():
    outcome = doctest.testfile(str(PAGE), module_relative=False, encoding="utf-8")
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize(
    ("direct", "rule", "hops"),
    [("5M", "shortest-dist", 3), ("5M", "mine:toll", 1), ("2M", "mine:toll", 3)],
)
def test_the_added_rule_routes_both_plan_and_simulator(fairlane, tmp_path, direct, rule, hops):
    network = tmp_path / "detour.yaml"
    network.write_text(DETOUR % direct)
    (planned,) = fairlane("plan", network, "--set", f"routing={rule}")["flows"]
    (replay,) = fairlane("simulate", network, "--replay", "--routing", rule)["results"]
    assert replay["flows"][0]["paths"] == [planned["paths"][0]["switches"]]
    assert replay["hops"]["mean"] == hops


def test_the_commands_for_the_added_rule_work(fairlane):
    plan, sweep, calls = (fairlane(*shlex.split(line)[1:]) for line in example("sh").splitlines())
    assert len(plan["flows"][0]["paths"]) == 2
    assert [result["routing"] for result in sweep["results"]] == ["mine:toll", "shortest-dist"]
    assert all(flow["admitted"] for flow in calls["flows"])
