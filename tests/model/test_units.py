import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fairlane.model.errors import InputError
from fairlane.model.units import format_rate, parse_duration, parse_rate, parse_size, spell_rate


@pytest.mark.parametrize(
    "text",
    [
        *("10M", "10Mbps", "10mbit", "10 Mbit/s", "10 Mb/s", "1.25 MB/s", "10m", "10 MBIT/S"),
        *("10 MBit/s", "0.01G", "1e4k", "10000000 bit/s", "1.25 Mbytes/sec", "10\u00a0Mb/s"),
    ],
)
def test_the_usual_spellings_of_a_rate_are_equal(text):
    assert parse_rate(text) == 10e6


def test_zero_and_unlimited_need_no_unit():
    assert (parse_rate(0), parse_rate("0"), parse_rate("Unlimited")) == (0, 0, math.inf)


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (10, "needs a unit"),
        ("1e7", "needs a unit"),
        ("-1M", "negative"),
        ("1,5M", "point"),
        ("10 MBPS", "bits or bytes"),
        ("10ms", "not a unit"),
        ("1e999G", "too large"),
        *((value, "not a rate") for value in (math.nan, math.inf, True, None, "", "M")),
    ],
)
def test_a_doubtful_rate_is_refused_with_its_cause(value, cause):
    with pytest.raises(InputError, match=cause):
        parse_rate(value)


def test_durations_are_in_seconds_and_sizes_in_bytes():
    assert [parse_duration(t) for t in ("500ms", "15s", 15, "2 MIN", "1h")] == [
        0.5,
        15,
        15,
        120,
        3600,
    ]
    assert [parse_size(t) for t in (1500, "10 kB", "4MiB", "1g")] == [1500, 1e4, 4 * 2**20, 1e9]
    for parse in (parse_duration, parse_size):
        with pytest.raises(InputError, match="not a unit"):
            parse("3 Mbit")


@pytest.mark.parametrize(
    ("rate", "text"),
    [(9.9e6, "9.9 Mb/s"), (999_999, "1 Mb/s"), (-1e-9, "0 b/s"), (None, "unlimited")],
)
def test_a_rate_is_shown_to_three_digits(rate, text):
    assert format_rate(rate) == text


@settings(derandomize=True, deadline=None)
@given(st.floats(1, 1e18))
def test_a_spelled_rate_reads_back_exactly(rate):
    assert parse_rate(spell_rate(rate)) == rate


def test_rates_that_differ_in_their_last_bits_are_shown_alike():
    assert {format_rate(1485000 + error) for error in (-1e-6, 0, 1e-6)} == {"1.48 Mb/s"}
