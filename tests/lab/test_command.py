"""What `fairlane lab` says before it starts anything."""

import ast
import json
import runpy
from pathlib import Path

import pytest


def test_missing_root_is_one_line_that_says_what_to_do(fairlane, monkeypatch):
    monkeypatch.setattr("fairlane.lab.machine.find", lambda program: f"/bin/{program}")
    monkeypatch.setattr("os.geteuid", lambda: 1000)
    status, output, errors = fairlane("demo")
    assert (status, output, errors.count("\n")) == (1, "", 1)
    assert "sudo" in errors


def test_a_missing_program_is_one_line_that_names_its_package(fairlane, monkeypatch):
    monkeypatch.setattr("fairlane.lab.machine.find", lambda name: None if name == "tc" else name)
    status, _, errors = fairlane("lab", "dumbbell")
    assert (status, errors) == (
        1,
        "fairlane: the lab needs tc; run: sudo apt-get install iproute2\n",
    )


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--policy", "fastest"], "not a policy"),
        (["--policy", "x:paths=many"], "--policy"),
        (["--policy", "ecmp:paths=2"], "two different policies"),
        (["--cli", "--compare"], "--cli opens one run"),
        (["--duration", "soon"], "--duration"),
        (["--traffic", "none"], "no flows"),
        (["--report", "."], "is a folder"),
        (["--csv", "no/such/folder.csv"], "cannot be written"),
        (["--csv", "same", "--report", "./same"], "of their own"),
    ],
)
def test_bad_options_are_refused_before_the_run(fairlane, arguments, cause):
    status, _, errors = fairlane("lab", "dumbbell", *arguments)
    assert status == 2
    assert cause in errors


def test_the_file_for_mn_and_its_wiring_need_no_root(fairlane, monkeypatch):
    monkeypatch.setattr("os.geteuid", lambda: 1000)
    assert "topos" in Path(fairlane("lab", "--mn-file")[1].strip()).read_text()
    assert len(json.loads(fairlane("lab", "fat-tree:4", "--wiring")[1])["cables"]) == 48


def test_the_file_for_mn_tells_an_old_mn_what_it_needs(fairlane, monkeypatch):
    file = Path(fairlane("lab", "--mn-file")[1].strip())
    assert runpy.run_path(str(file))["topos"].keys() == {"fairlane"}
    # Python 2 has no f-strings and no annotations, and takes source for ASCII.
    for node in ast.walk(ast.parse(file.read_text("ascii"), feature_version=(3, 4))):
        assert not isinstance(node, ast.JoinedStr)
        assert not (getattr(node, "annotation", None) or getattr(node, "returns", None))
    monkeypatch.setattr("mininet.net.VERSION", "2.2.2")
    with pytest.raises(SystemExit, match=r"is Mininet 2\.2\.2 .* needs Mininet 2\.3"):
        runpy.run_path(str(file))


@pytest.mark.parametrize("command", ["plan", "lab", "simulate"])
def test_policy_alone_is_valid_but_not_enough_for_commands_that_need_links(
    fairlane, tmp_path, command
):
    (tmp_path / "policy.yaml").write_text("classes: [{name: a, match: {src: h1}, weight: 2}]")
    assert fairlane("check", tmp_path / "policy.yaml")[0] == 0
    status, _, errors = fairlane(command, tmp_path / "policy.yaml")
    assert status == 2 and f"`{command}` also needs 'links'" in errors
