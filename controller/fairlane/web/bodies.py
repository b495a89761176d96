"""JSON bodies, in and out."""

from __future__ import annotations

import json
from typing import Any

from flask import Response, request
from werkzeug.exceptions import RequestEntityTooLarge, UnsupportedMediaType

from fairlane.model.errors import InputError

#: The largest request body, in bytes. A reservation with every field takes about 300.
MAX_BODY = 64 * 1024
_SLICE = 500
_dumps = json.JSONEncoder(allow_nan=False, separators=(",", ":")).encode


def json_response(body: object, status: int = 200) -> Response:
    return Response(_encode(body) + "\n", status, mimetype="application/json")


def _encode(body: object) -> str:
    """Long lists go in slices: no other thread runs during one call of the encoder."""
    if isinstance(body, dict):
        pairs = (f"{_dumps(str(key))}:{_encode(each)}" for key, each in body.items())
        return "{" + ",".join(pairs) + "}"
    if isinstance(body, list):
        slices = (_dumps(body[at : at + _SLICE])[1:-1] for at in range(0, len(body), _SLICE))
        return f"[{','.join(slices)}]"
    return _dumps(body)


def read_object() -> dict[str, Any]:
    """The request's body, which must be a JSON object."""
    # No form can send this type, and a script on another site needs a permission we never give.
    if request.mimetype != "application/json":
        raise UnsupportedMediaType("send JSON, with the header Content-Type: application/json")
    try:
        body = json.loads(_read_bytes(), object_pairs_hook=_without_repeats)
    except InputError:
        raise
    except RecursionError:
        raise InputError("the body is nested too deeply") from None
    except ValueError as error:
        raise InputError(f"the body is not JSON: {error}") from None
    if not isinstance(body, dict):
        raise InputError("the body must be a JSON object")
    return body


def _read_bytes() -> bytes:
    if "eventlet.input" in request.environ:
        # eventlet finds the end of a chunked body itself, but does not say so.
        request.environ["wsgi.input_terminated"] = True
    size, data = request.content_length or 0, b""
    while size <= MAX_BODY and (more := request.stream.read(MAX_BODY + 1 - len(data))):
        data += more
        size = max(size, len(data))
    if size > MAX_BODY:
        raise RequestEntityTooLarge(f"a request's body may have at most {MAX_BODY} bytes")
    return data


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    result = {}
    for key, value in pairs:
        if key in result:
            raise InputError(f"{key!r} is given twice")
        result[key] = value
    return result
