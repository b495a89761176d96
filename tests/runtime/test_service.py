"""What the API offers, on a controller with emulated switches and a real store."""

from __future__ import annotations

import sqlite3
import time
from contextlib import closing, nullcontext
from dataclasses import replace
from itertools import product

import pytest
from pytest import approx

from fairlane.model.errors import InputError
from fairlane.model.policy import Match, Policy, Tenant, TrafficClass
from fairlane.model.reservation import NotFound, Reservation, Unconfirmed
from fairlane.runtime.service import LiveService
from fairlane.storage import ReservationStore
from fairlane.views import report
from fairlane.views.selection import Query, select
from tests.emulation.networks import MBIT, dumbbell, on_port, triangle
from tests.emulation.rig import Rig
from tests.web.listing import of_records

FIRST, SECOND = Reservation("a", "h1", "h4", 8 * MBIT), Reservation("b", "h2", "h5", 8 * MBIT)


class Scheduler:
    def __init__(self, rig):
        self.turn, self._rig = nullcontext, rig

    def wait_until(self, condition, timeout):
        end = self._rig.now + timeout
        self._rig.run_until(lambda: condition() or self._rig.now >= end)
        return condition()


@pytest.fixture
def store(tmp_path):
    store = ReservationStore(tmp_path / "state.sqlite")
    yield store
    store.close()


def serve(rig, store):
    service = LiveService(rig.controller, Scheduler(rig), store)
    rig.bring_up()
    return service


def test_a_reservation_is_in_the_switches_and_the_store_when_it_is_answered(store):
    rig = Rig(triangle())
    service = serve(rig, store)
    service.reserve(FIRST)
    record, new = service.reserve(SECOND)
    journey = rig.start("h2", "h5").journey
    assert new and record["path"] == ["s1", "s3", "s2"] and len(journey.ports) == 3
    assert journey.meters[0].rate >= SECOND.rate
    assert service.reserve(SECOND) == (record, False)
    assert [stored.id for stored in store.load()] == ["a", "b"]


@pytest.mark.parametrize(("fault", "cause"), [("silent", "does not answer"), ("full", "no room")])
def test_a_reservation_that_a_switch_does_not_confirm_is_undone(store, fault, cause):
    rig = Rig(dumbbell())
    service, switch = serve(rig, store), rig.switches["s1"]
    if fault == "silent":
        switch.channel.write = lambda data: None
    else:
        switch.max_rules = switch.sizes()[0]
    with pytest.raises(Unconfirmed, match=f"s1 .*{cause}"):
        service.reserve(FIRST)
    assert not service.reservations() and not store.load()
    assert not any(link["reserved"] for link in service.links())


def test_reservations_keep_their_paths_through_a_restart(store):
    rig = Rig(triangle())
    service = serve(rig, store)
    service.reserve(FIRST)
    service.reserve(SECOND)
    service.release("a")
    rig.restart_controller()
    [record] = serve(rig, store).reservations()
    assert (record["id"], record["state"], record["path"]) == ("b", "active", ["s1", "s3", "s2"])


def test_a_displaced_reservation_is_reported_once_and_so_is_its_return(store, caplog):
    rig = Rig(dumbbell())
    service = serve(rig, store)
    service.reserve(FIRST)
    for up in (False, False, True, True):
        rig.set_link(0, up)
        rig.run(1)
        service.upkeep()
    assert [message for message in caplog.messages if "reservation" in message] == [
        "reservation 'a' is displaced: no path leads from h1 to h4",
        "reservation 'a' is restored",
    ]


def test_a_reservation_ends_with_its_lifetime(store, monkeypatch):
    service, now = serve(Rig(dumbbell()), store), time.time()
    service.reserve(Reservation("a", "h1", "h4", MBIT, lifetime=600))
    for later, held in ((599, 1), (900, 0)):
        monkeypatch.setattr(time, "time", lambda later=later: now + later)
        service.upkeep()
        assert len(service.reservations()) == len(store.load()) == held


def test_a_new_weight_reaches_the_meters_and_the_history(store):
    rig = Rig(dumbbell(on_port("gold", 1, reserved=3 * MBIT)))
    service = serve(rig, store)
    streams = [rig.start(f"h{n}", f"h{n + 3}", 60 * MBIT, (9, n)) for n in (1, 2)]
    rig.run(3)
    assert service.change_class("gold", 2.0, None)["weight"] == 2
    rig.run(3)
    assert [stream.passed / MBIT for stream in streams] == approx([21, 9], rel=0.02)
    allocated = [rate / MBIT for _, _, rate in service.history("gold")]
    assert [allocated[1], allocated[-1]] == approx([16.5, 21])
    with pytest.raises(InputError, match="max is below"):
        service.change_class("gold", None, MBIT)
    with pytest.raises(NotFound):
        service.change_class("silver", 1.0, None)


def test_a_store_that_cannot_be_written_voids_no_reservation(store, monkeypatch):
    store.save(Reservation("over", "h2", "h5", MBIT, lifetime=1))
    store.save(replace(FIRST, path=("s1", "gone", "s2")))
    rig = Rig(dumbbell())
    service = LiveService(rig.controller, Scheduler(rig), store)
    assert service.reservations()[0]["refusal"]["message"] == "the switches have not connected yet"
    with closing(sqlite3.connect(store.path)) as other:
        other.execute("BEGIN EXCLUSIVE")
        rig.bring_up()
        service.upkeep()
        assert [(held["id"], held["state"]) for held in service.reservations()] == [("a", "active")]
        assert str(store.path) in service.status()["warnings"][-1]
    monkeypatch.setattr("fairlane.storage.reservations._RETRY", 0)
    service.upkeep()
    assert [(held.id, held.path) for held in store.load()] == [("a", ("s1", "s2"))]
    assert not service.status()["warnings"]


KEEP = ("weight", "maximum")


def test_a_reservation_keeps_the_share_of_the_flow_that_it_takes_over(store):
    rig = Rig(dumbbell(on_port("gold", 1, weight=3, maximum=25 * MBIT)))
    service = serve(rig, store)
    gold, _ = [rig.start(f"h{n}", f"h{n + 3}", 60 * MBIT, (9, n)) for n in (1, 2)]
    rig.run(3)
    before, asked = gold.passed, Reservation("a", "h1", "h4", 0.2 * MBIT)
    record, _ = service.reserve(asked, KEEP)
    assert (record["weight"], record["max"]) == (3, 25 * MBIT)
    for seconds in (3, 12):  # While the old flow lingers, and once it has gone.
        rig.run(seconds)
        assert gold.passed >= 0.995 * before
        assert service.explain("gold:h1->h4")["flow"]["name"] == "reservation:a"
    service.change_class("gold", 5.0, None)
    assert service.reserve(asked, KEEP)[1] is False
    assert (store.load()[0].weight, store.load()[0].maximum) == (3, 25 * MBIT)


@pytest.mark.parametrize(
    ("src", "match", "keep", "expected"),
    [
        ("h1", Match(), KEEP, (5, 9e6)),  # Two running flows become one.
        ("h1", Match(dst_port=2), KEEP, (2, 5e6)),
        ("h1", Match(dst_port=1), KEEP, (3, 4.5e6)),  # The maximum makes room for the rate.
        ("h1", Match(dst_port=2), ["weight"], (2, None)),
        ("h1", Match(dst_port=2), ["maximum"], (1, 5e6)),
        ("h1", Match(protocol="icmp"), KEEP, (1, None)),
        ("h2", Match(), KEEP, (7, None)),  # Nothing runs, and a prefix holds the host.
        ("h3", Match(), KEEP, (1, None)),
    ],
)
def test_a_reservation_takes_after_the_classes_that_it_reaches(store, src, match, keep, expected):
    lab = TrafficClass("lab", Match(src="10.0.0.2/32"), Policy(7))
    one, two = on_port("one", 1, weight=3, maximum=4e6), on_port("two", 2, weight=2, maximum=5e6)
    rig = Rig(dumbbell(one, two, lab))
    service = serve(rig, store)
    for port in (1, 2):
        rig.start("h1", "h4", 10 * MBIT, (9, port))
    rig.run(1)
    record, _ = service.reserve(Reservation("a", src, "h4", 4.5e6, match), keep)
    assert (record["weight"], record["max"]) == expected


def test_reserved_traffic_stays_on_its_pinned_path_unsplit_even_after_a_restart(store):
    policy = Policy(split="none", path=("s1", "s3", "s2"))
    rig = Rig(replace(triangle(), classes=(TrafficClass("a", Match("h1", "h4"), policy),)))
    serve(rig, store).reserve(replace(FIRST, id="r"), KEEP)
    rig.restart_controller()
    service = serve(rig, store)
    rig.run(3)
    flow = service.explain("a")["flow"]
    assert (flow["split"], flow["paths"][0]["switches"]) == ("none", ["s1", "s3", "s2"])


def test_a_class_that_is_given_a_reserved_rate_needs_admission_until_it_is_taken_away(store):
    rig = Rig(dumbbell(on_port("gold", 1)))
    service = serve(rig, store)
    first = rig.start("h1", "h4", 60 * MBIT, (9, 1))
    rig.run(1)
    assert service.change_class("gold", None, None, 20 * MBIT)["reserved"] == 20 * MBIT
    rig.run(0.2)
    second = rig.start("h2", "h5", 60 * MBIT, (9, 1))
    assert not second.arrives
    rig.run(2)
    assert first.passed >= 20 * MBIT and not rig.retrace(second).arrivals
    service.change_class("gold", None, None, 0.0)
    rig.run(3)
    assert [first.passed / MBIT, second.passed / MBIT] == approx([15, 15], rel=0.03)
    assert not any(link["reserved"] for link in service.links())
    with pytest.raises(InputError, match="reserved is above"):
        service.change_class("gold", None, MBIT, 2 * MBIT)


def test_searching_the_columns_finds_what_searching_every_record_does(store, monkeypatch):
    gold = on_port("gold", 1, reserved=9 * MBIT)
    capped = on_port("capped", 2, maximum=MBIT)
    rig = Rig(replace(triangle(), classes=(gold, capped), tenants=(Tenant("lab", ("h2",)),)))
    service = serve(rig, store)
    assert service.select(Query("h1", "s1->s2", "name")) == ([], 0)
    for src in ("h1", "h2", "h3"):
        rig.start(src, "h4", 9 * MBIT, (9, 1))
    rig.start("h2", "h5", ports=(9, 2))
    for port in range(4):
        rig.start("h5", "h1", ports=(port + 1, 9))
    rig.run(4)
    records = report.flow_records(rig.controller.engine)
    assert {"dropped", "bulk"} <= {flow["kind"] for flow in records}
    assert max(len(flow["paths"]) for flow in records) == 2
    reference = of_records(records, {"h2": "lab"})
    assert service.totals() == reference.totals()
    searches = ["", "h1", "s3", "h5 to h1", "s2 to s3", "lab", "refused", "reserved", "maximum"]
    links = ["", "s1->s2", "s2->s3", "h5->s2", "s1->h1", "nowhere"]
    for query in map(Query._make, product(searches, links, ["", "name", "rate"], [0], [3])):
        rows, total = select(reference, query)
        assert service.select(query) == ([records[row] for row in rows], total), query

    monkeypatch.setattr("fairlane.tuning.RECORDS_AT_ONCE", 2)
    in_parts, total = service.select(Query())
    assert [flow["name"] for flow in in_parts] == [flow["name"] for flow in records]
    assert total == len(records)
