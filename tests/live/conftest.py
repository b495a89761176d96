"""Live tests send real traffic through a private Open vSwitch. See harness.py."""

from __future__ import annotations

import os
import textwrap
from pathlib import Path

import pytest

from fairlane.lab import machine
from tests.live.harness import LiveNetwork

_NETWORKS = pytest.StashKey[list]()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if Path(__file__).parent in item.path.parents:
            item.add_marker(pytest.mark.live)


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
