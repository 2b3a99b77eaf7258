"""A bus does not go on planning with the demand that a faulty meter gave it. Powers are in kW."""

import pytest
from faulty_meters import doubts
from houses import KW, Site, battery, car, evening, house, truth


def reverse_the_meter(site, at):
    """Returns when that was found."""
    site.run(at).set("node/emulator-house", "faults", "meter: reversed")
    return next(now for now in range(at + 1, at + 60) if doubts(site.run(now)))


@pytest.mark.slow
@pytest.mark.parametrize("since", [10, 20])
def test_a_car_keeps_the_limit_once_a_reversed_meter_is_found(since):
    """The meter implied a demand far below zero, which left room in the plan for all of the car's power."""
    grid = house([0.6] * 4, imports=5.5, batteries=[battery(power=3, charge=0.8)], deferrable=[car(hours=2)])
    site = Site(grid, truth(base=0.6, steps=[]), with_twin=False)
    found = reverse_the_meter(site, since)
    imports = [power for _, power in site.run(found + 50).imports(found + 10, found + 50)]
    assert 5.0 < min(imports) <= max(imports) < 5.5 + 0.15


@pytest.mark.slow
def test_the_plan_goes_back_to_the_forecast_and_then_to_the_mended_meter():
    site = Site(evening(), truth(base=0.6, steps=[(45, 999, 0.8)]), with_twin=False)
    setpoints = site.listen("bus/house/setpoint")
    found = reverse_the_meter(site, 40)
    site.run(found + 10)
    assert setpoints[-1]["demand"] / KW == pytest.approx(0.6, abs=0.01)
    site.set("node/emulator-house", "faults", "")
    site.run(found + 120)
    assert setpoints[-1]["demand"] / KW == pytest.approx(1.4, abs=0.1)
