"""The named policies that `--compare` sets side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from fairlane.admission import POLICIES
from fairlane.formats import with_control
from fairlane.model.errors import InputError
from fairlane.model.network import Network
from fairlane.model.policy import Policy
from fairlane.routing import RULES


@dataclass(frozen=True)
class Contender:
    name: str
    #: Control settings, on top of the network's own.
    settings: Mapping[str, str] = field(default_factory=dict)
    #: An ordinary network: it neither admits, marks nor splits.
    baseline: bool = False

    def applied_to(self, network: Network, repeat: int = 1) -> Network:
        """Each repeat has the next seed, so that it draws hashes and transfers anew."""
        network = with_control(network, self.settings)
        network = with_control(network, {"seed": str(network.control.seed + repeat - 1)})
        if workload := network.workload:
            network = replace(network, workload=replace(workload, seed=workload.seed + repeat - 1))
        if not self.baseline:
            return network
        return replace(
            network,
            classes=tuple(replace(c, policy=_plain(c.policy)) for c in network.classes),
            flows=tuple(replace(f, policy=_plain(f.policy)) for f in network.flows),
        )


AS_GIVEN = Contender("fairlane")
BASELINES = (
    Contender("shortest-path", {"routing": "min-hop", "paths": "1", "meters": "false"}, True),
    Contender("ecmp", {"routing": "ecmp", "paths": "1", "meters": "false"}, True),
)
#: Fairlane's routing and admission, with shares left to the senders.
NO_ENFORCEMENT = Contender("no-enforcement", {"enforce": "none"})
_NAMED = {
    contender.name: contender
    for contender in (
        AS_GIVEN,
        Contender("single-path", {"paths": "1"}),
        *(Contender(rule, {"routing": rule}) for rule in RULES),
        *(Contender(rule, {"admission": rule}) for rule in POLICIES),
        *BASELINES,
        NO_ENFORCEMENT,
    )
}


def contenders(network: Network, wanted: Sequence[str]) -> list[Contender]:
    """The network as given, the wanted policies, the baselines, then no enforcement."""
    try:
        chosen = [_parse(text.strip()) for text in wanted]
        for contender in chosen:
            contender.applied_to(network)
    except InputError as error:
        raise InputError(error.cause, "--policy") from None
    by_name: dict[str, Contender] = {}
    for contender in (AS_GIVEN, *chosen, *BASELINES, NO_ENFORCEMENT):
        if by_name.setdefault(contender.name, contender) != contender:
            raise InputError(f"two different policies are named {contender.name!r}", "--policy")
    return list(by_name.values())


def _parse(text: str) -> Contender:
    if text.lower() in _NAMED:
        return _NAMED[text.lower()]
    name, _, settings = text.rpartition(":")
    pairs = [setting.partition("=") for setting in settings.split(",")]
    if not all(equals for _, equals, _ in pairs):
        raise InputError(
            f"{text!r} is not a policy: give one of {', '.join(_NAMED)}, "
            "or settings such as wide:exponent=2,paths=3"
        )
    return Contender(name or settings, {key.strip(): value.strip() for key, _, value in pairs})


def _plain(policy: Policy) -> Policy:
    return replace(policy, reserved=0.0, split="none", mark=False)
