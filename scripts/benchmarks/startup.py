"""`fairlane --help`, `check` and a small `plan`, against importing NumPy and NetworkX.

Each command runs in a new process, in turns, so that a slow moment hits all alike. The figure is
the median wall time. The target is a ratio of at most 2.
"""

from __future__ import annotations

import argparse
import statistics
import subprocess
import sys
import time

BASELINE = "import numpy, networkx"
COMMANDS = {
    BASELINE: ["-c", BASELINE],
    "fairlane --help": ["-m", "fairlane", "--help"],
    "fairlane check dumbbell": ["-m", "fairlane", "check", "dumbbell"],
    "fairlane plan dumbbell": ["-m", "fairlane", "plan", "dumbbell"],
    "fairlane plan triangle --json": ["-m", "fairlane", "plan", "triangle", "--json"],
}


def seconds(arguments: list[str]) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="5 rounds, not 21")
    rounds = 5 if parser.parse_args().quick else 21
    # The round that is dropped writes bytecode and fills the page cache.
    times = [[seconds(command) for command in COMMANDS.values()] for _ in range(1 + rounds)][1:]
    medians = dict(zip(COMMANDS, map(statistics.median, zip(*times))))
    for name, median in medians.items():
        print(f"{name:<32}{median * 1000:6.0f} ms   ratio {median / medians[BASELINE]:.2f}")


if __name__ == "__main__":
    main()
