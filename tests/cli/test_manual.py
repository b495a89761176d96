"""The manual against the commands. tests/live/test_tutorial.py runs the examples that need root."""

import re
import shlex

import pytest

from fairlane.cli.main import COMMANDS
from tests.manual import DOCS, blocks, examples

OFFLINE = [
    example
    for page in ("tutorial.md", "commands.md")
    for example in examples(page)
    if re.match(r"fairlane (check|plan|explain) ", example.command)
]


@pytest.mark.parametrize("example", OFFLINE, ids=lambda example: example.command)
def test_an_example_prints_what_the_manual_shows(command, example, tmp_path, monkeypatch):
    (tmp_path / "office.yaml").write_text(blocks("tutorial.md", "yaml")[0])
    monkeypatch.chdir(tmp_path)
    code, output, _ = command(*shlex.split(example.command)[1:])
    assert (code, output.strip()) == (0, example.output.strip())


def test_a_wider_way_round_parts_the_tutorials_flows(result_of, network):
    wider = network(blocks("tutorial.md", "yaml")[0].replace("6M", "30M"))
    backup, flood = (flow["paths"][0]["switches"] for flow in result_of("plan", wider)["flows"])
    assert backup != flood


@pytest.mark.parametrize("name", COMMANDS)
def test_the_manual_names_every_command_and_option(command, name):
    assert f"`{name}`" in (DOCS / "commands.md").read_text(encoding="utf-8")
    manual = "".join(page.read_text(encoding="utf-8") for page in DOCS.glob("*.md"))
    options = re.findall(r"(?m)^  (?:-\w, )?(--[\w-]+)", command(name, "--help")[1])
    assert options
    assert [option for option in options if option not in manual] == []
