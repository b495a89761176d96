"""The network file's JSON Schema. `python -m fairlane.formats.schema` prints it."""

from __future__ import annotations

import json

from fairlane.formats import keys
from fairlane.formats.kinds import NAME, Keys, Schema, describe_keys


def network_schema() -> Schema:
    def listed(table: Keys) -> Schema:
        return {"type": ["array", "null"], "items": describe_keys(table)}

    def named(short: Schema, table: Keys) -> Schema:
        either = {"anyOf": [short, describe_keys(table)]}
        return {"type": ["object", "null"], "additionalProperties": either}

    sections = {
        "switches": named({"type": "null"}, keys.SWITCH),
        "links": listed(keys.LINK),
        "hosts": named(NAME.schema(), keys.HOST),
        "classes": listed(keys.CLASS),
        "tenants": listed(keys.TENANT),
        "events": {
            "type": ["array", "null"],
            "items": {"anyOf": [describe_keys(table) for table in keys.EVENTS.values()]},
        },
        "control": {**describe_keys(keys.CONTROL), "type": ["object", "null"]},
        "flows": listed(keys.FLOW),
        "demands": listed(keys.DEMAND),
        "workload": {**describe_keys(keys.WORKLOAD), "type": ["object", "null"]},
    }
    top = describe_keys(keys.TOP)
    for name, section in sections.items():
        top["properties"][name].update(section)
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "Fairlane network file",
        **top,
        "anyOf": [{"required": [name]} for name in (*keys.TOPOLOGY, *keys.POLICY_ALONE)],
    }


if __name__ == "__main__":
    print(json.dumps(network_schema(), indent=2))
