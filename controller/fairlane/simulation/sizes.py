"""Flow sizes, by the names under which programs that use the simulator import them."""

from fairlane.formats.sizes import parse_sizes, read_sizes
from fairlane.model.workload import Sizes

__all__ = ["Sizes", "parse_sizes", "read_sizes"]
