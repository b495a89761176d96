"""Works round the messages that a switch refuses."""

from __future__ import annotations

from fairlane.openflow.inventory.switch import LiveSwitch
from fairlane.openflow.protocol import wire
from fairlane.openflow.protocol.entries import Entry, group_key, meter_key

#: Errors, by type and code.
_TABLE_FULL, _GROUP_EXISTS, _UNKNOWN_GROUP = (5, 1), (6, 0), (6, 8)
_METER_EXISTS, _UNKNOWN_METER = (12, 1), (12, 3)
#: Someone deleted the group or meter that a rule uses; the next audit restores both.
_BAD_OUT_GROUP, _INVALID_METER = (2, 9), (12, 2)
_FULL = {
    _TABLE_FULL: "has a full table",
    (6, 3): "has no room for more groups",
    (12, 10): "has no room for more meters",
}


def take(switch: LiveSwitch, error: tuple[int, int], data: bytes) -> Entry | None:
    """`data` begins the message. Returns the entry that the switch will not hold, if any."""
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
        switch.forms_changed = True
        if error in (_UNKNOWN_GROUP, _UNKNOWN_METER):
            return None
    elif error in (_BAD_OUT_GROUP, _INVALID_METER, _UNKNOWN_METER):
        # If that was refused in the meantime, the rule now has a simpler form to try.
        form = switch.form(key)
        if sent and form and form.body == sent.body:
            switch.rejected.add(key)
        return None
    switch.rejected.add(key)
    problem = _FULL.get(error, f"refused a {entry.kind} (error {error[0]}, code {error[1]})")
    switch.complain(f"{problem}; Fairlane does without what it refuses")
    return entry
