"""Memory and table sizes through 30 minutes of churn: the last fifth beside the second.

`fairlane run` talks OpenFlow over loopback to 20 emulated switches. Of 300 flows, ten are replaced
each second, and a reservation is made. A link fails every 10 s, and a switch restarts every 30 s.
At the end all traffic stops, and what the switches still hold is set beside the start.
"""

from __future__ import annotations

import argparse
import itertools
import random
import statistics
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

from fairlane.model.reservation import Refused, Unconfirmed
from tests.emulation.sockets import SocketRig
from tests.emulation.workload import Traffic, random_network

FLOWS, REPLACED, LIFETIME = 300, 10, 10
COLUMNS = "MB", "rules", "groups", "meters"


class Churn:
    def __init__(self, rig: SocketRig) -> None:
        self._rig, self._rng = rig, random.Random(1)
        self.traffic = Traffic(rig, self._rng)
        self.traffic.start(FLOWS)
        self.refused = 0
        self._link = 0

    def second(self, count: int) -> None:
        rig, rng = self._rig, self._rng
        self.traffic.replace(REPLACED)
        if count % 10 == 2:
            self._link = rng.randrange(len(rig.cables))
        if count % 10 in (2, 7):
            rig.set_link(self._link, up=count % 10 == 7)
        if count % 30 == 15:
            rig.restart(rng.choice(list(rig.switches)))
        src, dst = rng.sample(list(rig.hosts), 2)
        request = {"from": src, "to": dst, "rate": "50M", "lifetime": f"{LIFETIME}s"}
        answer = rig.call(rig.controller.api.post, "reservations", request)
        rig.run_until(answer.done)
        try:
            answer.result()
        except (Refused, Unconfirmed):
            self.refused += 1
        # What an open dashboard asks for.
        rig.get(("flows", "links", "topology")[count % 3])


def row(name: str, values, digits: int = 0) -> None:
    print(f"{name:24}" + "".join(f"{value:10,.{digits}f}" for value in values), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="100 seconds")
    fifth = 20 if parser.parse_args().quick else 360
    with SocketRig(random_network(20, 40, hosts=40)) as rig:
        rig.bring_up()
        print(f"{'':24}" + "".join(f"{name:>10}" for name in COLUMNS))

        def sample() -> tuple[float, ...]:
            return rig.controller.megabytes(), *rig.sizes()

        row("before any traffic", sample())
        churn, means, began = Churn(rig), [], rig.clock()
        seconds = itertools.count()
        for part in range(1, 6):
            samples = []
            while (now := rig.clock()) < began + part * fifth:
                churn.second(next(seconds))
                rig.run(now + 1 - rig.clock())
                samples.append(sample())
            means.append([statistics.mean(column) for column in zip(*samples)])
            row(f"mean up to {(rig.clock() - began) / 60:.1f} min", means[-1], 1)
        row("last fifth over second", [late / early for early, late in zip(means[1], means[4])], 3)
        rig.run(2)
        arriving = sum(rig.retrace(s) and s.arrives for s in churn.traffic.streams)
        churn.traffic.stop(FLOWS)
        rig.run(LIFETIME + 8)
        row("after all traffic", sample())
        status = rig.get("status")
        totals = status["counters"]
        print(
            f"{totals['connections']:,} connections, {totals['admissions']:,} reservations "
            f"({churn.refused} more refused), {totals['rule_changes']:,} rule changes, "
            f"{totals['openflow_errors']} OpenFlow errors, {rig.hang_ups} hang-ups, "
            f"{status['flows']} flows left"
        )
        print(f"{len(rig.loops)} frames met a loop; at the end {arriving} of {FLOWS} flows arrived")
        if "Traceback" in rig.controller.log():
            sys.exit(rig.controller.log().partition("Traceback")[2][:4000])


if __name__ == "__main__":
    main()
