import json
import socket

import pytest

from fairlane.lab.doctor.switches import judge_bridges


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


@pytest.fixture
def doctor(fairlane, monkeypatch, tmp_path):
    """Runs as an ordinary user, with no Open vSwitch. Gives the findings by their check."""
    monkeypatch.setattr("os.geteuid", lambda: 1000)
    monkeypatch.setenv("OVS_RUNDIR", str(tmp_path))

    def run(*arguments):
        addresses = ("--listen", free_address(), "--api", free_address())
        status, output, _ = fairlane("doctor", "--json", *addresses, *arguments)
        findings = json.loads(output)["findings"]
        assert status == 1
        assert all(finding["fix"] for finding in findings if finding["status"] != "ok")
        return {finding["check"]: finding for finding in findings}

    return run


def test_no_root_and_missing_programs_come_with_their_cures(doctor, monkeypatch):
    monkeypatch.setattr("fairlane.lab.machine.missing_programs", lambda: ["mnexec", "ethtool"])
    findings = doctor()
    assert findings["root"]["fix"].startswith("sudo")
    assert findings["programs"]["fix"] == "sudo apt-get install mininet ethtool"


def test_a_port_in_use_is_found(doctor):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        findings = doctor("--listen", f"127.0.0.1:{taken.getsockname()[1]}")
    assert "in use" in findings["OpenFlow port"]["detail"]
    assert findings["API port"]["status"] == "ok"


def test_a_link_with_no_capacity_is_found(doctor, tmp_path):
    (tmp_path / "net.yaml").write_text("links:\n  - {between: [s1, s2]}\n")
    finding = doctor(tmp_path / "net.yaml")["capacities"]
    assert finding["status"] == "problem"
    assert "net.yaml:2" in finding["detail"]


def test_a_network_too_fast_for_the_lab_is_found(doctor, tmp_path):
    (tmp_path / "net.yaml").write_text(
        "links: [{between: [s1, s2], capacity: 10G}]\nhosts: {h1: s1, h2: s2, h3: s2}\n"
        "flows: [{name: far, from: h1, to: h2}, {name: near, from: h2, to: h3}]"
    )
    findings = doctor(tmp_path / "net.yaml")
    assert "--fit" in findings["load"]["fix"]
    assert "near" in findings["capacities"]["detail"]


def test_a_wrong_address_is_bad_input(fairlane):
    assert fairlane("doctor", "--listen", "localhost")[0] == 2


@pytest.mark.parametrize(
    ("change", "check"),
    [
        ({}, None),
        ({"protocols": ["OpenFlow10"]}, "OpenFlow version"),
        ({"controller": ["old"]}, "controller"),
        ({"fail_mode": []}, "fail mode"),
        ({"datapath_id": ["01"]}, "datapath ids"),
    ],
)
def test_each_fault_of_a_bridge_is_named(change, check):
    good = {"protocols": [], "controller": ["ours"], "fail_mode": ["secure"]}
    bridges = [
        {**good, "name": ["s1"], "datapath_id": ["01"]},
        {**good, "name": ["s2"], "datapath_id": ["02"], **change},
    ]
    controllers = [
        {"_uuid": ["ours"], "target": ["tcp:127.0.0.1"]},
        {"_uuid": ["old"], "target": ["tcp:127.0.0.1:6633"]},
    ]
    faults = [f for f in judge_bridges(bridges, controllers, [], 6653) if f.status != "ok"]
    assert [fault.check for fault in faults] == ([check] if check else [])
    assert all("s2" in fault.detail for fault in faults)
