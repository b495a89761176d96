"""Fairlane for Mininet scripts: `Mininet(topo, controller=Fairlane, link=TCLink)`.

This runs under the system's Python, so it imports only Mininet and the standard library.
"""

import importlib.util
from pathlib import Path

import fairlane

# In a checkout that is not installed, that package is beside `controller`.
if importlib.util.find_spec("fairlane.topologies") is None:
    fairlane.__path__.append(str(Path(__file__).resolve().parents[3]))

from fairlane.mininet.controller import Fairlane

__all__ = ["Fairlane"]
