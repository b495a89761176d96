import random

import pytest
from pytest import approx

from fairlane import fair_rates
from fairlane.fairness.distributed import HouSignalling, Signalling
from fairlane.model.errors import InputError
from tests.fairness.problems import random_problem

BOTH = pytest.mark.parametrize("algorithm", [Signalling, HouSignalling])


def lsps_of(problem):
    return dict(enumerate(zip(problem.routes, *(values.tolist() for values in problem[2:]))))


def build(algorithm, problem, **options):
    network = algorithm(problem.capacity, **options)
    for name, lsp in lsps_of(problem).items():
        network.add(name, *lsp)
    return network


def falls_silent(network, step):
    """Step until no full message is sent any more. An LSP that crosses no link has no refresh."""
    for _ in range(2000):
        before = network.handled["full"]
        step()
        if network.handled["full"] - before == sum(not x.route for x in network.lsps.values()):
            return True
    return False


@BOTH
def test_rates_converge_to_fair_rates_and_then_only_refreshes_are_sent(algorithm):
    for seed in range(120):
        problem = random_problem(seed, links=12, flows=24)
        network = build(algorithm, problem)
        assert falls_silent(network, network.iterate), seed
        assert list(network.rates().values()) == approx(fair_rates(*problem), abs=1e-8), seed


@BOTH
def test_rates_recover_when_lsps_come_and_go_with_messages_in_flight(algorithm):
    for seed in range(40):
        problem, rng = random_problem(seed, links=12, flows=24), random.Random(seed)
        lsps = lsps_of(problem)
        network = algorithm(problem.capacity, [rng.uniform(0.1, 2) for _ in problem.capacity])

        def overlapping_cycles(network=network, rng=rng):
            for name in rng.sample(list(network.lsps), len(network.lsps)):
                network.send_path(name)
                network.deliver(until=network.now + 0.05)

        for name in rng.choices(list(lsps), k=40):
            if name in network.lsps:
                network.remove(name)
            else:
                network.add(name, *lsps[name])
            overlapping_cycles()
            assert all(x.reserved <= x.rate <= x.maximum for x in network.lsps.values())
        network.deliver()
        assert falls_silent(network, lambda n=network, f=overlapping_cycles: (f(), n.deliver()))
        fair = fair_rates(problem.capacity, *zip(*(lsps[name] for name in network.lsps)))
        assert list(network.rates().values()) == approx(fair, abs=1e-8), seed
        entries = sum(len(port.entries) for port in network.ports)
        assert entries == sum(len(lsp.route) for lsp in network.lsps.values())


@BOTH
def test_the_refresh_optimisation_changes_no_rate(algorithm):
    for seed in range(30):
        problem = random_problem(seed, "wide")
        terse, wordy = build(algorithm, problem), build(algorithm, problem, refresh=False)
        for _ in range(8):
            terse.iterate()
            wordy.iterate()
            assert terse.rates() == approx(wordy.rates(), rel=1e-6), seed
        assert wordy.handled["refresh"] == 0


def test_links_learn_of_a_downstream_bottleneck_a_cycle_sooner_than_under_hou():
    def upstream_level(algorithm, cycles):
        network = algorithm([10, 2])
        network.add("long", [0, 1])
        for _ in range(cycles):
            network.iterate()
        assert network.lsps["long"].bottleneck == 1
        return network.ports[0].entries[network.lsps["long"]].level

    assert upstream_level(Signalling, 1) == upstream_level(HouSignalling, 2) == 2
    assert upstream_level(HouSignalling, 1) == 0


@pytest.mark.parametrize(
    "lsp", [("a", [0]), ("b", [1]), ("b", [0, 0]), ("b", [0], 0), ("b", [0], 1, 5)]
)
def test_an_lsp_that_cannot_be_set_up_is_refused(lsp):
    network = Signalling([10])
    network.add("a", [0], reserved=6)
    with pytest.raises(InputError, match=f"LSP '{lsp[0]}'"):
        network.add(*lsp)
