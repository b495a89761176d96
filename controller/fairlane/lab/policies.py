"""The policies that the lab sets side by side. `fairlane.comparison.policies` names them."""

from fairlane.comparison.policies import (
    AS_GIVEN,
    NO_ENFORCEMENT,
    SHORTEST_PATH,
    Contender,
    contender,
    contenders,
)

#: Ordinary networks, with one path for each flow and neither shares nor admission.
BASELINES = (SHORTEST_PATH, Contender("ecmp", contender("ecmp+plain").settings, baseline=True))

__all__ = ["AS_GIVEN", "BASELINES", "NO_ENFORCEMENT", "Contender", "contenders"]
