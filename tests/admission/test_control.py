import math
import random

import pytest

from fairlane.admission import POLICIES, Admission, Admitted, Refusal
from fairlane.admission.candidates import MAX_DIRECT, find_candidates
from fairlane.model.errors import InputError
from fairlane.model.network import Control
from fairlane.model.topology import Topology


def network(**links):
    """`ab=10` is a link between the switches a and b. Switch a has the host A."""
    topology = Topology()
    for name, capacity in links.items():
        topology.add_link(name[0], name[1], capacity)
    for switch in list(topology.out):
        topology.attach(switch.upper(), switch)
    return topology


def via(admission, key, rate, hosts="AB", **options):
    """The switches of the admitted path, or the arc that lacks room and what would fit."""
    answer = admission.request(key, *hosts, rate, **options)
    if isinstance(answer, Refusal):
        return admission.topology.arc_name(answer.arc), answer.available
    return "".join(admission.topology.switches_on(hosts[0].lower(), answer.path))


def triangle(*policy, **options):
    return Admission(network(ab=10, ac=10, cb=10), *policy, **options)


@pytest.mark.parametrize("policy", ["lpr", "llr", "mlr"])
def test_one_goes_direct_one_goes_round_and_one_waits_for_a_release(policy):
    admission = triangle(policy)
    assert [via(admission, key, 8) for key in range(3)] == ["ab", "acb", ("a->b", 2)]
    assert via(admission, "back", 8, "BA") == "ba"
    admission.release(1)
    assert via(admission, 2, 8) == "acb"


def test_direct_takes_any_path_of_fewest_hops_and_no_other():
    admission = Admission(network(ac=9, cb=9, ad=10, db=10, ae=50, ef=50, fb=50), "direct")
    assert [via(admission, key, 8) for key in range(3)] == ["adb", "acb", ("a->d", 2)]


@pytest.mark.parametrize(("policy", "path"), [("llr", "aeb"), ("mlr", "adb")])
def test_llr_takes_the_roomiest_alternate_and_mlr_the_tightest_that_fits(policy, path):
    topology = network(ab=1, ac=4, cb=90, ad=6, db=90, ae=30, eb=20)
    topology.attach("A", "a", capacity=5)
    assert via(Admission(topology, policy), 0, 5) == path


def test_the_seed_fixes_lprs_choices():
    def paths(seed):
        admission = Admission(network(ab=0, ac=99, cb=99, ad=99, db=99), seed=seed)
        return [via(admission, key, 1) for key in range(30)]

    assert paths(1) == paths(1) != paths(2)


def test_a_refusal_names_the_tightest_arc_of_the_roomiest_path():
    assert via(Admission(network(ab=3, ac=9, cb=6)), 0, 7) == ("c->b", 6)


def test_host_links_count():
    admission = triangle()
    admission.topology.attach("B", "b", capacity=12)
    admission.topology.attach("X", "b")
    assert [via(admission, key, 8) for key in range(2)] == ["ab", ("b->B", 4)]
    assert admission.request("local", "X", "B", 4) == Admitted(())


def test_without_a_path_no_arc_is_blamed():
    assert Admission(network(ab=10, cd=10)).request(0, "A", "C", 1) == Refusal(None, 0)


def test_the_files_settings_apply():
    admission = Admission.of(network(ab=10, ac=10, cb=10), Control(headroom=0.2, alternates=0))
    assert [via(admission, key, rate) for key, rate in enumerate([9, 8, 1])] == [
        ("a->b", 8),
        "ab",
        ("a->b", 0),
    ]


def test_trunk_reservation_holds_back_alternates_only_where_there_is_direct_traffic():
    admission = triangle(trunk_reservation=0.5)
    assert [via(admission, key, 10) for key in range(2)] == ["ab", "acb"]
    admission.release(1)
    assert via(admission, "direct", 1, "AC") == "ac"
    assert via(admission, 1, 5) == ("a->c", 4)
    assert via(admission, 1, 4) == "acb"
    assert via(admission, "more", 5, "AC") == "ac"


def test_a_repeated_request_reserves_once_and_a_refused_change_loses_nothing():
    admission = triangle()
    assert [via(admission, "key", rate) for rate in (8, 8, 9, 11)] == ["ab"] * 3 + [("a->b", 10)]
    assert (admission.path_of("key"), admission.reserved_on(0)) == ((0,), 9)


def test_given_paths_are_tried_in_order_and_alone():
    admission, round_about, elsewhere = triangle(), (2, 4), (2,)
    assert via(admission, 0, 8, paths=[elsewhere, round_about, (0,)]) == "acb"
    assert via(admission, 1, 8, paths=[round_about]) == ("a->c", 2)


def test_retries_need_not_teach_the_profile():
    admission = triangle()
    via(admission, 0, 2)
    via(admission, 1, 50)
    via(admission, 1, 50, learn=False)
    assert admission.profile.classes() == [(2, 0.5), (50, 1)]


def test_when_a_link_shrinks_the_oldest_reservations_stay():
    admission = triangle()
    for key, rate in enumerate([4, 4, 1]):
        via(admission, key, rate)
    admission.topology.capacity[0] = 5
    assert admission.topology_changed() == [1]
    assert via(admission, 1, 4) == "acb"


def test_rounding_neither_builds_up_nor_refuses_a_rate_that_fits():
    admission, rng = Admission(network(ab=1e12)), random.Random(0)
    via(admission, "lasting", 0.1)
    for key in range(5000):
        via(admission, key, 10 ** rng.uniform(-3, 10))
        admission.release(key - 20)
    for key in range(5000):
        admission.release(key)
    assert admission.reserved_on(0) == 0.1
    admission.topology.capacity[0] = 0.3
    assert via(admission, "rest", 0.2) == "ab"


def test_candidates_are_all_the_shortest_paths_within_a_bound_and_a_few_more():
    def candidates(parallel):
        topology = network(ac=1, cb=1, ad=1, db=1, cd=1)
        for _ in range(parallel):
            topology.add_link("a", "b", 1)
        paths, direct = find_candidates(topology, "a", "b", alternates=3)
        return direct, [len(path) for path in paths[direct:]]

    assert [candidates(parallel) for parallel in (1, 4, 20)] == [(n, [2, 2, 3]) for n in (1, 4, 20)]
    assert candidates(200)[0] == MAX_DIRECT


@pytest.mark.parametrize("rate", [-1, math.nan, math.inf])
def test_a_senseless_rate_is_refused(rate):
    with pytest.raises(InputError, match="rate"):
        via(triangle(), 0, rate)


def test_unknown_names_are_refused():
    with pytest.raises(InputError, match="unknown host 'Z'"):
        via(triangle(), 0, 1, "AZ")
    with pytest.raises(InputError, match=", ".join(POLICIES)):
        triangle("best")


def test_a_decision_keeps_the_rooms_and_chances_of_its_moment():
    topology = network(ab=1, ac=11, cb=11, ad=5, db=5)
    admission = Admission(topology, load_profile=[(3, 1), (10, 1)], explained=True)
    decision = admission.request("small", "A", "B", 3).decision
    assert via(admission, "big", 10) == "acb"
    record = decision.record(topology)
    shown = [(c["room"], c["probability"], c["chosen"]) for c in record["candidates"]]
    assert shown == [(1, 0, False), (11, 0, False), (5, 1, True)]
    assert [(c["requests"], c["paths"]) for c in record["profile"]] == [(0.5, 1 / 3), (1, 2 / 3)]


def test_old_link_state_misleads_the_choice_but_overbooks_nothing():
    admission = Admission(network(ab=1, ac=20, cb=20, ad=10, db=10), "llr")
    admission.publish()
    assert via(admission, 0, 18, "CB") == "cb"
    assert via(admission, 1, 5) == ("c->b", 2)
    admission.publish()
    assert via(admission, 1, 5) == "adb"
