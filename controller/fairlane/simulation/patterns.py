"""Traffic patterns, by the names under which programs that use the simulator import them."""

from fairlane.formats.patterns import MAX_HOSTS, PATTERNS, Demands, Pattern, spread, unjoined_share

__all__ = ["MAX_HOSTS", "PATTERNS", "Demands", "Pattern", "spread", "unjoined_share"]
