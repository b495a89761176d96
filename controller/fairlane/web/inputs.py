"""Request bodies, spelled as in the network file, checked and turned into the model's terms."""

from __future__ import annotations

import difflib
import math
import secrets
from collections.abc import Callable, Collection
from typing import Any

from fairlane.formats import parse_match
from fairlane.model.errors import InputError
from fairlane.model.policy import Match
from fairlane.model.reservation import Reservation
from fairlane.model.units import format_rate, parse_duration, parse_rate

MAX_NAME = 128
#: Meters count whole kilobits a second.
MIN_RATE = 1e3
MAX_RATE = 1e15
MIN_WEIGHT, MAX_WEIGHT = 1e-6, 1e6
MAX_LIFETIME = 10 * 365 * 86400.0

_OTHER_SPELLING = {"src": "from", "dst": "to"}


def parse_reservation(body: dict[str, Any], now: float) -> Reservation:
    for other, key in _OTHER_SPELLING.items():
        if other in body and key in body:
            raise InputError(f"give {key} or {other}, not both")
    body = {_OTHER_SPELLING.get(key, key): value for key, value in body.items()}
    fields = _read(body, _RESERVATION, required=("from", "to", "rate"))
    reservation = Reservation(
        id=fields.get("id") or f"r-{secrets.token_hex(4)}",
        src=fields["from"],
        dst=fields["to"],
        rate=fields["rate"],
        match=fields.get("match", Match()),
        weight=fields.get("weight", 1.0),
        maximum=fields.get("max", math.inf),
        lifetime=fields.get("lifetime"),
        created=now,
    )
    if reservation.src == reservation.dst:
        raise InputError("from and to must be different hosts")
    if reservation.rate > reservation.maximum:
        rate, maximum = format_rate(reservation.rate), format_rate(reservation.maximum)
        raise InputError(f"rate ({rate}) is above max ({maximum})")
    return reservation


def parse_class_change(body: dict[str, Any]) -> tuple[float | None, float | None]:
    """The new weight and maximum; None for one that stays. `"max": null` lifts the maximum."""
    fields = _read(body, _CLASS_CHANGE)
    if "max" in body:
        fields.setdefault("max", math.inf)
    if not fields:
        raise InputError("give weight, max or both")
    return fields.get("weight"), fields.get("max")


def _read(
    body: dict[str, Any], parsers: dict[str, Callable[[Any], Any]], required: Collection[str] = ()
) -> dict[str, Any]:
    fields = {}
    for key, value in body.items():
        if key not in parsers:
            near = difflib.get_close_matches(key[:MAX_NAME], parsers, n=1)
            hint = f"did you mean {near[0]}?" if near else f"use {', '.join(parsers)}"
            raise InputError(f"unknown key {key[:MAX_NAME]!r}; {hint}")
        try:
            if value is not None:
                fields[key] = parsers[key](value)
        except InputError as error:
            raise InputError(f"{key}: {error.cause}") from None
    missing = [key for key in required if key not in fields]
    if missing:
        raise InputError(f"missing: {', '.join(missing)}")
    return fields


def _is_number(value: Any) -> bool:
    return isinstance(value, (int, float)) and not isinstance(value, bool)


def _name(value: Any) -> str:
    if not (isinstance(value, str) and 0 < len(value) <= MAX_NAME and value.isprintable()):
        raise InputError(f"must be text of 1 to {MAX_NAME} printable characters")
    return value


def _id(value: Any) -> str:
    if value in (".", ".."):
        raise InputError("cannot be . or .., which a URL cannot name")
    return _name(value)


def _rate(value: Any) -> float:
    if isinstance(value, str):
        value = parse_rate(value)
    elif not _is_number(value):
        raise InputError('must be a rate such as "8M", or a number of bit/s')
    if not MIN_RATE <= value <= MAX_RATE:
        raise InputError('must be from 1 kb/s to 1 Pb/s; a bare number is in bit/s, unlike "8M"')
    return float(value)


def _maximum(value: Any) -> float:
    return math.inf if value == "unlimited" else _rate(value)


def _weight(value: Any) -> float:
    if not (_is_number(value) and MIN_WEIGHT <= value <= MAX_WEIGHT):
        raise InputError(f"must be a number from {MIN_WEIGHT:f} to {MAX_WEIGHT:.0f}")
    return float(value)


def _lifetime(value: Any) -> float:
    if isinstance(value, str):
        value = parse_duration(value)
    if not (_is_number(value) and 0 < value <= MAX_LIFETIME):
        raise InputError('must be a time such as "90s", or seconds; above 0, at most ten years')
    return float(value)


def _match(value: Any) -> Match:
    if not isinstance(value, dict):
        raise InputError('must be an object such as {"protocol": "tcp", "dst_port": 5201}')
    if "src" in value or "dst" in value:
        raise InputError("takes no src or dst here, because from and to name the hosts")
    return parse_match(value)


_CLASS_CHANGE: dict[str, Callable[[Any], Any]] = {"weight": _weight, "max": _maximum}
_RESERVATION: dict[str, Callable[[Any], Any]] = {
    "id": _id,
    "from": _name,
    "to": _name,
    "rate": _rate,
    "match": _match,
    "lifetime": _lifetime,
    **_CLASS_CHANGE,
}
