"""Numbers as people type them, and text as terminals may see it."""

import logging

import pytest
from gridfleet.nodes.dispatch.model.units import MEGAWATTS
from gridfleet.nodes.framework.logs import SafeFormatter
from gridfleet.nodes.framework.text import SECONDS, parse_number


@pytest.mark.parametrize(
    ("text", "units", "value"),
    [("21,7", None, 21.7), ("0,005", None, 0.005), ("1,234.5", None, 1234.5), ("1.234,5", None, 1234.5),
     ("1 234,5", None, 1234.5), ("1'234", None, 1234), ("1,234,567", None, 1234567), ("−3", None, -3),
     ("1e-4", None, 1e-4), ("1,5E-03", None, 0.0015), ("5 ms", SECONDS, 0.005), ("2min", SECONDS, 120),
     ("21.7 MW", MEGAWATTS, 21.7), ("300 kW", MEGAWATTS, 0.3), ("1.234", None, 1.234)],
)  # fmt: skip
def test_numbers_as_people_type_them(text, units, value):
    assert parse_number(text, units) == value


@pytest.mark.parametrize("text", ["1,234", "nan", ".nan", "1_0", "5 ms", "1 2", "1,2,3", "0x10", "1e999", "", "5 mW"])
def test_what_is_not_clearly_a_number(text):
    with pytest.raises(ValueError):
        parse_number(text, MEGAWATTS)


def test_a_log_line_carries_the_name_and_no_escape():
    record = logging.LogRecord("gridfleet.bus \x1b[2J", logging.WARNING, "", 0, "a\nb\x07\x9b", None, None)
    assert SafeFormatter().format(record) == r"[bus \x1b[2J] warning: a\nb\x07\x9b"
