"""The same past through the real buses, drivers, balancer and ledger, against a simulated plant.

Only the plant is told what happened. The buses start from a learned forecast, and get each later one from their ledger.
The devices keep their own seconds, so the day is hurried instead: an interval passes in a few minutes of theirs.
"""

import dataclasses
import math
import random
from typing import Any

import numpy as np
from msgspec.structs import replace

from ...nodes.bus.data import BusData
from ...nodes.bus.messages import AgreementTerms
from ...nodes.devices.emulators.machine import Delays, Machine, Report
from ...nodes.devices.emulators.truth import Truth
from ...nodes.dispatch.central.linear import Array
from ...nodes.dispatch.model.horizon import MAX_SERIES, Horizon
from ...nodes.ledger.books import Books, Powers, Terms
from ...nodes.ledger.node import Ledger
from ...nodes.ledger.spec import Learned, LedgerSpec
from ..model.topology import Topology
from ..running.closed_loop import ClosedLoop, with_devices
from .forecasts import Forecasts
from .past import BusPast, Past, Recorded
from .runs import Run

PACE = 180  # of the devices' seconds, for each interval
_PROMPT = Delays(dead=0.0, lag=0.0, period=1.0, late=0.0)  # since each second of delay stands for several
_METER_NOISE = 3e-6  # MW, as a standard deviation
_TOLERANCE = 0.02  # of the agreement, unless the topology has one


class FleetRun(Run):
    def __init__(self, past: Past) -> None:
        super().__init__(past)
        if past.count + past.horizon.intervals > MAX_SERIES:
            raise ValueError(f"--fleet runs at most {MAX_SERIES:,} intervals; choose a week or so with --from and --to")
        self._pace = min(PACE, math.ceil(past.horizon.step))
        # As under `start: now`, though a simulation has no wall clock and so keeps the pace.
        horizon = replace(past.horizon, pace=float(self._pace), wall_clock=True)
        truth = Truth(self._true_demand, self._true_sun)
        self.loop = ClosedLoop(_fleet(past, horizon), truth, delays=_PROMPT, step=1.0, tick=1.0, with_twin=False)
        self.loop.observer.detach()
        self._random = random.Random(0)
        self.loop.machine(past.connected, "meter").distort = self._with_noise
        for name, bus in past.buses.items():
            if learned := _learned(bus, horizon):
                Ledger(LedgerSpec(name, horizon, learned=learned)).attach(self.loop.runtime, f"ledger-{name}")
        self._generators = self._machines("generator")
        self._batteries = self._machines("battery")
        self._chargers = self._machines("deferrable")

    def _machines(self, kind: str) -> list[Machine]:
        plant = self.loop.plant
        buses = [plant.buses[name] for name in self._past.buses if name in plant.buses]
        return [machine for bus in buses for machine in bus.assets if machine.wired.kind == kind]

    def _with_noise(self, now: float, report: Report) -> Report:
        """Without it, a steady load that a battery meets would hold the meter at zero, to be probed as a stuck one."""
        return report._replace(power=report.power + self._random.gauss(0.0, _METER_NOISE))

    def _true_demand(self, bus: str, time: float) -> float:
        return self._past.buses[bus].demands.item(self._interval_at(time))

    def _true_sun(self, bus: str, place: int, time: float) -> float:
        return self._past.buses[bus].highs.item(place, self._interval_at(time))

    def _interval_at(self, time: float) -> int:
        """Of the plant's step that ends `time` seconds after its first, which ends at the fleet's first second."""
        return int((time + 0.5) // self._pace)

    @property
    def stored(self) -> float:
        return sum(machine.charge * machine.wired.energy for machine in self._batteries)

    def step(self, t: int, terms: Terms) -> Books:
        """The books are of what the plant truly did in each of its seconds."""
        books = Books()
        taken = np.zeros(len(self._chargers))
        for second in range(t * self._pace, (t + 1) * self._pace):
            self.loop.advance(second + 1.0)
            if second == t * self._pace:  # by now the buses are in this interval
                self._cancel(self._leave_out_cut_windows(t))
            powers = self._powers(terms)
            books.enter(terms, powers, self._past.horizon.step / self._pace)
            taken += powers.loads
        if self.loop.runtime.errors:
            raise ValueError("a node of the simulated fleet failed, so its costs would be wrong")
        self._serve(t, (taken / self._pace).tolist())
        return books

    def _cancel(self, loads: list[int]) -> None:
        """Tell the buses that these loads need nothing in their present or next windows."""
        places = [(name, place) for name, bus in self._past.buses.items() for place in range(len(bus.day.deferrable))]
        for n in loads:
            name, place = places[n]
            self.loop.scenario.set_parameter(f"bus/{name}", f"deferrable/{place + 1}/energy", 0.0)

    def _powers(self, terms: Terms) -> Powers:
        outputs = [machine.power for machine in self._generators]
        panels = zip(terms.generators, outputs, self._past.is_sunlit, strict=True)
        curtailed = sum(max(generator.high - output, 0.0) for generator, output, is_sunlit in panels if is_sunlit)
        batteries = [machine.power for machine in self._batteries]
        return Powers(self.loop.plant.grid, outputs, batteries, [each.power for each in self._chargers], curtailed)


def _fleet(past: Past, horizon: Horizon) -> Topology:
    """The site with a device for each asset. Its panels are rated at the most that they ever gave."""
    given = past.topology
    terms = given.agreement or AgreementTerms(tolerance=_TOLERANCE)
    terms = replace(terms, every=max(terms.every * horizon.pace / horizon.step, 5.0))
    buses = {name: _bus(past, bus, horizon) for name, bus in past.buses.items()}
    topology = with_devices(dataclasses.replace(given, buses=buses, agreement=terms, scenario=(), nodes=(), origins={}))
    assert topology.wiring
    for name, bus in past.buses.items():
        devices = topology.wiring.buses[name].generator
        for place in np.flatnonzero(bus.is_sunlit).tolist():
            devices[place] = replace(devices[place], rating=max(float(bus.highs[place].max()), 1e-6))
    return topology


def _bus(past: Past, bus: BusPast, horizon: Horizon) -> BusData:
    """With its first forecasts in place of what was recorded."""
    first = Forecasts(bus, horizon, foresight=False).ahead(0)
    outlooks = list(bus.day.outlooks)
    for place, outlook in enumerate(outlooks):
        lows, highs = bus.lows[place], bus.highs[place]
        if place in bus.sun_records:
            lows, highs = np.zeros(1), np.maximum(first.highs[place], 0.0)
        highs = _series(highs, shorten=place not in bus.sun_records and len(outlook.max) == 1)
        outlooks[place] = replace(outlook, min=_series(lows), max=highs, linear=_series(bus.prices[place]))
    demands = _series(first.demands if bus.demand_record else bus.demands)
    day = replace(bus.day, horizon=horizon, demand=demands, outlooks=tuple(outlooks), known={}, gaps={})
    generators = tuple(outlook.at(each, 0) for outlook, each in zip(outlooks, bus.data.generators, strict=True))
    sell = bus.data.sell and _series(past.sell)
    return replace(bus.data, demand=demands[0], generators=generators, day=day, sell=sell)


def _series(values: Array, *, shorten: bool = True) -> tuple[Any, ...]:
    """As a bus holds it: one value where all are alike, and None for no limit."""
    if shorten and (values == values[0]).all():
        values = values[:1]
    return tuple(None if math.isinf(value) else value for value in values.tolist())


def _learned(bus: BusPast, horizon: Horizon) -> tuple[Learned, ...]:
    def seed(recorded: Recorded) -> tuple[tuple[float, float], ...]:
        values = enumerate(recorded.before.tolist(), -len(recorded.before))
        return tuple((horizon.begins(t), value) for t, value in values if not math.isnan(value))

    records = {None: bus.demand_record, **bus.sun_records}
    return tuple(Learned(place, seed(recorded)) for place, recorded in records.items() if recorded)
