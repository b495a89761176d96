"""`fairlane explain` on a file."""

import pytest
from pytest import approx

from fairlane.model.units import format_rate
from tests.cli.random_networks import random_network

MBIT = 1e6
NETWORK = """
links:
  - {between: [s1, s2], capacity: 30M}
  - {between: [s1, s3], capacity: 4M}
  - {between: [s3, s2], capacity: 4M}
hosts: {h1: s1, h2: s2, h3: s1}
control: {headroom: 0.1}
flows:
  - {name: a, from: h1, to: h2, weight: 2, reserved: 3M}
  - {name: b, from: h1, to: h2}
  - {name: capped, from: h1, to: h2, max: 3M}
  - {name: greedy, from: h1, to: h2, reserved: 25M}
  - {name: local, from: h1, to: h3}
"""


@pytest.fixture
def explain(result_of, network):
    return lambda flow: result_of("explain", network(NETWORK), flow)


def test_the_sum_leads_from_the_links_capacity_to_the_flows_rate(explain):
    explanation = explain("a")
    assert explanation["sum"] == [
        "s1->s2 carries 30 Mb/s; less 10% headroom: 27 Mb/s",
        "Less 3 Mb/s for flows that are limited elsewhere: 24 Mb/s",
        "Less 3 Mb/s reserved: 21 Mb/s",
        "Shared by weights 2 + 1 = 3: 7 Mb/s for each unit of weight",
        "This flow: 3 Mb/s reserved + 2 × 7 Mb/s = 17 Mb/s",
    ]
    sharers = {s["name"]: (s["weight"], s["limited_here"]) for s in explanation["sharers"]}
    assert sharers == {"a": (2, True), "b": (1, True), "capped": (1, False)}


def test_the_chosen_path_stands_beside_the_runners_up(explain):
    chosen, other = explain("b")["candidates"]
    assert (chosen["switches"], chosen["chosen"], other["chosen"]) == (["s1", "s2"], True, False)
    assert (chosen["rate"], other["rate"]) == approx((7 * MBIT, 3.6 * MBIT))
    assert (chosen["cost"], other["cost"]) == approx((1 / 7, 2 / 3.6))


def test_a_refused_flow_is_told_the_link_that_lacked_room_and_who_holds_it(explain):
    explanation = explain("greedy")
    assert explanation["link"]["name"] == "s1->s2"
    assert "at most 24 Mb/s would fit" in explanation["summary"]
    assert [(s["name"], s["reserved"]) for s in explanation["sharers"]] == [("a", 3 * MBIT)]
    assert [path["rate"] for path in explanation["candidates"]] == approx([24 * MBIT, 3.6 * MBIT])


def test_a_flow_that_no_link_holds_is_told_what_does(explain):
    assert explain("capped")["summary"] == "capped gets 3 Mb/s, which is its maximum."
    assert explain("local")["summary"].startswith("Nothing limits local")


def test_the_network_may_come_first_or_as_an_option_and_may_be_shaped(command, network):
    file = network(NETWORK)
    assert command("explain", file, "a") == command("explain", "a", "--network", file)
    assert command("explain", file, "a", "--scale", 2)[1].startswith("a gets 34 Mb/s")
    assert command("explain", "a", "--scale", 2)[0] == 2


def test_a_mistyped_name_gets_the_nearest(command, network):
    code, _, errors = command("explain", network(NETWORK), "caped")
    assert (code, "'capped'" in errors) == (2, True)


@pytest.mark.parametrize("seed", range(15))
def test_every_explanation_agrees_with_the_plan_and_adds_up(result_of, network, seed):
    file = network(random_network(seed))
    for flow in result_of("plan", file)["flows"]:
        explanation = result_of("explain", file, flow["name"])
        assert explanation["flow"] == flow
        chosen = [path["switches"] for path in explanation["candidates"] if path["chosen"]]
        assert chosen[:1] == [path["switches"] for path in flow["paths"][:1]]
        if flow["admitted"] and explanation["link"]:
            assert explanation["sum"][-1].endswith(format_rate(flow["rate"]))
            sharers = explanation["sharers"]
            [own] = [each for each in sharers if each["name"] == flow["name"]]
            assert own["limited_here"]
            link = explanation["link"]
            acks = link["capacity"] - sum(each["rate"] for each in sharers)
            assert link["allocated"] == approx(link["capacity"]) and acks > -1
            assert (acks >= 1) == explanation["sum"][1].startswith(
                f"Less {format_rate(acks)} of ACKs"
            )
