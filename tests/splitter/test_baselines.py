from collections import Counter

import pytest
from pytest import approx

from fairlane.splitter import protocol
from fairlane.splitter.datapath import Datapath

ADDRESS, LABELS = b"\x06\0\0\0\0\1", (b"\xf4\0\1\0\0\1", b"\xf4\0\2\0\0\1")


def bytes_on_each_path(*splittings, seed=0):
    """Large and small frames take turns, under the last of the configurations."""
    sent = Counter()
    datapath = Datapath(lambda frame: sent.update({bytes(frame[:6]): len(frame)}))
    for generation, splitting in enumerate(splittings, 1):
        entry = protocol.Ingress(ADDRESS, LABELS, (1, 1), splitting=splitting, seed=seed)
        for frame in protocol.config_frames(generation, [entry]):
            datapath.receive(frame, 0)
    for size in [1500, 100] * 500:
        datapath.receive(ADDRESS.ljust(size, b"\0"), 0)
    return [sent[label] for label in LABELS]


def test_round_robin_counts_frames_where_pwfr_counts_bytes():
    assert bytes_on_each_path("wfr", "round-robin") == [750_000, 50_000]
    assert bytes_on_each_path("round-robin", "wfr") == approx([400_000] * 2, abs=1500)


def test_random_splitting_is_even_only_on_average_and_follows_its_seed():
    runs = [bytes_on_each_path("random", seed=seed)[0] for seed in (0, 0, 1, 2, 3)]
    assert runs[0] == runs[1] != runs[2]
    assert runs == approx([400_000] * 5, rel=0.15)


def test_an_unknown_way_of_splitting_is_refused():
    with pytest.raises(ValueError, match="splitting is one of"):
        protocol.Ingress(ADDRESS, LABELS, (1, 1), splitting="fastest")
