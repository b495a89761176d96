"""Who may ask: the token, and the refusal of what another site's page could send."""

from __future__ import annotations

import hashlib
import hmac
import re

from flask import Flask, Response, request
from werkzeug.datastructures import WWWAuthenticate
from werkzeug.exceptions import Forbidden, Unauthorized

from fairlane.model.errors import InputError
from fairlane.web.address import check_token

#: The dashboard's own files hold no data, and must load before it can ask for the token.
_PUBLIC = {"dashboard", "static"}
#: Names that no outsider's DNS can point here: localhost, and addresses written as numbers.
_FIXED_HOST = re.compile(r"(localhost|\d+\.\d+\.\d+\.\d+|\[[0-9a-f:.]+\])(:\d+)?", re.IGNORECASE)
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


def install(app: Flask, token: str | None, loopback: bool) -> None:
    if token is not None:
        check_token(token)
    elif not loopback:
        raise InputError(
            "an API address other than loopback needs a token: give --token or set FAIRLANE_TOKEN"
        )

    @app.before_request
    def admit() -> None:
        if token is None:
            _refuse_rebinding()
        _refuse_other_sites()
        if token is not None and request.endpoint not in _PUBLIC:
            _require(token)

    @app.after_request
    def protect(response: Response) -> Response:
        response.headers.update(_HEADERS)
        response.headers.setdefault("Cache-Control", "no-store")
        return response


def _refuse_rebinding() -> None:
    """A page whose DNS name now points at loopback is same-origin, but sends that name."""
    if not _FIXED_HOST.fullmatch(request.headers.get("Host", "localhost")):
        raise Forbidden(
            "without a token, the API answers only as localhost or by its IP address; "
            "start the controller with --token to reach it by another name"
        )


def _refuse_other_sites() -> None:
    if request.endpoint == "dashboard" and request.headers.get("Sec-Fetch-Dest") == "document":
        return  # A link to the dashboard, followed from anywhere.
    origin, host = request.headers.get("Origin"), request.headers.get("Host", "").lower()
    own_origin = origin is None or origin.lower() in (f"http://{host}", f"https://{host}")
    own_site = request.headers.get("Sec-Fetch-Site", "none") in ("none", "same-origin")
    if not (own_origin and own_site):
        raise Forbidden("requests from another site's pages are refused")


def _require(token: str) -> None:
    scheme, _, given = request.headers.get("Authorization", "").partition(" ")
    # Digests have one length, so the comparison's time does not tell the token's.
    right = hmac.compare_digest(_digest(given.strip()), _digest(token))
    if not (right and scheme.lower() == "bearer"):
        cause = "the token is wrong" if given else "this controller needs its token"
        raise Unauthorized(cause, www_authenticate=WWWAuthenticate("bearer"))


def _digest(text: str) -> bytes:
    return hashlib.sha256(text.encode("utf-8", "replace")).digest()
