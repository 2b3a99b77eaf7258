"""The manual's recipes in virtual time, against payloads that are written from their makers' documents."""

import json
import re

import pytest
import yaml
from gridfleet.nodes.devices.emulators.truth import Truth
from harness import ROOT
from houses import KW, Site, battery, house, noon, truth
from nights import Night, charger, garage

STEADY = Truth(lambda bus, time: 0.5 * KW, lambda bus, place, time: 0.0)


def recipe(name):
    blocks = re.findall(r"(?ms)^```text\n# (\w+)[^\n]*\n(.*?)^```", (ROOT / "docs/device-keys.md").read_text())
    return yaml.load(dict(blocks)[name], yaml.BaseLoader)


def speaking(site, name, payloads):
    """In place of the emulated device, send these payloads by topic each second."""
    site.machine("house", name).is_silent = True

    def speak():
        for topic, payload in payloads.items():
            site.broker.sender(topic)(payload.encode())

    site.runtime.timers.every(1.0, speak)
    return payloads


def state_of(site, name):
    return next(each for each in site.states["house"].devices if each.name == name)


CHARGERS = {
    "OpenEVSE": (
        {
            "openevse-7b2c/power": "3680",
            "openevse-7b2c/vehicle": "1",
            "openevse/announce/7b2c": '{"state":"connected"}',
        },
        {"openevse-7b2c/power": "0", "openevse-7b2c/vehicle": "0"},
        3.68,
        [{"state": "active", "charge_current": 16}, {"state": "disabled"}, "release"],
    ),
    "WARP": (
        {
            "warp2/AbCd/meter/values": '{"power":11040.0,"energy_rel":1.5,"energy_abs":90.2}',
            "warp2/AbCd/evse/state": '{"iec61851_state":2,"charger_state":3}',
        },
        {"warp2/AbCd/meter/values": '{"power":0}', "warp2/AbCd/evse/state": '{"iec61851_state":0,"charger_state":0}'},
        11.04,
        [{"current": 16000}, {"current": 0}, {"current": 32000}],
    ),
}


@pytest.mark.parametrize("name", CHARGERS)
def test_a_chargers_recipe(name):
    charging, away, power, expected = CHARGERS[name]
    device = recipe(name)["device"]
    site = Night(garage(charger(energy=200, power=power) | {"device": device}), STEADY)
    sent = []
    site.broker.subscribe(device["setpoint"]["mqtt"], lambda _, payload, __: sent.append(yaml.safe_load(payload)))
    payloads = speaking(site, "deferrable 1", dict(charging))
    site.run(15)
    assert (sent[-1], state_of(site, "deferrable 1").power) == (expected[0], pytest.approx(power * KW))
    payloads |= away
    assert state_of(site.run(20), "deferrable 1").condition == "unplugged"
    site.set("bus/house", "deferrable/1/energy", 0)
    site.run(30)
    assert sent[-1] == expected[1]
    site.set("node/driver-house", "enabled", False)
    assert not site.run(32).events and sent[-1] == expected[2]


def test_victrons_recipe_reads_a_site_with_one_phase_and_not_one_that_has_lost_a_phase():
    grid = house([0.6] * 4, batteries=[battery()])
    grid["buses"]["house"]["connection"]["meter"] = recipe("Victron")["meter"]
    site = Site(grid, STEADY, step=0.5, with_twin=False)
    topics = [f"N/c0619ab00001/system/0/Ac/Grid/L{phase}/Power" for phase in (1, 2, 3)]
    values = [json.dumps({"value": value}) for value in (936, None, None)]
    payloads = speaking(site, "meter", dict(zip(topics, values, strict=True)))
    assert state_of(site.run(3), "meter").power == pytest.approx(0.936 * KW)
    payloads[topics[1]] = '{"value": 100}'
    assert state_of(site.run(6), "meter").power == pytest.approx(1.036 * KW)
    payloads[topics[1]] = '{"value": null}'
    assert state_of(site.run(9), "meter").power is None


@pytest.mark.parametrize(("last", "events"), [("3.1", []), ("600", ["unreachable"])])
def test_an_opendtu_that_is_not_reachable_is_asleep_at_dusk_and_at_fault_at_noon(last, events):
    grid = noon()
    grid["buses"]["house"]["generators"][0]["device"] = recipe("OpenDTU")["device"]
    site = Site(grid, truth(steps=()), step=0.5, with_twin=False)
    payloads = speaking(site, "generator 1", {"solar/114100000001/0/power": last})
    site.run(5)
    payloads["solar/114100000001/status/reachable"] = "0"
    assert site.run(10).kinds() == events
    assert state_of(site, "generator 1").condition == (events or ["asleep"])[0]


def test_an_emulator_plays_a_missing_phase_a_night_and_an_unplugged_car():
    grid = garage(charger(), generators=[{"max": [0.0008, 0], "device": recipe("OpenDTU")["device"]}], intervals=2)
    grid["buses"]["house"]["connection"]["meter"] = recipe("Victron")["meter"]
    site = Night(grid, STEADY)
    site.set("node/emulator-house", "faults", "meter: one phase, generator 1: off at night, deferrable 1: unplugged")
    phase = []
    site.broker.subscribe("N/+/system/0/Ac/Grid/L2/Power", lambda _, payload, __: phase.append(payload))
    devices = site.run(8).states["house"].devices
    assert [each.condition for each in devices] == ["ok", "asleep", "unplugged"]
    assert json.loads(phase[-1]) == {"value": None} and devices[0].power == pytest.approx(0.5 * KW, rel=0.02)
