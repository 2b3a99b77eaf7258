"""The forecaster, on histories whose future is plain."""

import math
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from gridfleet.nodes.feeds.learned import Learner

BERLIN = ZoneInfo("Europe/Berlin")
HOUR, DAY = 3600, 86400
MAY = datetime(2031, 5, 1, tzinfo=BERLIN).timestamp()


def taught(value, days, first=MAY, zone=BERLIN, step=HOUR):
    learner = Learner(step, zone)
    for start in np.arange(first, first + days * DAY, step).tolist():
        learner.add(start, value(start))
    return learner


def local_hour(instant):
    return datetime.fromtimestamp(instant, BERLIN).hour


def sun(instant):
    return max(math.sin((instant % DAY / HOUR - 5) / 12 * math.pi), 0.0)


@pytest.mark.parametrize("step", [300, 1800, 4 * HOUR, DAY])
def test_days_that_are_alike_are_forecast_exactly(step):
    forecast = taught(lambda t: 1 + local_hour(t), 3, step=step).forecast(MAY + 3 * DAY, 40)
    assert forecast == pytest.approx([1 + local_hour(MAY + 3 * DAY + n * step) for n in range(40)])


@pytest.mark.parametrize("day", [(2031, 3, 29), (2031, 10, 25)])
def test_a_demand_follows_the_clocks_when_they_change_and_the_sun_does_not(day):
    now = datetime(*day, 12, tzinfo=BERLIN).timestamp()
    coming = [now + n * HOUR for n in range(36)]
    assert taught(local_hour, 5, now - 5 * DAY).forecast(now, 36) == pytest.approx(list(map(local_hour, coming)))
    assert taught(sun, 5, now - 5 * DAY, None).forecast(now, 36) == pytest.approx(list(map(sun, coming)))


def test_a_time_of_day_that_was_never_seen_is_not_made_up():
    forecast = taught(lambda t: 2.0, 0.25).forecast(MAY + 6 * HOUR, 24)
    assert np.isnan(forecast[:18]).all()
    assert forecast[18:] == pytest.approx([2.0] * 6)


def test_a_surprise_in_demand_fades_within_hours():
    learner = taught(lambda t: 1.0, 20)
    learner.add(MAY + 20 * DAY, 3.0)
    forecast = learner.forecast(MAY + 20 * DAY + HOUR, 12)
    assert 1.5 < forecast[0] < 3.0
    assert (np.diff(forecast) < 0).all()
    assert forecast[-1] < 1.05
    assert learner.forecast(MAY + 60 * DAY + HOUR, 1) == pytest.approx([1.0], abs=1e-3)


def test_a_dull_morning_dims_the_noon_and_leaves_the_night_dark():
    nine = MAY - MAY % DAY + 20 * DAY + 9 * HOUR
    learner = taught(lambda t: sun(t) * (0.3 if t > nine - 9 * HOUR else 1.0), 20, nine - 20 * DAY, None)
    forecast = learner.forecast(nine, 18)
    assert 0.3 * sun(nine + HOUR) < forecast[1] < 0.8 * sun(nine + HOUR)
    assert forecast[10:] == pytest.approx([0.0] * 8)


def test_a_dull_day_dims_the_next_and_a_bright_or_a_hazy_one_does_not():
    midnight = MAY - MAY % DAY + 60 * DAY

    def noon_after(share):
        learner = taught(lambda t: sun(t) * (share if t > midnight - DAY else 1.0), 60, midnight - 60 * DAY, None)
        return learner.forecast(midnight, 24)[11]

    assert 0.6 < noon_after(0.2) < 0.8
    assert noon_after(0.85) == pytest.approx(1.0, abs=0.02)
    assert noon_after(1.4) == pytest.approx(1.0, abs=0.02)


@pytest.mark.parametrize("step", [300, HOUR])
def test_guests_who_have_stayed_some_days_are_expected_tomorrow(step):
    learner = taught(lambda t: 1.0 if t < MAY + 57 * DAY else 2.0, 62, step=step)
    assert 1.6 < learner.forecast(MAY + 62 * DAY + 12 * HOUR, 1)[0] < 2.0


def test_one_value_after_a_long_silence_is_not_taken_for_a_new_level():
    learner = taught(lambda t: 1.0, 30)
    learner.add(MAY + 40 * DAY, 5.0)
    assert learner.forecast(MAY + 40 * DAY + 12 * HOUR, 1) == pytest.approx([1.0], abs=0.05)


def test_an_office_is_expected_to_close_at_the_weekend_by_its_own_calendar():
    def office(instant):
        return 1.0 if datetime.fromtimestamp(instant, BERLIN).weekday() >= 5 else 3.0

    friday_noon = datetime(2031, 7, 25, 12, tzinfo=BERLIN).timestamp()
    forecast = taught(office, 84, friday_noon - 84 * DAY).forecast(friday_noon, 72)
    assert forecast[:12].min() > 2.7 and forecast[60:].min() > 2.7
    assert forecast[12:60].max() < 1.8


def test_a_new_habit_replaces_an_old_one():
    learner = taught(lambda t: 1.0 if t < MAY + 60 * DAY else 2.0, 120)
    assert learner.forecast(MAY + 120 * DAY, 24) == pytest.approx([2.0] * 24, abs=0.1)


def test_a_demand_is_forecast_below_zero_only_if_it_has_been_there():
    def evenings(instant):
        return 5.0 * (local_hour(instant) == 19 and instant < MAY + 9 * DAY)

    assert taught(evenings, 9 + 20 / 24).forecast(MAY + 9 * DAY + 20 * HOUR, 24).min() == 0.0
    assert taught(lambda t: -1.0, 2).forecast(MAY + 2 * DAY, 3) == pytest.approx([-1.0] * 3)
