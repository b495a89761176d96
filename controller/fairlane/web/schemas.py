"""JSON Schemas for the API. Those of responses are derived from the engine's record types."""

from __future__ import annotations

from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from fairlane.engine import records
from fairlane.web import errors, inputs

Schema = dict[str, Any]

_SCALARS = {str: "string", float: "number", int: "integer", bool: "boolean", type(None): "null"}
_MEANINGS = {
    "Flow.name": "The flow's name in the network file, else `class:src->dst`.",
    "Flow.kind": "`bulk` shares links; `small` is pings and the like; `dropped` was refused.",
    "Flow.demand": "What the flow wants; null if it wants more than it has.",
    "Flow.rate": "Allocated over all paths; null if nothing limits the flow.",
    "Flow.measured": "What the meter lets through.",
    "Flow.offered": "What arrives at the meter.",
    "Flow.bottleneck": "A link's name, `max` or `demand`.",
    "Link.name": "One direction, such as `s1->s2`; a parallel link is `s1->s2#2`.",
    "Refusal.link": "The link that lacks room; null if there is no path.",
    "Refusal.available": "The largest rate that would fit.",
    "Reservation.state": "`displaced`: it no longer fits, and is restored when there is room.",
    "Reservation.expires": "Seconds since the epoch; null if it lasts until released.",
    "Status.ready": "The file's switches and links are found, and their rules confirmed.",
    "Status.fairness": "Jain's index of measured over allocated rate, among bulk flows.",
    "Status.counters": "Totals since the controller started.",
    "Sharer.limited_here": "False if the flow is held lower somewhere else.",
    "Candidate.cost": "By the routing rule, with rates in Mb/s; lower is better.",
    "Explanation.link": "The bottleneck, or the link that lacked room.",
    "Explanation.sum": "The arithmetic that gives the rate, a line for each step.",
}


def ref(name: str) -> Schema:
    return {"$ref": f"#/components/schemas/{name}"}


def array(item: Schema) -> Schema:
    return {"type": "array", "items": item}


def exactly(properties: dict[str, Schema], required: list[str] | None = None) -> Schema:
    """An object with no other keys. All are required, unless `required` names fewer."""
    return {
        "type": "object",
        "properties": properties,
        "required": list(properties) if required is None else required,
        "additionalProperties": False,
    }


def components() -> dict[str, Schema]:
    kinds = {_title(kind): kind for name, kind in vars(records).items() if name.endswith("Record")}
    return {**{title: _record(title, kind) for title, kind in kinds.items()}, **_own_schemas()}


def _title(record: type) -> str:
    return record.__name__.removesuffix("Record")


def _record(title: str, record: type) -> Schema:
    fields = {name: _schema(hint) for name, hint in get_type_hints(record).items()}
    for name, schema in fields.items():
        if meaning := _MEANINGS.get(f"{title}.{name}"):
            schema["description"] = meaning
    return exactly(fields)


def _schema(hint: Any) -> Schema:
    origin, arguments = get_origin(hint), get_args(hint)
    if hint is Any:
        return {}
    if origin is Union:
        return {"anyOf": [_schema(argument) for argument in arguments]}
    if origin is Literal:
        return {"type": "string", "enum": list(arguments)}
    if origin is list:
        return array(_schema(arguments[0]))
    if origin is dict:
        return {"type": "object", "additionalProperties": _schema(arguments[1])}
    return {"type": _SCALARS[hint]} if hint in _SCALARS else ref(_title(hint))


def _own_schemas() -> dict[str, Schema]:
    name = {"type": "string", "minLength": 1, "maxLength": inputs.MAX_NAME}
    weight = {"type": "number", "minimum": inputs.MIN_WEIGHT, "maximum": inputs.MAX_WEIGHT}
    maximum = {"anyOf": [ref("Rate"), {"type": "null"}], "description": "Null is unlimited."}
    port = {"type": "integer", "minimum": 1, "maximum": 65535}
    match: dict[str, Schema] = {
        "protocol": {"enum": ["tcp", "udp", "icmp"], "description": "If absent, TCP and UDP."},
        "src_port": port,
        "dst_port": port,
        "dscp": {"type": "integer", "minimum": 0, "maximum": 63},
    }
    reservation = {
        "id": {**name, "description": "Repeating a request with its id reserves once."},
        "from": {**name, "description": "The sending host."},
        "to": {**name, "description": "The receiving host."},
        "src": {**name, "description": "Another spelling of `from`."},
        "dst": {**name, "description": "Another spelling of `to`."},
        "rate": ref("Rate"),
        "match": exactly(match, required=[]),
        "weight": weight,
        "max": maximum,
        "lifetime": {
            "type": ["string", "number", "null"],
            "description": "Seconds, or a time such as `90s`. If absent, until it is released.",
        },
    }
    ends = [{"from", "src"}, {"to", "dst"}]
    error: dict[str, Schema] = {
        "error": {"type": "string", "enum": errors.WORDS},
        "message": {"type": "string"},
        "link": {"type": ["string", "null"], "description": _MEANINGS["Refusal.link"]},
        "available": {"type": "number", "description": _MEANINGS["Refusal.available"]},
    }
    number = {"type": "number"}
    return {
        "Rate": {
            "description": "A number of bit/s, or text with a unit.",
            "type": ["string", "number"],
            "minimum": inputs.MIN_RATE,
            "maximum": inputs.MAX_RATE,
            "examples": ["8M", 8000000],
        },
        "ReservationRequest": {
            **exactly(reservation, required=["rate"]),
            "allOf": [{"oneOf": [{"required": [key]} for key in sorted(end)]} for end in ends],
            "examples": [{"from": "h1", "to": "h2", "rate": "8M"}],
        },
        "ClassChange": {**exactly({"weight": weight, "max": maximum}, []), "minProperties": 1},
        "Sample": exactly(
            {"time": number, "measured": number, "rate": {"type": ["number", "null"]}}
        ),
        "Error": exactly(error, required=["error", "message"]),
    }
