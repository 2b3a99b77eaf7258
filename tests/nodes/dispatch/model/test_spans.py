"""Spans, and what is known of a series. Every expected value can be checked on paper."""

import math
from datetime import datetime
from zoneinfo import ZoneInfo

from gridfleet.nodes.dispatch.model.coverage import MAX_GAPS, Coverage
from gridfleet.nodes.dispatch.model.spans import Daily, Spans

BERLIN = ZoneInfo("Europe/Berlin")
HOUR = 3600


def instant(text):
    return datetime.fromisoformat(text).timestamp()


def test_an_intervals_value_is_the_mean_by_time_and_a_gap_is_not_zero():
    spans = Spans([(30, 40, 7.0), (0, 5, 1.0), (5, 20, 3.0), (40, 45, math.inf)])
    assert spans.means(0, 10, 5) == [2, 3, None, 7, None]
    assert (spans.mean(15, 35), spans.mean(35, 45)) == (None, math.inf)
    assert (spans.first_gap(3), spans.first_gap(25), spans.first_gap(30)) == (20, 25, 45)


def test_newer_spans_are_laid_over_older_ones():
    merged = Spans.even(10, 10, [5, None, 6]).over(Spans([(0, 100, 1)]))
    assert merged.means(0, 10, 5) == [1, 5, 1, 6, 1]


def test_another_day_is_found_by_the_clock_on_the_wall():
    first = instant("2031-03-29T00:00+01:00")
    spans = Spans.even(first, HOUR, [*range(24), 100, 101, *range(103, 124)])  # the second day has no 02:00

    def at(text):
        return spans.on_another_day(instant(text), instant(text) + HOUR, BERLIN)

    assert [at(f"2031-07-01T0{hour}:00+02:00") for hour in (1, 2, 3)] == [101, 2, 103]
    assert at("2031-03-27T05:00+01:00") == 5


def test_a_daily_profile_follows_the_clocks():
    windows = Spans([(3 * HOUR, 23 * HOUR, 30.0), (23 * HOUR, 27 * HOUR, 10.0)])
    daily = Daily(windows, 3 * HOUR, BERLIN)
    assert daily.means(instant("2031-10-26T00:00+02:00"), HOUR, 5) == [10, 10, 10, 10, 30]
    assert daily.means(instant("2031-03-30T00:00+01:00"), 4 * HOUR, 2) == [20, 30]


def test_what_is_known_grows_and_its_gaps_close():
    coverage = Coverage.of(10, [12, 13, 16])
    assert coverage == (17, ((10, 12), (14, 16)))
    assert coverage.including(11, [14, 15, 20]) == (21, ((11, 12), (17, 20)))
    patchy = Coverage.of(0, range(0, 1000, 2))
    assert len(patchy.gaps) == MAX_GAPS and not any(map(patchy.covers, range(1, 1000, 2)))
