"""Commands on a dated site that has a connection."""

import json

import pytest
from gridfleet.launch.cli.bare_numbers import doubt, largest_bare_number
from gridfleet.nodes.framework.store import Store
from virtual import Virtual


def site(neighbour="shed"):
    house = {
        "demand": "1 kW",
        "connection": {"import": "17 kW", "export": "3 kW", "buy": [400, 100], "sell": 50},
        "generators": [{"max": "4 kW", "cost": {"linear": 0}}],
        "batteries": [{"power": "2 kW", "energy": "10 kWh"}],
    }
    return {
        "name": "site",
        "period": 0.05,
        "horizon": {"step": "1 h", "intervals": 2, "start": "2031-05-06T12:00Z"},
        "agreement": {"every": 1},
        "buses": {"house": house, neighbour: {"demand": "1 kW"}},
        "edges": [["house", neighbour]],
    }


@pytest.mark.parametrize("name", ["restored", "cost", "stored", "max", "energy"])
def test_a_neighbour_may_be_named_like_a_setting(name):
    fleet = Virtual(site(name))
    assert fleet.command("house", f"link/{name}", "false") == {"ok": True, "setting": f"link/{name}", "value": False}
    assert fleet.nodes[0].data.cut == (name,)


@pytest.mark.parametrize("price", ["$0.30/kWh", "0.3 kr/kWh", "30 ct/kWh", "300"])
def test_a_price_is_written_as_in_a_file(price):
    assert Virtual(site()).command("house", "buy", price)["value"] == 300


@pytest.mark.parametrize(
    ("setting", "value"),
    [
        ("generator/3/max", "10 kW"),
        ("generator/2/min", "-1 kW"),
        ("generator/3/max", "[0, 0.001]"),
        ("generator/2/min", "5 kW"),
        ("generator/3/max", "-2 kW"),
    ],
)
def test_no_power_passes_the_meter_at_the_other_price(setting, value):
    assert "connection" in Virtual(site()).command("house", setting, value)["error"]


def test_the_only_generator_needs_no_number_beside_a_connection():
    fleet = Virtual(site())
    assert fleet.command("house", "max", "4.2 kW")["value"] == 0.0042
    fleet.publish("bus/house/meter", json.dumps({"available": [0.0015]}))
    report = fleet.run(15)
    assert report["buses"]["house"]["dropped"] == 0
    assert report["buses"]["house"]["setpoint"]["outputs"][0] == pytest.approx(0.0042, rel=1e-3)
    for _ in range(8):
        fleet.publish("bus/house/meter", json.dumps({"available": [0.0015]}))
        report = fleet.run(1)
    assert report["buses"]["house"]["setpoint"]["outputs"][0] == pytest.approx(0.0015, rel=1e-3)


def test_a_refused_command_neither_replans_nor_wakes_the_bus():
    fleet = Virtual(site())
    fleet.run(30)
    house = fleet.nodes[0]
    before, seen = house.data, len(fleet.heard)
    assert house.resting and not fleet.command("house", "stored", "99")["ok"]
    assert house.resting and house.data is before
    assert [topic for topic, _ in fleet.heard[seen:]] == ["site/bus/house/set/stored", "site/bus/house/reply"]


def test_a_stop_acts_though_it_cannot_be_saved(tmp_path):
    fleet = Virtual(site())
    fleet.run(15)
    fleet.runtime.store = Store(tmp_path / "gone", durable=False)
    (tmp_path / "gone").rmdir()
    reply = fleet.command("house", "online", "false")
    assert reply["ok"] and "a restart would undo it" in reply["warning"]
    released = [json.loads(payload) for topic, payload in fleet.heard if topic == "site/bus/house/setpoint"][-1]
    assert released == {"mode": "released"}
    assert "cannot save" in fleet.command("house", "online", "true")["error"]


HOUSE = {"demand": 0.001, "import": 0.017, "buy": 400.0, "sell": 50.0}
GRID = {"demand": 90.0, "max": 200.0}


@pytest.mark.parametrize(
    ("settings", "setting", "value", "advice"),
    [
        (HOUSE, "buy", "0.30", "`0.3/kWh`"),
        (HOUSE, "buy", "12", "`12/kWh`"),
        (HOUSE, "sell", [0.08, 0.09], "`0.09/kWh`"),
        (HOUSE, "cost", {"linear": 0.2}, "`0.2/kWh`"),
        (HOUSE, "buy", {"start": "2031-05-06", "values": [0.3]}, "`0.3/kWh`"),
        (HOUSE, "import", "11", "`11 kW`"),
        (HOUSE | {"import": 11.0}, "demand", "1.2", "`1.2 kW`"),
        (HOUSE, "battery/2/min_energy", "2", "`2 kWh`"),
        (HOUSE, "buy", {"start": "2031-05-06", "values": [0.3], "unit": "€/kWh"}, None),
        (HOUSE, "buy", "300", None),
        (HOUSE, "buy", "0", None),
        (HOUSE, "buy", "0.30 €/kWh", None),
        (HOUSE, "link/max", "1", None),
        (GRID, "cost", {"linear": 2}, None),
    ],
)
def test_a_bare_number_that_is_out_of_scale_is_doubted(settings, setting, value, advice):
    number = largest_bare_number(setting, value)
    warning = None if number is None else doubt(setting, number, settings)
    assert advice in warning if advice else warning is None
