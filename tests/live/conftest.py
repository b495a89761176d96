"""Live tests send real traffic through a private Open vSwitch. See harness.py."""

from __future__ import annotations

import os
import textwrap
from pathlib import Path

import pytest

from fairlane.lab import machine
from tests.live.harness import LiveNetwork

_NETWORKS = pytest.StashKey[list]()
_DISTURBED = 0.03


class Unlucky(AssertionError):
    """A failure that TCP's chance or a busy hypervisor may explain."""


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if Path(__file__).parent in item.path.parents:
            item.add_marker(pytest.mark.live)
            item.add_marker(pytest.mark.flaky(reruns=2, only_rerun=[Unlucky.__name__]))


def _ticks():
    """Processor time that the hypervisor withheld from this machine, and all processor time."""
    ticks = list(map(int, Path("/proc/stat").read_text().split()[1:9]))
    return ticks[7], sum(ticks)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """A failed test gets a second run, and a third only if the machine was paused meanwhile.

    One that counts its own attempts (`every_time`) is repeated only after such pauses.
    """
    before = _ticks()
    try:
        return (yield)
    except Exception as error:
        stolen, total = (now - then for now, then in zip(_ticks(), before))
        share = stolen / max(1, total)
        first = item.execution_count == 1 and not item.get_closest_marker("every_time")
        if first or share > _DISTURBED:
            raise Unlucky(f"the machine was paused {share:.0%} of the time; {error}") from error
        raise


def pytest_terminal_summary(terminalreporter):
    for report in terminalreporter.stats.get("rerun", []):
        terminalreporter.write_sep("_", f"why {report.head_line} was repeated")
        terminalreporter.write_line(report.longreprtext[-3000:])
        for title, text in report.sections:
            terminalreporter.write_line(f"{title}:\n{text[-3000:]}")


def pytest_runtest_setup(item):
    reason = machine.obstacle()
    for program in ("ping", "tcpdump"):
        if not reason and machine.find(program) is None:
            reason = f"live tests need {program}"
    if reason and (os.environ.get("FAIRLANE_REQUIRE_LIVE") == "1" or os.environ.get("CI")):
        pytest.fail(reason, pytrace=False)
    if reason:
        pytest.skip(reason)


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item):
    report = (yield).get_result()
    if report.failed:
        for network in item.stash.get(_NETWORKS, []):
            report.sections += network.evidence()


@pytest.fixture
def lab(request, tmp_path):
    """Starts a network from YAML text, a name such as `fat-tree:4`, or a Network.

    `controller=False` starts none, `ready=False` does not wait for it, and `build=False` leaves
    the namespaces empty. Other keywords are those of `LiveNetwork.start_controller`.
    """
    from fairlane.formats import load_network

    networks = request.node.stash.setdefault(_NETWORKS, [])

    def start(network, *, controller=True, ready=True, build=True, **how):
        if isinstance(network, str) and ("\n" in network or ": " in network):
            file = tmp_path / "network.yaml"
            file.write_text(textwrap.dedent(network), encoding="utf-8")
            network = str(file)
        live = LiveNetwork(load_network(network) if isinstance(network, str) else network)
        networks.append(live)
        live.write_network(live.network)
        if controller:
            live.controller.start(**how)
        if not build:
            return live
        live.build()
        live.connect()
        if controller and ready:
            live.wait_ready()
        return live

    yield start
    while networks:
        networks.pop().close()
