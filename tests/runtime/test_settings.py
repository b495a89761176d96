from __future__ import annotations

from pathlib import Path

import pytest

from fairlane.model.errors import InputError
from fairlane.runtime.settings import Settings, address, spell


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("6653", "127.0.0.1:6653"),
        (":6653", "127.0.0.1:6653"),
        ("localhost:80", "127.0.0.1:80"),
        ("http://127.0.0.2:8080/", "127.0.0.2:8080"),
        ("[::1]:6653", "[::1]:6653"),
    ],
)
def test_an_address_without_a_host_means_loopback(text, expected):
    assert spell(address(text, "--listen")) == expected


@pytest.mark.parametrize("text", ["", "127.0.0.1", "127.0.0.1:65536", "name:80", "127.0.0.1:-1"])
def test_a_wrong_address_is_refused_with_its_option(text):
    with pytest.raises(InputError, match=r"--listen: .* is not an IP address and a port"):
        address(text, "--listen")


def test_with_an_empty_environment_the_api_is_on_loopback_and_there_is_no_file():
    settings = Settings.from_environment({})
    assert settings == Settings(api=("127.0.0.1", 8080))
    assert settings.network().links == ()


def test_a_managers_settings_come_from_the_environment():
    names = "NETWORK", "API", "STATE", "TOKEN", "FLOWS_AS_CLASSES"
    values = "dumbbell", "OFF", "state.sqlite", "word", "1"
    settings = Settings.from_environment({f"FAIRLANE_{n}": v for n, v in zip(names, values)})
    assert (settings.api, settings.state, settings.token) == (None, Path("state.sqlite"), "word")
    network = settings.network()
    assert network.flows and {f.name for f in network.flows} <= {c.name for c in network.classes}


@pytest.mark.parametrize("name", ["FAIRLANE_API", "FAIRLANE_API_FD"])
def test_a_wrong_variable_is_named(name):
    with pytest.raises(InputError, match=f"{name}: 'nonsense'"):
        Settings.from_environment({name: "nonsense"})
