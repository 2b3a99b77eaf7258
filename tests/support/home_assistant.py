"""Home Assistant's core, with no web server, beside `up --emulate`. `scripts/check-home-assistant` runs it."""

import asyncio
import json
import logging
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from types import MappingProxyType

from homeassistant import bootstrap, config_entries, core, loader
from homeassistant.helpers import entity_registry, issue_registry

ODD = 'shed "2" {{ 7*7 }} +/#'
# The example's house has 18 entities. The shed has a price, a demand, two setpoints and its agreement.
GRID = {
    "case": "home",
    "buses": {ODD: {"generators": [{"max": "1 kW", "cost": {"linear": 900}}]}},
    "edges": [["house", ODD]],
}
GRID["home_assistant"] = {"every": 2}
ENTITIES = 18 + 5
PATIENCE = 120


class Complaints(logging.Handler):
    def __init__(self):
        super().__init__(logging.WARNING)
        self.lines = []

    def emit(self, record):
        self.lines.append(f"{record.name}: {record.getMessage()}")


async def until(condition, what):
    for _ in range(5 * PATIENCE):
        if condition():
            return
        await asyncio.sleep(0.2)
    raise AssertionError(f"gave up waiting for {what()}")


async def start(folder, port):
    (folder / "configuration.yaml").write_text("")
    hass = core.HomeAssistant(str(folder))
    hass.config.skip_pip = True
    loader.async_setup(hass)
    hass.config_entries = config_entries.ConfigEntries(hass, {})
    await bootstrap.async_load_base_functionality(hass)
    hass.config.components.update(("http", "file_upload", "websocket_api"))
    await hass.async_start()
    entry = config_entries.ConfigEntry(
        domain="mqtt",
        title="test",
        data={"broker": "127.0.0.1", "port": port, "protocol": "5"},
        options={},
        source="user",
        version=2,
        minor_version=1,
        unique_id=None,
        discovery_keys=MappingProxyType({}),
        subentries_data=(),
    )
    await hass.config_entries.async_add(entry)
    return hass


async def check(folder, port):
    complaints = Complaints()
    logging.getLogger().addHandler(complaints)
    hass = await start(folder, port)

    def states():
        return {state.name: state.state for state in hass.states.async_all()}

    def all_known():
        return len(states()) == ENTITIES and not {"unknown", "unavailable"} & set(states().values())

    def shown():
        return states(), complaints.lines

    try:
        await until(lambda: all_known() and states()["site house Agreed"] == "on", shown)
        for state in hass.states.async_all():
            print(f"{state.name:50}{state.state:>8} {state.attributes.get('unit_of_measurement', '')}")
        assert len(entity_registry.async_get(hass).entities) == ENTITIES and f"site {ODD} Price" in states()
        await until(lambda: any("battery" in state.attributes for state in hass.states.async_all()), shown)
        (switch,) = hass.states.async_entity_ids("switch")
        for service, state in (("turn_off", "off"), ("turn_on", "on")):
            await hass.services.async_call("switch", service, {"entity_id": switch}, blocking=True)
            await until(lambda state=state: hass.states.get(switch).state == state, shown)
        hide = {"topic": "site/node/home-assistant-house/set/shown", "payload": "false"}
        await hass.services.async_call("mqtt", "publish", hide, blocking=True)
        await until(lambda: len(states()) == 5, shown)
        assert not complaints.lines, complaints.lines
        assert not issue_registry.async_get(hass).issues
        print(f"{ENTITIES} entities, a plan, a switch that works both ways, removal, no repair and a clean log")
    finally:
        await hass.async_stop(force=True)


def main(python):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "site.json").write_text(json.dumps(GRID))
        command = [python, "-P", "-m", "gridfleet.launch", "up", "site.json", "--emulate", "--broker", "mosquitto"]
        with subprocess.Popen(
            [*command, "--port", "0"], cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
        ) as up:
            try:
                found = next(filter(None, (re.search(rb"is up on \S+:(\d+)", line) for line in up.stderr)))
                asyncio.run(check(folder, int(found[1])))
            finally:
                up.terminate()


if __name__ == "__main__":
    main(sys.argv[1])
