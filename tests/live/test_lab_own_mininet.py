"""The user's own `mn`, and what `fairlane doctor` makes of running switches."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from pytest import approx

import fairlane
from fairlane.lab.controller import NETWORK_FILE
from fairlane.lab.sandbox import SCRATCH
from tests.live.harness import MBIT, wait_until

NETWORK = """
links: [{between: [New York, Los Angeles], capacity: 10M}]
hosts: {h1: New York, h2: {switch: Los Angeles, capacity: 20M}}
classes: [{name: capped, match: {dst_port: 5201}, max: 6M}]
"""
FAIRLANE = Path(sys.executable).with_name("fairlane")


def make_tmp_private(net, *more):
    """After an exception, `mn` deletes files in /tmp. Only our code and `more` stay visible."""
    net.run("mkdir /run/tmp && mount -t tmpfs tmpfs /run/tmp")
    needed = [Path(sys.prefix), Path(sys.base_prefix), Path(fairlane.__file__), Path(__file__)]
    names = {path.parts[2] for path in needed if path.parts[1] == "tmp"}
    names |= {str(path)[5:] for path in more if str(path).startswith("/tmp/")}
    for name in names:
        net.run(["mkdir", "-p", f"/run/tmp/{name}"])
        net.run(["mount", "--rbind", f"/tmp/{name}", f"/run/tmp/{name}"])
    net.run("mount --rbind /run/tmp /tmp")


def test_debians_mn_builds_a_network_file_that_the_controller_then_runs(lab):
    if not Path("/usr/bin/mn").exists():
        pytest.skip("this Mininet is not a system package")
    net = lab(NETWORK, controller=False, build=False)
    net.rewrite(NETWORK)
    net.controller.start()
    net.sandbox.order("start_open_vswitch")
    make_tmp_private(net)
    net.controller.wait_listening()
    custom = net.run([FAIRLANE, "lab", "--mn-file"]).strip()
    mn = net.spawn(
        [
            "/usr/bin/mn",
            "--custom",
            custom,
            f"--topo=fairlane,{NETWORK_FILE}",
            "--controller=remote",
        ],
        env={"HOME": SCRATCH, "FAIRLANE_COMMAND": str(FAIRLANE)},
        cwd=SCRATCH,
        stdin=subprocess.PIPE,
        text=True,
    )
    net.wait_ready()
    mn.communicate(
        "h2 iperf3 -s -1 -D\n"
        "h1 ping -c 2 -i 0.3 h2\n"
        "h1 iperf3 -c h2 -O 2 -t 2 -l 8k -J > iperf.json\n"
        "sh tc class show dev NewYork-eth2 > queues.txt\n"
        "h2 tc class show dev h2-eth0 >> queues.txt\n"
        "exit\n",
        timeout=40,
    )
    assert mn.returncode == 0
    received = json.loads(net.run(["cat", f"{SCRATCH}/iperf.json"]))["end"]["sum_received"]
    assert received["bits_per_second"] * 1514 / 1448 == approx(6 * MBIT, rel=0.1)
    queues = net.run(["cat", f"{SCRATCH}/queues.txt"])
    assert "rate 10Mbit" in queues
    assert "rate 20Mbit" in queues


def test_doctor_trusts_shapers_finds_offloads_and_an_old_openflow_and_its_cures_work(lab):
    net = lab(NETWORK, file=False, ready=False)
    wait_until(lambda: {k["capacity_source"] for k in net.get("topology")["links"]} == {"shaper"})
    outside = subprocess.run(
        [FAIRLANE, "doctor", "--api", net.controller.address],
        env={"OVS_RUNDIR": str(net.sandbox.path("/run/openvswitch"))},
        capture_output=True,
        text=True,
    )
    assert "ok       capacities: every link's comes from its shaper" in outside.stdout
    net.controller.kill()

    def problems():
        findings = json.loads(net.run([FAIRLANE, "doctor", "--json"], check=False))["findings"]
        return {f["check"]: f["fix"] for f in findings if f["status"] == "problem"}

    net.run("ethtool -K h2-eth0 tx on", "h2")
    net.run("ovs-vsctl set Bridge NewYork protocols=OpenFlow10")
    cures = problems()
    net.run(cures.pop("OpenFlow version").removeprefix("sudo "))
    if net.datapath == "user":
        net.run(cures.pop("offloads").partition(": h2 ")[2], "h2")
    assert cures == problems() == {}
