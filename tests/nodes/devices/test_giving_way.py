"""What a car gives up for a released battery on another bus. Powers are in kW."""

import pytest
from gridfleet.launch import load
from gridfleet.launch.running.drivers import driver_spec
from gridfleet.nodes.bus.messages import BusSetpoint
from gridfleet.nodes.devices.balancing.giving_way import GivingWay
from gridfleet.nodes.devices.balancing.messages import Asset, Connection, Measured
from harness import write
from houses import KW, battery, spread
from nights import charger, garage


def asset(kind, planned):
    return Asset(f"{kind} 1", kind, 7 * KW, 0.0, 7 * KW, planned * KW)


@pytest.mark.parametrize(
    ("now", "imports", "discharge", "car"),
    [(1, 5, 3, 6), (60, 5, 3, 3), (60, 0, 3, 6), (60, 5, 1, 5)],
    ids=["the house's own car gives way", "unless its driver has gone", "a plan with room", "a plan with less battery"],
)
def test_a_driver_that_has_gone_silent_is_not_taken_at_its_last_word(now, imports, discharge, car):
    grid = spread(garage(charger(), imports=5, batteries=[battery()]), barn="deferrable")
    spec = driver_spec(load(write(grid)), "barn")
    giving_way = GivingWay(spec)
    full = Connection(imports=5 * KW, planned=5 * KW)
    giving_way.hear(0, "house", Measured([asset("battery", 3), asset("deferrable", 3)], connection=full))
    giving_way.hear_setpoint("house", BusSetpoint("agreed", outputs=[imports * KW, 0.0], batteries=[discharge * KW]))
    target = giving_way.target(now, spec.wired[0], BusSetpoint("agreed", deferrable=[6 * KW]))
    assert target / KW == pytest.approx(car)
