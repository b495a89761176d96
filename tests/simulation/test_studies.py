"""The routing and admission studies, on runs far too short to judge the papers by."""

import json
from dataclasses import replace

import pytest

from fairlane.cli.main import main
from fairlane.simulation.statistics import estimate
from fairlane.simulation.studies import admission, routing, routing_setup
from fairlane.simulation.studies.study import ABOVE_ZERO, Settings, overlaps, percent_gain, within


def test_a_claim_holds_only_if_the_runs_bear_it_out():
    assert ABOVE_ZERO.test(percent_gain([11, 22, 34], [10, 20, 30]))
    assert not ABOVE_ZERO.test(percent_gain([15, 19, 34], [10, 20, 30]))
    assert not ABOVE_ZERO.test(estimate([5]))
    assert overlaps(13, 26).test(estimate([11, 12, 13])) and not within(5).test(estimate([-6, -7]))


def test_the_second_network_has_the_bottleneck_that_the_paper_describes():
    case = routing_setup.Case("G2", load=16, arrivals=150)
    balanced, frugal = (
        routing_setup.simulate((replace(case, rule=rule), 0)).throughput()
        for rule in (routing.BALANCED, routing.FRUGAL)
    )
    assert balanced > frugal


def test_alternate_routes_rescue_a_skewed_load():
    case = admission.Case("large", "skewed", 0, arrivals=500)
    assert (
        admission.simulate((case, 0)).revenue
        > admission.simulate((replace(case, policy="direct"), 0)).revenue
    )


@pytest.mark.parametrize(
    ("study", "case"),
    [
        (routing, routing_setup.Case(paths=2, histogram=True, arrivals=100)),
        (admission, admission.Case("large", "skewed", 1, arrivals=300)),
    ],
    ids=["routing", "admission"],
)
def test_reproduce_reports_no_gain_where_all_policies_run_alike(
    study, case, monkeypatch, capsys, tmp_path
):
    name = study.__name__.rpartition(".")[2]
    alike = [study.simulate((case, seed)) for seed in range(2)]
    monkeypatch.setattr(Settings, "seeds", lambda *_: range(2))
    monkeypatch.setattr(study, "simulate", lambda job: alike[job[1]])
    with pytest.raises(SystemExit) as stop:
        main(["reproduce", name, "--jobs", "1", "--plots", str(tmp_path), "--json"])
    assert stop.value.code == 0
    report = json.loads(capsys.readouterr().out)
    assert len(report["claims"]) >= 4
    assert all(claim["study"] == name and claim["ours"] == 0 for claim in report["claims"])
    gains = [claim for claim in report["claims"] if claim["criterion"] == ABOVE_ZERO.text]
    assert gains and not any(claim["holds"] for claim in gains)
    assert sorted(map(str, tmp_path.iterdir())) == sorted(report["studies"][0]["plots"])
