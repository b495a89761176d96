"""`fairlane splitter`, without the time that the rest of the command line takes to load."""

from __future__ import annotations

import argparse
import sys

from fairlane.model.errors import FairlaneError, InputError
from fairlane.splitter.process import run_splitter


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m fairlane.splitter", description="Run a splitter on a switch's service port."
    )
    parser.add_argument("interface", help="the interface that leads to the switch")
    parser.add_argument("--bridge", help="create the interface, and add it to this local bridge")
    parser.add_argument("--background", action="store_true", help="return once the port works")
    try:
        run_splitter(**vars(parser.parse_args()))
    except FairlaneError as error:
        print(f"fairlane: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)


if __name__ == "__main__":
    main()
