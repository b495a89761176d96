"""Lets any name stand in one segment of a URL, even a name with a slash in it.

A WSGI server decodes `%2F` before the application sees the path, so the flow `a/history` could
not be told from the history of the flow `a`. Routes are matched on the encoded path instead.
"""

from __future__ import annotations

from typing import Any
from urllib.parse import quote, unquote, unquote_to_bytes, urlsplit

from flask import Flask, request
from werkzeug.routing import BaseConverter


class _Name(BaseConverter):
    def to_python(self, value: str) -> str:
        return unquote(value)

    def to_url(self, value: str) -> str:
        return quote(value, safe="")


def install(app: Flask) -> None:
    """Add the converter `<name:...>`. Call this before any route uses it."""
    app.url_map.converters["name"] = _Name
    app.url_map.merge_slashes = False
    inner = app.wsgi_app

    @app.url_value_preprocessor
    def from_query(endpoint: str | None, values: dict[str, Any] | None) -> None:
        # Browsers take `.` and `..` out of a path, however they are encoded.
        if values and endpoint != "static":
            values.update((key, request.args[key]) for key in values.keys() & request.args.keys())

    def with_encoded_path(environ: dict[str, Any], start_response: Any) -> Any:
        environ["PATH_INFO"] = "/".join(quote(part, safe="") for part in _segments(environ))
        return inner(environ, start_response)

    app.wsgi_app = with_encoded_path  # type: ignore[method-assign,assignment]


def _segments(environ: dict[str, Any]) -> list[bytes]:
    # eventlet gives the first, most other servers the second. WSGI strings hold bytes as Latin-1.
    raw = environ.get("RAW_PATH_INFO") or environ.get("REQUEST_URI")
    if not raw:
        return environ.get("PATH_INFO", "").encode("latin-1").split(b"/")
    path = raw.partition("?")[0] if raw.startswith("/") else urlsplit(raw).path
    return [unquote_to_bytes(part) for part in path.encode("latin-1").split(b"/")]
