"""`--topo`, `--custom` and `--link`, on the commands that take a network."""

import pytest
from pytest import approx

from fairlane.runtime import launch

SCRIPT = """
from mininet.topo import Topo

class Two(Topo):
    def build(self):
        a, b = self.addSwitch('s1'), self.addSwitch('s2')
        self.addLink(a, b, bw=10)
        self.addLink(self.addHost('h1'), a)
        self.addLink(self.addHost('h2'), b)

topos = {'two': Two}
"""


@pytest.fixture
def script(tmp_path):
    (tmp_path / "two.py").write_text(SCRIPT)
    return tmp_path / "two.py"


def test_plan_and_explain_need_no_network_beside_a_topo(result_of, script):
    options = ("--custom", script, "--topo", "two")
    assert [flow["rate"] for flow in result_of("plan", *options)["flows"]] == approx(
        [9.9e6 / (1 + 66 / 3028)] * 2, rel=1e-3
    )
    assert result_of("explain", "f1", *options)["link"]["capacity"] == 10e6
    assert result_of("check", "--topo", "tree,2,3", "--link", "tc,bw=3")["max_capacity"] == 3e6


@pytest.mark.parametrize("arguments", [["plan"], ["run", "--link", "tc,bw=10"]])
def test_a_missing_network_is_bad_input(command, arguments):
    code, _, errors = command(*arguments)
    assert (code, "give a NETWORK" in errors) == (2, True)


def test_run_reads_an_edited_script_anew(command, script, monkeypatch):
    started = []
    monkeypatch.setattr(launch, "launch", lambda settings, *_: started.append(settings))
    command("run", "--custom", script)
    assert started[0].network().links[0].capacity == 10e6
    script.write_text(SCRIPT.replace("bw=10", "bw=20"))
    assert started[0].network().links[0].capacity == 20e6
