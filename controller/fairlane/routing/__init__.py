"""Link costs and path search (Ma, Steenkiste and Zhang, 1996)."""

from fairlane.routing.rules import RULES, Rule, find_path, further_path
from fairlane.routing.search import follow, short_paths, tree_towards

__all__ = ["RULES", "Rule", "find_path", "follow", "further_path", "short_paths", "tree_towards"]
