"""Holds a response to the OpenAPI document."""

import re

from jsonschema import Draft202012Validator


def validate(document, schema, value):
    Draft202012Validator({**schema, "components": document["components"]}).validate(value)


def check_response(document, method, path, status, body):
    """`path` is percent-encoded. Returns the route that it belongs to."""
    (route,) = (
        route
        for route in document["paths"]
        if re.fullmatch(re.sub(r"{\w+}", "[^/]+", route), path.partition("?")[0])
    )
    responses = document["paths"][route][method.lower()]["responses"]
    assert str(status) in responses, f"{method} {route} is not documented to answer {status}"
    response = responses[str(status)]
    if "$ref" in response:
        response = document["components"]["responses"][response["$ref"].rpartition("/")[2]]
    if route != "/metrics" or status != 200:
        validate(document, response["content"]["application/json"]["schema"], body)
    return route
