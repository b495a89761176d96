import json
import subprocess
import sys

from pytest import approx

# Two bottlenecks, weights, a maximum, a reservation, and a flow that comes late.
NETWORK = """
links:
  - {between: [s1, s2], capacity: 20M}
  - {between: [s2, s3], capacity: 30M}
hosts: {h1: s1, h2: s2, h3: s3, h4: s1, h5: s2, h6: s3}
flows:
  - {name: long, from: h1, to: h3, duration: 16s}
  - {name: left, from: h4, to: h5, weight: 2, duration: 16s}
  - {name: capped, from: h2, to: h6, max: 6M, duration: 16s}
  - {name: late, from: h5, to: h3, reserved: 15M, start: 8s, duration: 8s}
"""


def fairlane(*arguments):
    command = [sys.executable, "-m", "fairlane", *map(str, arguments), "--json"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_real_traffic_gets_the_rates_that_the_simulator_predicts(tmp_path):
    network = tmp_path / "network.yaml"
    network.write_text(NETWORK)
    simulated = fairlane("simulate", network, "--replay")["results"][0]["phases"]
    measured = fairlane("lab", network, "--api-port=0")["phases"]
    assert len(simulated) == len(measured) == 2
    for predicted, real in zip(simulated, measured):
        assert {flow["name"]: flow["measured"] for flow in real["flows"]} == approx(
            {flow["name"]: flow["rate"] for flow in predicted["flows"]}, rel=0.05
        )
