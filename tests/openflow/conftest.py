from __future__ import annotations

import logging

import pytest


@pytest.fixture(autouse=True)
def nothing_is_caught_and_logged(caplog):
    """The controller survives an exception in a handler, so a test would not notice one."""
    caplog.set_level(logging.INFO, "fairlane")
    yield
    caught = [record for record in caplog.get_records("call") if record.exc_info]
    assert not caught, logging.Formatter().format(caught[0])
