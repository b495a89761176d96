"""What the server and its client must agree on before a request: addresses and tokens."""

from __future__ import annotations

import ipaddress
import re

from fairlane.model.errors import InputError


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def check_token(token: str) -> None:
    if not re.fullmatch(r"[!-~]+", token):
        raise InputError("a token must be printable ASCII without spaces, to fit an HTTP header")
