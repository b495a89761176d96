"""The tutorial's commands as typed, in namespaces of their own, where port 8080 is free."""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest
from pytest import approx

from fairlane.lab.machine import search_path
from fairlane.lab.sandbox import OPENFLOW_PORT
from fairlane.model.units import parse_rate
from tests.live.harness import MBIT, wait_until
from tests.live.test_lab_own_mininet import make_tmp_private
from tests.manual import examples, save_tutorial_files

RATE = r"[\d.]+ [kM]?b/s"
#: The figures of a run vary: rates, deviations and fairness indices.
FIGURE = rf"{RATE}|[-+][\d.]+%|\d\.\d\d\d"


class Terminals:
    """The controller's, Mininet's and one for other commands. Errors count as output."""

    def __init__(self, net, folder):
        path = f"{Path(sys.executable).parent}{os.pathsep}{search_path()}"
        self._net, self.controller, self.prompt = net, None, None
        self._options = {
            "cwd": folder,
            "env": {
                "PATH": path,
                "HOME": str(folder),
                "MPLCONFIGDIR": matplotlib.get_cachedir(),
                "no_proxy": "*",
                "PYTHONUTF8": "1",
            },
            "stdin": subprocess.PIPE,
            "stdout": subprocess.PIPE,
            "stderr": subprocess.STDOUT,
            "encoding": "utf-8",
        }

    def enter(self, example):
        if example.command == "exit":
            output = self.prompt.communicate("exit\n", timeout=30)[0]
            self._stop_controller()
            return output
        if example.prompt == "mininet>":
            print(example.command, file=self.prompt.stdin, flush=True)
            return self._up_to_prompt()
        if example.command.startswith("fairlane run"):
            self._stop_controller()
            self.controller = self._start(example.command, stdout=None, stderr=None)
            wait_until(lambda: self._net.sandbox.listens(OPENFLOW_PORT), 30)
            return ""
        if example.command.startswith("mn "):
            module = self._net.sandbox.order("find_datapath") == "kernel"
            addition = "" if module else " --switch ovs,datapath=user"
            self.prompt = self._start(f"/usr/bin/{example.command}{addition}")
            return self._up_to_prompt()
        return self._start(example.command).communicate(timeout=120)[0]

    def _start(self, command, **options):
        return self._net.spawn(["sh", "-c", f"exec {command}"], **{**self._options, **options})

    def _stop_controller(self):
        if self.controller is not None:
            self.controller.send_signal(signal.SIGINT)
            assert self.controller.wait(30) == 0

    def _up_to_prompt(self):
        output = ""
        while not output.endswith("mininet> "):
            character = self.prompt.stdout.read(1)
            assert character, f"the prompt has closed:\n{output}"
            output += character
        return output


def shows(output, example):
    """Whether each of the example's lines is in the output, whatever its figures."""

    def words(line):
        return re.sub(FIGURE, "N", line).replace("─", "").replace("...", "").split()

    printed = [[], *map(words, output.splitlines())]
    return all(words(line) in printed for line in example.output.splitlines())


def rates_of(text, flow):
    rows = re.findall(rf"(?m)^{flow} .*", text)
    return [[parse_rate(rate) for rate in re.findall(RATE, row)] for row in rows]


def test_the_tutorial_works_as_written(lab, tmp_path):
    if not Path("/usr/bin/mn").exists():
        pytest.skip("this Mininet is not a system package")
    save_tutorial_files(tmp_path)
    net = lab("dumbbell", controller=False, build=False)
    net.sandbox.order("start_open_vswitch")
    make_tmp_private(net, tmp_path, matplotlib.get_cachedir())
    terminals = Terminals(net, tmp_path)
    outputs = {}

    def status_is_as_shown(example):
        output = terminals.enter(example)
        print(output)
        return shows(output, example) and all(
            rates_of(output, flow)[0] == approx(rates_of(example.output, flow)[0], rel=0.1)
            for flow in re.findall(r"(?m)^(\S+) .* > ", example.output)
        )

    for example in examples("tutorial.md"):
        print(example.prompt, example.command)
        if example.command == "fairlane status":
            wait_until(lambda example=example: status_is_as_shown(example), 20)
        else:
            output = outputs[example.command] = terminals.enter(example)
            print(output)
            assert shows(output, example)
    assert terminals.prompt.returncode == 0

    def output_of(part):
        return next(output for command, output in outputs.items() if part in command)

    planned, _, measured = rates_of(output_of("fairlane lab"), "backup")[0]
    assert measured == approx(planned, rel=0.05)
    assert "Open vSwitch" in (tmp_path / "office.html").read_text(encoding="utf-8")
    reserved = re.search(r"([\d.]+) Mbits/sec .* receiver", output_of("h3 iperf3 -c"))
    assert float(reserved[1]) * MBIT > 10 * MBIT
