"""The OpenAPI document that the API serves, and that its tests hold it to."""

from __future__ import annotations

import functools
import re
from typing import Any

from fairlane import __version__
from fairlane.web.bodies import MAX_BODY
from fairlane.web.flow_query import ORDERS
from fairlane.web.schemas import Schema, array, components, exactly, ref

_FAILURES = {
    400: "The request is wrong; the message says how.",
    401: "The token is missing or wrong.",
    403: "The request came from another site's page, or by a host name that needs a token.",
    404: "Nothing has that name.",
    409: "`refused`: there is no room; see `link` and `available`. "
    "`conflict`: a different reservation has the id, or the same traffic.",
    413: f"The body has more than {MAX_BODY} bytes.",
    415: "The content type is not application/json.",
    500: "The controller failed, such as when it cannot write its state.",
    503: "The switches did not confirm the change, so it was undone.",
}
_COUNT = {"type": "integer", "minimum": 0}
_FLOW_QUERY = {
    "search": ("Words that the flow's name, class, hosts or kind must hold.", {"type": "string"}),
    "link": ("Only flows that cross this link.", {"type": "string"}),
    "sort": ("Rates sort from the largest.", {"type": "string", "enum": list(ORDERS)}),
    "offset": ("How many flows to skip.", _COUNT),
    "limit": ("The most flows to list. `total` counts them all.", _COUNT),
}


@functools.cache
def document() -> dict[str, Any]:
    return {
        "openapi": "3.1.0",
        "info": {
            "title": "Fairlane",
            "version": __version__,
            "description": "Rates are in bit/s of Ethernet frames, and times in seconds. "
            "Null stands for unlimited or not known. Names in paths are percent-encoded.",
        },
        "security": [{}, {"token": []}],
        "paths": {path: _with_names(path, item) for path, item in _paths().items()},
        "components": {
            "schemas": components(),
            "responses": {str(code): _answer(why, ref("Error")) for code, why in _FAILURES.items()},
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _paths() -> dict[str, dict[str, Any]]:
    page = exactly({"flows": array(ref("Flow")), "total": _COUNT})
    flows = _operation("listFlows", "The flows", page, 400)
    flows["parameters"] = [
        {"name": name, "in": "query", "description": meaning, "schema": schema}
        for name, (meaning, schema) in _FLOW_QUERY.items()
    ]
    reserve = _operation(
        "reserve", "Reserve a rate", ref("Reservation"), 404, 409, 503, body="ReservationRequest"
    )
    reserve["responses"]["200"] = _answer("The same request was made before.", ref("Reservation"))
    reserve["responses"]["201"] = _answer("The switches have confirmed it.", ref("Reservation"))
    change = _operation(
        "changeClass", "Change a weight or maximum", ref("Class"), 404, 503, body="ClassChange"
    )
    released = exactly({"released": {"type": "string"}})
    metrics = _operation("getMetrics", "Prometheus metrics", {})
    metrics["responses"]["200"]["content"] = {"text/plain": {"schema": {"type": "string"}}}
    routes = {
        "status": {"get": _operation("getStatus", "The controller's state", ref("Status"))},
        "topology": {"get": _operation("getTopology", "The network", ref("Topology"))},
        "links": {"get": _operation("listLinks", "Links, by direction", _list("links", "Link"))},
        "flows": {"get": flows},
        "flows/{name}": {"get": _operation("getFlow", "One flow", ref("Flow"), 404)},
        "flows/{name}/history": {
            "get": _operation("getHistory", "Rates, oldest first", _list("history", "Sample"), 404)
        },
        "flows/{name}/explanation": {
            "get": _operation("explainFlow", "Why this rate and path", ref("Explanation"), 404)
        },
        "classes": {"get": _operation("listClasses", "The classes", _list("classes", "Class"))},
        "classes/{name}": {
            "get": _operation("getClass", "One class", ref("Class"), 404),
            "patch": change,
        },
        "reservations": {
            "get": _operation(
                "listReservations", "The reservations", _list("reservations", "Reservation")
            ),
            "post": reserve,
        },
        "reservations/{id}": {
            "get": _operation("getReservation", "One reservation", ref("Reservation"), 404),
            "delete": _operation("release", "End a reservation", released, 404, 503),
        },
        "openapi.json": {"get": _operation("getOpenApi", "This document", {"type": "object"})},
    }
    return {
        **{f"/api/v1/{path}": item for path, item in routes.items()},
        "/metrics": {"get": metrics},
    }


def _list(key: str, item: str) -> Schema:
    return exactly({key: array(ref(item))})


def _answer(meaning: str, schema: Schema) -> dict[str, Any]:
    return {"description": meaning, "content": {"application/json": {"schema": schema}}}


def _operation(
    name: str, summary: str, result: Schema, *failures: int, body: str | None = None
) -> dict[str, Any]:
    responses = {"200": _answer(summary, result)}
    for code in sorted({401, 403, 500, *failures, *((400, 413, 415) if body else ())}):
        responses[str(code)] = {"$ref": f"#/components/responses/{code}"}
    operation = {"operationId": name, "summary": summary, "responses": responses}
    if body:
        content = {"application/json": {"schema": ref(body)}}
        operation["requestBody"] = {"required": True, "content": content}
    return operation


def _with_names(path: str, item: dict[str, Any]) -> dict[str, Any]:
    parameters = [
        {"name": name, "in": "path", "required": True, "schema": {"type": "string"}}
        for name in re.findall(r"{(\w+)}", path)
    ]
    return {**item, "parameters": parameters} if parameters else item
