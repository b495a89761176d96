"""Reads what a switch holds, and takes in the errors that it reports."""

from __future__ import annotations

import logging
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from fairlane.openflow.compile import pipeline
from fairlane.openflow.inventory.switch import Switch
from fairlane.openflow.protocol import replies, wire
from fairlane.openflow.protocol.entries import Entry, group_key, is_ours, meter_key
from fairlane.openflow.protocol.replies import StoredRule

log = logging.getLogger("fairlane")

_TABLE_FULL, _GROUP_EXISTS, _UNKNOWN_GROUP = (5, 1), (6, 0), (6, 8)
_METER_EXISTS, _UNKNOWN_METER = (12, 1), (12, 3)
#: Someone deleted the group or meter that a rule uses; the next audit restores both.
_BAD_OUT_GROUP, _INVALID_METER = (2, 9), (12, 2)
_FULL = {
    _TABLE_FULL: "has a full table",
    (6, 3): "has no room for more groups",
    (12, 10): "has no room for more meters",
}


class Contents(NamedTuple):
    meters: dict[int, bytes]
    groups: dict[int, bytes]
    rules: list[StoredRule]


def read(switch: Switch, on_read: Callable[[Contents, float], None]) -> None:
    session = switch.session
    assert session is not None
    switch.touched = set()
    bodies: dict[int, bytes] = {}

    def keep(kind: int, body: bytes | None, now: float) -> None:
        bodies[kind] = body or b""
        if len(bodies) == len(requests) and switch.session is session:
            try:
                meters = dict(replies.meters(bodies.get(wire.METER_CONFIG, b"")))
                groups = dict(replies.groups(bodies.get(wire.GROUP_DESC, b"")))
                rules = list(replies.rules(bodies[wire.FLOW_STATS]))
            except replies.Malformed:
                # The next audit tries again. A switch that was never read has to call again.
                switch.touched = None
                if not switch.read:
                    session.close()
                raise
            on_read(Contents(meters, groups, rules), now)

    requests = {wire.FLOW_STATS: wire.which_rules()}
    if switch.has_groups:
        requests[wire.GROUP_DESC] = b""
    if switch.has_meters:
        requests[wire.METER_CONFIG] = wire.which(wire.ALL_METERS)
    for kind, body in requests.items():
        session.ask(kind, body, partial(keep, kind))


def reconcile(switch: Switch, contents: Contents) -> int:
    """Note what the switch really holds, so that the next transaction mends the difference.

    Returns how many entries had been lost or changed. Another controller's rules are cleared
    when the switch connects. Those that someone adds later are left alone.
    """
    held = {meter_key(n): Entry(meter_key(n), body) for n, body in contents.meters.items()}
    held.update((group_key(n), Entry(group_key(n), body)) for n, body in contents.groups.items())
    foreign = [r for r in contents.rules if not is_ours(r.cookie) and r.table <= pipeline.NOTIFY]
    if switch.read and any(not is_ours(rule.cookie) for rule in contents.rules):
        switch.complain("holds rules that Fairlane did not make; they are left alone")
        held = {
            key: e for key, e in held.items() if key in switch.installed or key in switch.desired
        }
    elif foreign:
        log.info("%s: removing %d rules of another controller", switch, len(foreign))
        for cookie, table, priority, match, _ in foreign:
            switch.send(wire.delete_rule(cookie, table, priority, match))
    for cookie, table, priority, match, instructions in contents.rules:
        if is_ours(cookie):
            held[cookie] = Entry(cookie, instructions, 0, table, priority, match)

    touched, switch.touched = switch.touched or set(), None
    installed, repairs = switch.installed, 0
    if any(key not in held and key not in touched and e.is_meter for key, e in installed.items()):
        # These outlive their meter, and find the new one only when they are sent again.
        held = {key: entry for key, entry in held.items() if not pipeline.is_early_copy(entry)}
    for key in (held.keys() | installed.keys()) - touched:
        found, believed = held.get(key), installed.get(key)
        # Other makes may word an entry differently when they give it back.
        if found and believed and (found.body == believed.body or not switch.open_vswitch):
            continue
        if found is None:
            del installed[key]
        else:
            installed[key] = found
        switch.dirty.add(key)
        repairs += believed is not None
    if not switch.read:
        switch.dirty.update(switch.desired)
    retry, switch.rejected = switch.rejected, set()
    switch.dirty |= retry
    if not all(map(is_ours, retry)):
        switch.dirty.update(key for key, e in switch.desired.items() if e.meter or e.groups)
    switch.read = True
    return repairs


def take_error(switch: Switch, error: tuple[int, int], data: bytes) -> Entry | None:
    """Work round a refused message. Returns the entry that the switch will not hold, if any."""
    kind = data[1] if len(data) >= 16 else None
    number = int.from_bytes(data[12:16], "big")
    keys = {
        wire.FLOW_MOD: int.from_bytes(data[8:16], "big"),
        wire.GROUP_MOD: group_key(number),
        wire.METER_MOD: meter_key(number),
    }
    if kind not in keys:
        switch.complain(f"refused a message of type {kind} (error {error[0]}, code {error[1]})")
        return None
    key = keys[kind]
    entry = switch.desired.get(key)
    if entry is None:
        return None
    switch.dirty.add(key)
    if error in (_GROUP_EXISTS, _METER_EXISTS):
        switch.installed[key] = Entry(key, b"")
        return None
    sent = switch.installed.pop(key, None)
    if not entry.is_rule:
        switch.redo_users_of(key)
        if error in (_UNKNOWN_GROUP, _UNKNOWN_METER):
            return None
    elif error in (_BAD_OUT_GROUP, _INVALID_METER, _UNKNOWN_METER):
        # If that was refused in the meantime, the rule now has a simpler form to try.
        form = switch.form(key)
        if sent and form and form.body == sent.body:
            switch.rejected.add(key)
        return None
    switch.rejected.add(key)
    what = "rule" if entry.is_rule else "meter" if entry.is_meter else "group"
    problem = _FULL.get(error, f"refused a {what} (error {error[0]}, code {error[1]})")
    switch.complain(f"{problem}; Fairlane does without what it refuses")
    return entry
