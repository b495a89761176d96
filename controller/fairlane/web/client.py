"""Talks to a running controller. It needs only the standard library, so commands start fast."""

from __future__ import annotations

import http.client
import json
import urllib.error
import urllib.request
from typing import Any
from urllib.parse import quote, urlsplit

from fairlane.model.errors import FairlaneError, InputError
from fairlane.model.reservation import Conflict, NotFound, Refused, Unconfirmed
from fairlane.web.address import check_token, is_loopback

_KINDS: dict[str, type[FairlaneError]] = {
    "invalid": InputError,
    "too_large": InputError,
    "not_found": NotFound,
    "conflict": Conflict,
    "unconfirmed": Unconfirmed,
}


class Unreachable(FairlaneError):
    """No controller answered."""


def segment(name: str) -> str:
    """A name as one segment of a path: `client.get(f"/api/v1/flows/{segment(name)}")`."""
    return quote(name, safe="", errors="replace")


class Client:
    """`address` is `HOST:PORT` or a URL. A path that does not start with / is under /api/v1."""

    def __init__(self, address: str, token: str | None = None, timeout: float = 15.0) -> None:
        self.url, host = _parse_address(address)
        if token:
            check_token(token)
        self._token, self._timeout = token, timeout
        # A proxy's loopback is not ours. The opener is built by hand so that it follows no
        # redirect, which could lead the token elsewhere.
        self._opener = urllib.request.OpenerDirector()
        self._opener.add_handler(urllib.request.ProxyHandler({} if is_loopback(host) else None))
        self._opener.add_handler(urllib.request.HTTPHandler())
        self._opener.add_handler(urllib.request.HTTPSHandler())
        self._opener.add_handler(urllib.request.UnknownHandler())

    def get(self, path: str) -> Any:
        return self._call("GET", path)

    def post(self, path: str, body: Any) -> Any:
        return self._call("POST", path, body)

    def patch(self, path: str, body: Any) -> Any:
        return self._call("PATCH", path, body)

    def delete(self, path: str) -> Any:
        return self._call("DELETE", path)

    def _call(self, method: str, path: str, body: Any = None) -> Any:
        url = self.url + (path if path.startswith("/") else f"/api/v1/{path}")
        request = urllib.request.Request(url, method=method)
        if body is not None:
            request.data = json.dumps(body).encode()
            request.add_header("Content-Type", "application/json")
        if self._token:
            request.add_header("Authorization", f"Bearer {self._token}")
        try:
            with self._opener.open(request, timeout=self._timeout) as response:
                status, data = response.status, response.read()
        except (OSError, http.client.HTTPException) as error:
            cause = error.reason if isinstance(error, urllib.error.URLError) else error
            raise Unreachable(
                f"no answer from a controller at {self.url} "
                f"({getattr(cause, 'strerror', None) or repr(cause)}). "
                "Start one with `fairlane run`, or give its address with --api"
            ) from None
        return self._interpret(status, data)

    def _interpret(self, status: int, data: bytes) -> Any:
        try:
            answer = json.loads(data)
        except ValueError:
            answer = None
        if not isinstance(answer, dict) or (status >= 300 and "message" not in answer):
            raise FairlaneError(f"{self.url} does not answer as Fairlane does (HTTP {status})")
        if status < 300:
            return answer
        word, message = str(answer.get("error")), answer["message"]
        if word == "refused":
            raise Refused(message, answer["link"], answer["available"])
        if word == "unauthorized":
            message += ": give it with --token or FAIRLANE_TOKEN"
        raise _KINDS.get(word, FairlaneError)(message)


def _parse_address(address: str) -> tuple[str, str]:
    """The base URL and its host. A bare port, or `:PORT`, is on this machine."""
    text = address.strip()
    if text.lstrip(":").isdigit():
        text = f"127.0.0.1:{text.lstrip(':')}"
    try:
        url = urlsplit(text if "://" in text else f"http://{text}")
        host, usable = url.hostname, url.port != 0 and url.scheme in ("http", "https")
    except ValueError:
        host, usable = None, False
    if not (host and usable and text.isascii() and text.isprintable() and " " not in text):
        raise InputError(f"{address!r} is no API address; write it as 127.0.0.1:8080")
    return f"{url.scheme}://{url.netloc}{url.path.rstrip('/')}", host
