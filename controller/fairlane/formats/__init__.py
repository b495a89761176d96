"""Networks from files, generators and public collections, and back to a file."""

from fairlane.formats.dump import dump_network
from fairlane.formats.loading import MininetOptions, load_network, shipped_networks
from fairlane.formats.settings import parse_match, with_control
from fairlane.formats.shaping import Shaping

__all__ = [
    "MininetOptions",
    "Shaping",
    "dump_network",
    "load_network",
    "parse_match",
    "shipped_networks",
    "with_control",
]
