"""Houses in closed loop, in virtual time. Their truth is made here, in kW, and no bus is told of it."""

import json
import math
import random

from gridfleet.launch.files import load
from gridfleet.launch.running.closed_loop import ClosedLoop
from gridfleet.nodes.devices.emulators.machine import Delays
from gridfleet.nodes.devices.emulators.truth import Spells, Truth
from gridfleet.nodes.devices.messages import DriverState
from gridfleet.nodes.framework.pubsub import decoder
from harness import write

KW = 1e-3
KETTLES = (67, 127, 2.0), (163, 208, 2.5), (251, 277, 2.5), (311, 341, 2.0)  # from, to, kW
USUAL = Delays(0.3, 0.7, 1.0, 0.0)


def device(topic, **keys):
    setpoint = {"mqtt": f"{topic}/set", "unit": "W", "release": "auto", "timeout": 60}
    return {"power": {"mqtt": f"{topic}/power", "unit": "W"}, "setpoint": setpoint | keys.pop("setpoint", {})} | keys


def battery(topic="battery", power=5, energy=10, charge=0.5, **keys):
    own = device(topic, positive="discharge", stored={"mqtt": f"{topic}/soc", "unit": "%"}, **keys)
    size = {"power": power * KW, "energy": energy * KW, "initial": charge * energy * KW}
    return size | {"final": 0, "wear": 10, "round_trip_efficiency": "90%", "device": own}


def panels(forecast, topic="roof"):
    return {"max": [each * KW for each in forecast], "cost": {"linear": 0}, "device": device(topic)}


def car(power=7.36, hours=1.0, least=1.38):
    """It needs its full power for these hours of the first three."""
    own = device("car", setpoint={"min": least * KW})
    return {
        "name": "car",
        "energy": power * hours * KW,
        "power": power * KW,
        "from": "0:00",
        "by": "3:00",
        "device": own,
    }


def house(demand, buy=300, imports=17, exports=17, sell=5, **assets):
    """One bus, over four hours. A list has a value for each."""
    meter = {"mqtt": "meter/power", "unit": "W", "positive": "import"}
    connection = {"import": imports * KW, "export": exports * KW, "buy": buy, "sell": sell, "meter": meter}
    bus = {"demand": [each * KW for each in demand], "connection": connection} | assets
    horizon = {"step": "1 h", "intervals": 4, "pace": "1 h"}
    return {
        "name": "site",
        "period": 0.1,
        "horizon": horizon,
        "agreement": {"tolerance": "2%"},
        "buses": {"house": bus},
    }


def spread(grid, **moves):
    """With some of the house's assets on buses of their own, such as `barn="batteries"`."""
    for name, key in moves.items():
        grid["buses"][name] = {"demand": 0, key: [grid["buses"]["house"][key].pop()]}
    return grid | {"edges": [["house", name] for name in moves]}


def evening(**keys):
    """The battery can cover these dear hours, so the plan has the connection idle."""
    return house([0.6, 0.6, 0.6, 0.6], buy=[300, 280, 260, 240], **{"batteries": [battery(charge=0.8)]} | keys)


def noon(charge=0.3, **keys):
    """All of this hour's sun is of use in the next three."""
    assets = {"generators": [panels([5, 0, 0, 0])], "batteries": [battery(charge=charge)]}
    return house([0.45, 4, 4, 4], buy=[400, 300, 290, 280], **assets | keys)


def night(imports=7, **keys):
    """Power is cheap now, so the car and the battery take all that the connection gives."""
    assets = {"batteries": [battery(charge=0.2)], "deferrable": [car(hours=0.6)]}
    return house([0.45, 3, 3, 3], buy=[100, 400, 390, 380], imports=imports, **assets | keys)


def truth(base=0.45, peak=0.0, steps=KETTLES, noise=0.03, seed=1, clouds=True):
    """All of the load is at the house. Its noise wanders over two seconds."""
    dice = random.Random(seed)
    shade = Spells(f"{seed}", off=(25, 70), on=(25, 70), level=(0.55, 0.8), edge=3.0)
    wander = [0.0, 0.0]  # when, and its value

    def demand(bus, time):
        if bus != "house":
            return 0.0
        kept = math.exp((wander[0] - time) / 2)
        wander[:] = time, kept * wander[1] + math.sqrt(1 - kept**2) * dice.gauss(0, noise)
        return KW * (base + wander[1] + sum(power for start, end, power in steps if start <= time < end))

    return Truth(demand, lambda bus, place, time: KW * peak * (1 - clouds * shade.at(time)))


class Site(ClosedLoop):
    """It keeps the true import at each step, and the drivers' events. Only a `watched` one has a monitor."""

    def __init__(self, grid, real, delays=USUAL, step=0.1, watched=False, **options):
        super().__init__(load(write(grid, "site.json")), real, delays=delays, step=step, **options)
        if not watched:
            self.observer.detach()
            self.tracker.feed = lambda *message: None
        self.step = step
        self.events, self.states, self.trace = [], {}, []
        self.broker.subscribe("site/bus/+/devices", self._on_state)
        self.runtime.timers.every(step, lambda: self.trace.append((self.clock.time, self.plant.grid / KW)))

    def _on_state(self, topic, payload, retained):
        bus, state = topic.split("/")[2], decoder(DriverState)(payload)
        self.events += [(self.clock.time, *event) for event in state.events(bus, self.states.get(bus))]
        self.states[bus] = state

    def run(self, until):
        self.advance(until)
        assert self.runtime.errors == 0 and self.runtime.dropped == 0
        return self

    def measure(self, start, end):
        """The books of the plant and of its twin between two instants."""
        self.run(start)
        self.plant.books, self.plant.twin.books = type(self.plant.books)(), type(self.plant.books)()
        self.run(end)
        return self.plant.books, self.plant.twin.books

    def listen(self, topic):
        heard = []
        self.broker.subscribe(f"site/{topic}", lambda _, payload, __: heard.append(json.loads(payload)))
        return heard

    def set(self, target, setting, value):
        self.broker.sender(f"site/{target}/set/{setting}")(json.dumps(value).encode())

    def power(self, name, bus="house"):
        return self.machine(bus, name).power / KW

    def imports(self, start, end):
        return [(time, power) for time, power in self.trace if start <= time < end]

    def kinds(self):
        return [kind for _, kind, _ in self.events]
