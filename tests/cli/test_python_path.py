"""A Python that has none of Fairlane's dependencies can import what scripts need."""

import subprocess
import sys
from pathlib import Path

import mininet
import pytest

import fairlane


@pytest.mark.parametrize("way", ["--python-path", "checkout"])
def test_scripts_need_only_mininet_and_the_standard_library(command, tmp_path, way):
    (tmp_path / "mininet").symlink_to(Path(mininet.__file__).parent)
    # Mininet itself needs distutils, which Python 3.12 dropped.
    (tmp_path / "distutils").mkdir()
    (tmp_path / "distutils/__init__.py").touch()
    (tmp_path / "distutils/version.py").write_text("StrictVersion = str")
    checkout = Path(fairlane.__file__).parents[1]
    folder = checkout if way == "checkout" else command(way)[1].strip()
    script = "from fairlane import Client, Refused; from fairlane.mininet import Fairlane"
    done = subprocess.run(
        [sys.executable, "-S", "-B", "-c", script],
        env={"PYTHONPATH": str(folder)},
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
