"""The network file's JSON Schema. `python -m fairlane.formats.schema` prints it."""

from __future__ import annotations

import json

from fairlane.formats import keys
from fairlane.formats.kinds import NAME, Key, Keys, Schema, describe_keys


def network_schema() -> Schema:
    def listed(table: Keys) -> Schema:
        return {"type": ["array", "null"], "items": describe_keys(table)}

    def named(short: Schema, table: Keys) -> Schema:
        """By name, or as a list."""
        either = {"anyOf": [short, describe_keys(table)]}
        entries = describe_keys({"name": Key(NAME, "Its name.", True), **table})
        one = {"type": "object", "maxProperties": 1, "additionalProperties": either}
        alone = [NAME.schema()] if short == {"type": "null"} else []
        items = {"anyOf": [*alone, entries, one]}
        return {"type": ["object", "array", "null"], "additionalProperties": either, "items": items}

    def listed_or_named(table: Keys) -> Schema:
        rest = describe_keys({name: key for name, key in table.items() if name != "name"})
        return {**listed(table), "type": ["array", "object", "null"], "additionalProperties": rest}

    short_link = {"type": "array", "items": NAME.schema(), "minItems": 2, "maxItems": 3}
    sections = {
        "switches": named({"type": "null"}, keys.SWITCH),
        "links": {
            "type": ["array", "null"],
            "items": {"anyOf": [describe_keys(keys.LINK), short_link]},
        },
        "hosts": named(NAME.schema(), keys.HOST),
        "classes": listed_or_named(keys.CLASS),
        "tenants": listed_or_named(keys.TENANT),
        "events": {
            "type": ["array", "null"],
            "items": {"anyOf": [describe_keys(table) for table in keys.EVENTS.values()]},
        },
        "control": {**describe_keys(keys.CONTROL), "type": ["object", "null"]},
        "flows": listed_or_named(keys.FLOW),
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
