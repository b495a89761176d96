import math
import random
import subprocess
import sys
from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from fairlane.model.errors import InputError
from fairlane.sharing import CWFR, GRR, MWFR, PWFR, RandomSplit

LARGEST = 1500
SIZES = st.lists(st.sampled_from([40, LARGEST]) | st.integers(1, LARGEST), max_size=60)


@st.composite
def phases(draw):
    """Runs of packets, each with its own weights for the same paths."""
    paths = draw(st.integers(2, 8))
    weights = st.lists(st.floats(1e-3, 1e3), min_size=paths, max_size=paths)
    return draw(st.lists(st.tuples(weights, SIZES), min_size=1, max_size=4))


@given(phases())
@settings(max_examples=150, derandomize=True, deadline=None, database=None)
def test_no_path_gets_a_packet_ahead_or_n_minus_one_behind_even_as_weights_change(phases):
    splitter = PWFR(phases[0][0])
    ahead = [0.0] * len(phases[0][0])
    for weights, sizes in phases:
        splitter.set_weights(weights)
        for size in sizes:
            ahead[splitter.route(size)] += size
            ahead = [lead - size * w / sum(weights) for lead, w in zip(ahead, weights)]
            assert max(ahead) < LARGEST
            assert -min(ahead) < (len(weights) - 1) * LARGEST


def exact_choice(residuals, weights):
    return max(range(len(weights)), key=lambda path: (residuals[path], weights[path], -path))


@pytest.mark.parametrize("weights", [(1, 1, 1), (1, 2), (1, 3), (1, 2, 7), (3, 7, 3, 7, 1)])
def test_packets_and_calls_go_where_exact_arithmetic_and_the_tie_rules_send_them(weights):
    rng, shares = random.Random(0), [Fraction(weight, sum(weights)) for weight in weights]
    packets, calls = PWFR([w / 10 for w in weights]), CWFR([w / 10 for w in weights])
    sent, held = [0] * len(weights), {}
    for call in range(400):
        size = rng.choice([100, 100, 300])
        path = exact_choice([p * (sum(sent) + size) - s for p, s in zip(shares, sent)], weights)
        assert packets.route(size) == path
        sent[path] += size

        loads = [sum(rate for on, rate in held.values() if on == p) for p in range(len(weights))]
        path = exact_choice([p * (sum(loads) + size) - s for p, s in zip(shares, loads)], weights)
        assert calls.establish(call, size) == path
        held[call] = path, size
        if len(held) > 12:
            ended = rng.choice(list(held))
            calls.release(ended)
            del held[ended]


@pytest.mark.parametrize("seed", range(10))
def test_mixed_traffic_is_split_as_the_papers_combined_procedure_splits_it(seed):
    rng = random.Random(seed)
    weights = [rng.randint(1, 4) for _ in range(rng.randint(2, 5))]
    splitter, residuals = MWFR(weights), [Fraction(0)] * len(weights)
    calls = {call: splitter.establish(call, rng.randint(1, 9)) for call in range(3)}
    for _ in range(300):
        size, call = rng.choice([40, 576, LARGEST]), rng.choice([None] * 5 + list(calls))
        residuals = [r + Fraction(w * size, sum(weights)) for r, w in zip(residuals, weights)]
        path = exact_choice(residuals, weights) if call is None else calls[call]
        residuals[path] -= size
        assert splitter.route(size, call) == path


def test_a_path_whose_weight_drops_to_zero_gets_nothing_more():
    splitter = PWFR([1, 1, 1])
    splitter.charge(0, 90_000)
    splitter.set_weights([1, 1, 0])
    assert [splitter.route(100) for _ in range(4)] == [0, 1, 0, 1]


def test_paths_can_be_added_and_removed():
    splitter = MWFR([1, 1])
    assert [splitter.establish(call, 5) for call in "ab"] == [0, 1]
    splitter.set_weights([1, 1, 1])
    assert splitter.establish("c", 5) == splitter.route(100, "c") == 2
    splitter.set_weights([1])
    assert splitter.calls.loads == [5]
    assert splitter.route(100, "c") == 0


def test_a_call_keeps_its_path_and_is_counted_once():
    calls = CWFR([1, 2])
    calls.hold("old", 1, 9)
    assert calls.establish("new", 1) == 0
    assert calls.establish("old", 20) == 1
    assert calls.loads == [1, 20]


def test_ended_calls_leave_no_load():
    calls = CWFR([1, 2])
    for call in range(1000):
        calls.establish(call, 1e9 / (call + 3))
    for call in [*range(1000), "unknown"]:
        calls.release(call)
    assert calls.loads == [0, 0]


def test_free_packets_make_up_for_a_pinned_call():
    splitter = MWFR([1, 1])
    assert splitter.establish("call", 1) == 0
    assert [splitter.route(1000, "call") for _ in range(3)] == [0, 0, 0]
    assert [splitter.route(1000) for _ in range(5)] == [1, 1, 1, 0, 1]


def test_round_robin_counts_packets_and_calls_whatever_their_size():
    splitter = GRR([1, 1])
    assert [splitter.route(size) for size in (1500, 40, 1500, 40)] == [0, 1, 0, 1]
    assert [splitter.establish(call, rate) for call, rate in enumerate([99, 1, 1])] == [0, 1, 0]


def test_random_splitting_follows_weights_and_seed_and_keeps_calls_whole():
    first, second = RandomSplit([1, 0, 3], seed=4), RandomSplit([1, 0, 3], seed=4)
    paths = [first.route(100) for _ in range(4000)]
    assert paths == [second.route(100) for _ in range(4000)]
    assert [paths.count(path) for path in range(3)] == approx([1000, 0, 3000], rel=0.1)
    path = first.establish("call", 1)
    assert {first.route(100, "call") for _ in range(50)} == {path}
    first.release("call")
    assert {first.route(100, "call") for _ in range(50)} == {0, 2}


@pytest.mark.parametrize("kind", [PWFR, CWFR, GRR, RandomSplit])
@pytest.mark.parametrize("weights", [[], [0, 0], [1, -1], [1, math.nan], [1, math.inf]])
def test_unusable_weights_are_refused(kind, weights):
    with pytest.raises(InputError, match="weight"):
        kind(weights)


def test_the_splitter_process_need_not_load_numpy():
    code = "import sys, fairlane.sharing; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
