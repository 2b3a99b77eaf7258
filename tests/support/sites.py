"""A house with devices, whose right plan can be worked out on paper, and a way to watch its emulators."""

import json
import time

from harness import wait_for

KW = 1e-3
METER = {"mqtt": "meter/status/em:0", "path": "total_act_power", "unit": "W", "positive": "import"}
MQTT_SUN = {
    "power": {"mqtt": "roof/power", "unit": "W"},
    "setpoint": {"mqtt": "roof/limit", "unit": "W", "release": "6000"},
    "patience": 4,
}
MQTT_BATTERY = {
    "positive": "charge",
    "power": {"mqtt": "battery/state", "path": "power", "unit": "kW"},
    "stored": {"mqtt": "battery/state", "path": "soc", "unit": "%"},
    "setpoint": {"mqtt": "battery/set", "unit": "W", "payload": '{"w": {value}}', "release": "auto", "timeout": 3},
    "patience": 4,
}


def house(meter=METER, sun=None, battery=None, demand="4 kW", name="house", **keys):
    """Power is dear now and cheap next, so the battery gives its 2 kW. With 1 kW of sun, 1 kW is imported.

    Its battery is large, so that a test's minutes hardly change its charge. It may export 1 kW, and is paid for it.
    """
    timing = {"revert": 3, "patience": 4}
    bus = {
        "demand": demand,
        "connection": {"import": "17 kW", "export": "1 kW", "buy": [400, 100], "sell": 50},
        "generators": [{"max": ["1 kW", "3 kW"], "cost": {"linear": 0}}],
        "batteries": [{"power": "2 kW", "energy": "100 kWh", "wear": 10}],
        "meter": meter,
    }
    bus["generators"][0]["device"] = {"sunspec": "sun.invalid", **timing} if sun is None else sun
    bus["batteries"][0]["device"] = {"sunspec": "battery.invalid", **timing} if battery is None else battery
    horizon = {"step": "1 h", "intervals": 2}
    return {"name": "site", "period": 0.02, "horizon": horizon, "agreement": {"every": 2}, "buses": {name: bus}} | keys


class Site:
    """What plain paho hears of the house."""

    def __init__(self, processes, url, **options):
        self.client = processes.client(url, "site/bus/house/#", "site/node/#", **options)

    def newest(self, topic):
        """The next message on a topic."""
        since = time.monotonic()
        topic = f"site/{topic}"
        return json.loads(wait_for(lambda: (got := self.client.latest.get(topic)) and got[0] > since and got[1], topic))

    def until(self, topic, condition):
        seen = []

        def holds():
            seen[:] = [self.newest(topic)]
            return condition(seen[0])

        wait_for(holds, lambda: f"a condition on {topic}, which has {seen}")
        return seen[0]

    def truth(self, condition):
        """The emulator's, with each device's under its name."""
        state = self.until("node/emulator-house/state", lambda state: condition(state | state["devices"]))
        return state | state["devices"]

    def powers(self, imported, sun, battery):
        """Until the emulator has these kW, each to 2% of the house's 4 kW peak."""

        def right(state):
            seen = state["import"], state["generator 1"]["power"], state["battery 1"]["power"]
            return all(abs(a / KW - b) <= 0.08 for a, b in zip(seen, (imported, sun, battery), strict=True))

        return self.truth(right)

    def set(self, node, setting, value):
        self.client.publish(f"site/{node}/set/{setting}", json.dumps(value))
