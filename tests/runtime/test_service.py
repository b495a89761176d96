"""What the API offers, on a controller with emulated switches and a real store."""

from __future__ import annotations

import time
from contextlib import nullcontext

import pytest
from pytest import approx

from fairlane.model.errors import InputError
from fairlane.model.reservation import NotFound, Reservation, Unconfirmed
from fairlane.runtime.service import LiveService
from fairlane.storage import ReservationStore
from tests.emulation.networks import MBIT, dumbbell, on_port, triangle
from tests.emulation.rig import Rig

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
