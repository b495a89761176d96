"""For how long each request of the dashboard and of Prometheus holds up the control loop.

The engine has 100,000 flows on 200 switches, and no switch is connected. Times are processor
times. The last line is what it would take to make a record of every flow at once.
"""

from __future__ import annotations

import argparse
import gc
import random
import sys
import tempfile
import time
from contextlib import contextmanager
from itertools import permutations

from _release import CHECKOUT

from fairlane.engine.flow import FlowKey
from fairlane.engine.round import run_round
from fairlane.openflow.controller import Controller
from fairlane.runtime.service import LiveService
from fairlane.storage import ReservationStore
from fairlane.views import report
from fairlane.web.app import create_app
from fairlane.web.client import segment


class Turns:
    def __init__(self) -> None:
        self.seconds: list[float] = []

    @contextmanager
    def turn(self):
        began = time.process_time()
        try:
            yield
        finally:
            self.seconds.append(time.process_time() - began)

    def wait_until(self, condition, timeout):
        return condition()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tenth of the flows")
    count = 10_000 if parser.parse_args().quick else 100_000
    sys.path.insert(0, str(CHECKOUT))
    from tests.emulation.workload import random_network

    gc.disable()
    controller, turns = Controller(random_network(200, 1000, hosts=400), time.monotonic), Turns()
    engine = controller.engine
    engine.topology.up[:] = [True] * len(engine.topology.up)
    engine.topology_changed()
    for pair in random.Random(1).sample(list(permutations(engine.topology.uplink, 2)), count):
        engine.start(0.0, FlowKey("default", *pair))
    run_round(engine, 0.0)
    flow = report.flow_record(engine, 0)
    assert flow["paths"]
    name, link = segment(flow["name"]), segment(flow["bottleneck"])
    filters = ["sort=name", "sort=measured", "search=h1+to+h11", "search=s7", f"link={link}"]
    paths = ["status", "links", "classes", *(f"flows?limit=25&{each}" for each in filters)]
    paths += [f"flows/{name}/{part}" for part in ("history", "explanation")]
    paths += ["flows/ended/explanation", "flows"]
    with tempfile.TemporaryDirectory() as folder:
        service = LiveService(controller, turns, ReservationStore(f"{folder}/state"))
        api = create_app(service, None, True).test_client()
        for path in ("/metrics", *(f"/api/v1/{path}" for path in paths)):
            turns.seconds.clear()
            status = api.get(path).status_code
            longest, total = max(turns.seconds) * 1e3, sum(turns.seconds) * 1e3
            print(f"{path:54} {status} longest {longest:5.0f} ms, in all {total:5.0f} ms")
    with turns.turn():
        report.flow_records(engine)
    print(f"{count:,} records at once: {turns.seconds[-1] * 1e3:.0f} ms")


if __name__ == "__main__":
    main()
