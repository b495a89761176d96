"""The manual against the commands. tests/live/test_tutorial.py runs the examples that need root."""

import re
import shlex

import pytest

from fairlane.cli.main import COMMANDS
from tests.manual import DOCS, examples, save_tutorial_files

OFFLINE = [
    example
    for page in ("tutorial.md", "commands.md")
    for example in examples(page)
    if re.match(r"fairlane (check|plan|explain) ", example.command)
]


@pytest.mark.parametrize("example", OFFLINE, ids=lambda example: example.command)
def test_an_example_prints_what_the_manual_shows(command, example, tmp_path, monkeypatch):
    save_tutorial_files(tmp_path)
    monkeypatch.chdir(tmp_path)
    code, output, _ = command(*shlex.split(example.command)[1:])
    assert (code, output.strip()) == (0, example.output.strip())


def test_a_wider_way_round_parts_the_tutorials_flows(result_of, tmp_path):
    save_tutorial_files(tmp_path)
    topo = tmp_path / "office.py"
    topo.write_text(topo.read_text().replace("bw=6", "bw=30"))
    flows = result_of("plan", tmp_path / "office.yaml", "--custom", topo)["flows"]
    backup, flood = (flow["paths"][0]["switches"] for flow in flows)
    assert backup != flood


@pytest.mark.parametrize("name", COMMANDS)
def test_the_manual_names_every_command_and_option(command, name):
    assert f"`{name}`" in (DOCS / "commands.md").read_text(encoding="utf-8")
    manual = "".join(page.read_text(encoding="utf-8") for page in DOCS.glob("*.md"))
    options = re.findall(r"(?m)^  (?:-\w, )?(--[\w-]+)", command(name, "--help")[1])
    assert options
    assert [option for option in options if option not in manual] == []
