"""Six minutes of houses under `up --drive`, through Mosquitto, each beside a twin on its inverter's own control.

The houses import nothing of gridfleet. They speak plain MQTT in watts, and a report comes each second.
"""

import json
import math
import random
import re
import subprocess
import sys
import time
from collections import deque
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import paho.mqtt.client as mqtt
from paho.mqtt.enums import CallbackAPIVersion

WARM_UP, SECONDS = 40, 360
APPLIANCES = (45, 100, 2000), (140, 190, 2500), (230, 255, 2400), (295, 330, 1900)  # from, to, W
RATING, CAPACITY, CAR, LEAST_CAR = 5000, 10_000, 7360, 1380  # W, and Wh
DEAD_TIME = 0.3  # seconds; an inverter then follows with a lag of 0.7, and a car with one of 1.5
OVER = 200  # W past a limit


@dataclass
class Hardware:
    charge: float
    battery: float = 0.0
    panels: float = 0.0
    car: float = 0.0
    through_meter: float = 0.0  # Wh
    curtailed: float = 0.0
    seconds_over: float = 0.0
    longest_over: float = 0.0
    stretch: float = 0.0

    @property
    def most_charge(self) -> float:
        return RATING if self.charge < 1 else 0.0

    def move(self, seconds: float, sun: float, battery: float, limit: float, car: float) -> None:
        def towards(value: float, aim: float, lag: float) -> float:
            return aim + (value - aim) * math.exp(-seconds / lag)

        self.battery = towards(self.battery, max(-self.most_charge, min(battery, RATING * (self.charge > 0))), 0.7)
        self.panels = min(towards(self.panels, min(sun, limit), 0.7), sun)
        self.car = towards(self.car, min(car, CAR) * (car >= LEAST_CAR), 1.5)
        self.charge = max(0.0, min(self.charge - self.battery * seconds / 3600 / CAPACITY, 1.0))

    def grid(self, load: float) -> float:
        return load + self.car - self.panels - self.battery

    def count(self, seconds: float, load: float, sun: float, imports: float, exports: float) -> None:
        grid = self.grid(load)
        self.through_meter += abs(grid) * seconds / 3600
        self.curtailed += (sun - self.panels) * seconds / 3600
        is_over = not -exports - OVER <= grid <= imports + OVER
        self.seconds_over += seconds * is_over
        self.stretch = (self.stretch + seconds) * is_over
        self.longest_over = max(self.longest_over, self.stretch)


@dataclass
class House:
    name: str
    charge: float
    peak: float = 0.0
    imports: float = 17_000
    exports: float = 17_000
    has_car: bool = False
    is_spread: bool = False  # its battery and its panels have buses of their own
    told: dict[str, float | None] = field(default_factory=dict[str, float | None])
    writes: int = 0

    def __post_init__(self) -> None:
        self.driven = Hardware(self.charge)
        self.twin = Hardware(self.charge)
        self.arriving: deque[tuple[float, str, float | None]] = deque()

    def device(self, part: str) -> dict[str, Any]:
        setpoint = {"mqtt": f"{self.name}/{part}/set", "unit": "W", "release": "auto", "timeout": 60}
        return {"power": {"mqtt": f"{self.name}/state", "path": part, "unit": "W"}, "setpoint": setpoint}

    def buses(self) -> dict[str, Any]:
        """A flat tariff leaves many ties. With a car, power is cheap at first, and the battery charges too."""
        meter = {"mqtt": f"{self.name}/state", "path": "grid", "unit": "W", "positive": "import"}
        buy = [100] * 2 + [400] * 10 if self.has_car else 300
        limits = {"import": f"{self.imports} W", "export": f"{self.exports} W"}
        bus: dict[str, Any] = {"demand": ["0.5 kW"] * 5 + ["1.5 kW"] * 7}
        bus["connection"] = limits | {"buy": buy, "sell": 50, "meter": meter}
        stored = {"mqtt": f"{self.name}/state", "path": "soc", "unit": "%"}
        battery = {"power": f"{RATING} W", "energy": f"{CAPACITY} Wh", "initial": f"{100 * self.charge}%", "final": 0}
        battery["device"] = self.device("battery") | {"positive": "discharge", "stored": stored}
        assets: dict[str, Any] = {"batteries": [battery | {"round_trip_efficiency": "90%", "wear": 10}]}
        if self.peak:
            forecast = ["5 kW"] * 5 + ["0 kW"] * 7
            assets["generators"] = [{"max": forecast, "cost": {"linear": 0}, "device": self.device("panels")}]
        if self.has_car:
            by = time.strftime("%H:00", time.localtime(time.time() + 4 * 3600))
            since = time.strftime("%H:00", time.localtime(time.time() - 3600))
            needs = {"energy": "12 kWh", "power": f"{CAR} W", "min_power": f"{LEAST_CAR} W", "from": since, "by": by}
            assets["deferrable"] = [needs | {"device": self.device("car")}]
        if not self.is_spread:
            return {self.name: bus | assets}
        apart = {f"{self.name}-{key}": {key: each, "neighbours": [self.name]} for key, each in assets.items()}
        return {self.name: bus} | apart

    def run(self, now: float, seconds: float, load: float, sky: float, *, counts: bool) -> None:
        while self.arriving and self.arriving[0][0] <= now:
            _, part, self.told[part] = self.arriving.popleft()
        sun = self.peak * sky
        limit = self.told.get("panels")
        battery, car = self.told.get("battery") or 0.0, self.told.get("car") or 0.0
        self.driven.move(seconds, sun, battery, math.inf if limit is None else limit, car)
        twin = self.twin
        room = min(twin.most_charge, (1 - twin.charge) * CAPACITY * 3600 / 15)  # it eases off over 15 s
        twin.move(seconds, sun, load - twin.panels, load + room + self.exports, 0.0)
        for hardware in (self.driven, twin) * counts:
            hardware.count(seconds, load, sun, self.imports, self.exports)

    def report(self, load: float) -> str:
        own = self.driven
        powers = {"grid": own.grid(load), "battery": own.battery, "panels": own.panels, "car": own.car}
        return json.dumps({key: round(power) for key, power in powers.items()} | {"soc": round(100 * own.charge, 2)})


def play(houses: dict[str, House], port: int) -> None:
    def on_command(client: mqtt.Client, userdata: object, message: mqtt.MQTTMessage) -> None:
        name, part, _ = message.topic.split("/")
        power = None if message.payload == b"auto" else float(message.payload)
        houses[name].arriving.append((time.monotonic() + DEAD_TIME, part, power))
        houses[name].writes += time.monotonic() >= start

    start = time.monotonic() + WARM_UP
    client = mqtt.Client(CallbackAPIVersion.VERSION2)
    client.on_message = on_command
    client.connect("127.0.0.1", port)
    client.subscribe([(f"{name}/+/set", 1) for name in houses])
    client.loop_start()
    dice = random.Random(7)
    last = reported = time.monotonic()
    sky, weather, turns, noise = 1.0, 1.0, 30.0, 0.0
    while last < start + SECONDS:
        time.sleep(0.05)
        now = time.monotonic()
        seconds = now - last
        last = now
        if now - start >= turns:
            weather = dice.uniform(0.2, 0.45) if weather == 1 else 1.0
            turns += dice.uniform(25, 70)
        sky += (weather - sky) * -math.expm1(-seconds / 3)
        noise += -noise * seconds / 2 + random.gauss(0, 30 * math.sqrt(seconds))
        load = 500 + noise + sum(power for on, off, power in APPLIANCES if on <= now - start < off)
        for house in houses.values():
            house.run(now, seconds, load, sky, counts=now >= start)
        if now - reported >= 1:
            reported += math.floor(now - reported)
            for name, house in houses.items():
                client.publish(f"{name}/state", house.report(load))
    client.loop_stop()


def main() -> None:
    cases = [
        House("evening", 0.8),
        House("noon", 0.5, peak=6000),
        House("noon-three-buses", 0.5, peak=6000, is_spread=True),
        House("no-export", 0.5, peak=6000, exports=0),
        House("no-export-full", 1.0, peak=6000, exports=0),
        House("car-on-7-kW", 0.2, imports=7000, has_car=True),
    ]
    buses = {name: bus for house in cases for name, bus in house.buses().items()}
    horizon = {"step": "1 h", "intervals": 12, "start": "now"}
    Path("houses.json").write_text(json.dumps({"horizon": horizon, "agreement": {"tolerance": "2%"}, "buses": buses}))
    command = [sys.executable, "-m", "gridfleet.launch", "up", "houses.json", "--drive", "--broker", "mosquitto"]
    with Path("houses.log").open("w") as log, subprocess.Popen([*command, "--port", "0"], stdout=log, stderr=log) as up:
        try:
            while not (found := re.search(r"is up on \S+:(\d+)", Path("houses.log").read_text())):
                if up.poll() is not None:
                    raise RuntimeError(Path("houses.log").read_text())
                time.sleep(0.2)
            play({house.name: house for house in cases}, int(found[1]))
        finally:
            up.terminate()
    print("house: Wh through the meter, seconds over a limit, Wh curtailed (driven/twin); longest stretch over; writes")
    for house in cases:
        pairs = (f"{getattr(house.driven, key):.0f}/{getattr(house.twin, key):.0f}" for key in FIGURES)
        print(f"{house.name:18}", *pairs, f"{house.driven.longest_over:.1f} s", house.writes, sep="\t")


FIGURES = "through_meter", "seconds_over", "curtailed"

if __name__ == "__main__":
    main()
