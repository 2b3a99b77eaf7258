"""The physics of all that is behind one meter, and its books. It does no I/O. Powers are in MW.

Beside the plant runs its *twin*, which meets the same demand, sun and loads. The twin's batteries are left to
self-consumption, with the same lags but no dead time and no meter in between.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ..balancing.merit_order import Limits, Span, self_consumption
from ..charger import Charger
from ..specs import Device, DriverSpec, Wired
from .faults import Fault
from .machine import USUAL_DELAYS, Delays, Machine
from .site import EmulatedSite
from .truth import Truth

_OVER = 2e-4  # MW past a limit, from which a moment counts as over it
_SUNSPEC_DELAYS = USUAL_DELAYS._replace(period=0.0)  # its registers are always up to date


@dataclass
class Books:
    """Energies are in MWh of the site's day, and times in the plant's own seconds."""

    imported: float = 0.0
    exported: float = 0.0
    curtailed: float = 0.0
    discharged: float = 0.0
    over_limit: float = 0.0  # the energy past either limit
    seconds_over: float = 0.0

    @property
    def through_the_meter(self) -> float:
        return self.imported + self.exported

    def add(self, seconds: float, hours: float, grid: float, curtailed: float, limits: Limits) -> None:
        if grid > 0:
            self.imported += hours * grid
        else:
            self.exported -= hours * grid
        self.curtailed += hours * curtailed
        excess = max(grid - limits.imports, -grid - limits.exports)
        if excess > 0:
            self.over_limit += hours * excess
        if excess > _OVER:
            self.seconds_over += seconds


class PlantBus:
    """One bus's machines, and the demand and the sun that they meet."""

    def __init__(self, spec: DriverSpec, site: EmulatedSite) -> None:
        self.spec = spec
        self.site = site
        self.truth: Truth  # which its emulator gives it
        self.machines = {wired.name: self.machine_for(wired) for wired in spec.wired}
        self.meter = self.machines.get("meter")
        self.assets = [each for each in self.machines.values() if each is not self.meter]
        self.demand = site.demand
        self.unwired = 0.0  # taken by the assets that have no device, which follow their setpoints
        self.sun: dict[Machine, float] = {each: 0.0 for each in self.assets if each.wired.is_sunlit}  # available
        self.intake = site.demand  # what comes into the bus
        self._hybrids = {
            machine: self.machines[battery.name]
            for machine in self.sun
            if (battery := spec.sharing_an_inverter(machine.wired))
        }

    def machine_for(self, wired: Wired) -> Machine:
        delays = _SUNSPEC_DELAYS if wired.device.sunspec else USUAL_DELAYS
        if wired.kind != "battery":
            return Machine(wired, delays=delays)
        return Machine(wired, self.site.charges[wired.place], self.site.efficiencies[wired.place], delays)

    def run(self, now: float, time: float, seconds: float, hours: float, grid: float) -> None:
        """The `seconds` up to `now`, when the plant has run for `time`. `grid` is its site's last import."""
        name = self.spec.bus
        self.demand = self.truth.demand(name, time)
        self.intake = self.demand + self.unwired
        for machine in self.assets:
            wired = machine.wired
            machine.catch_up(now - seconds)
            if wired.kind == "deferrable":
                machine.is_plugged = Fault.UNPLUGGED not in machine.faults and self.truth.plugged(
                    name, wired.place, time
                )
                _run_load(machine, seconds, hours)
                self.intake += machine.power
                continue
            if wired.kind == "battery":
                _run_battery(machine, seconds, hours, grid)
            elif wired.is_sunlit:
                self._run_panels(machine, time, seconds, hours)
            else:
                machine.move(machine.acting_on or 0.0, seconds, hours)
            self.intake -= machine.power

    def _run_panels(self, machine: Machine, time: float, seconds: float, hours: float) -> None:
        wired = machine.wired
        sun = min(max(self.truth.sun(self.spec.bus, wired.place, time), 0.0), wired.high or math.inf)
        self.sun[machine] = sun
        limit = math.inf if machine.acting_on is None else machine.acting_on
        if machine in self._hybrids:  # its limit is on both together
            limit -= self._hybrids[machine].power
        machine.move(min(max(limit, 0.0), sun), seconds, hours)
        machine.power = min(machine.power, sun)


def _run_load(machine: Machine, seconds: float, hours: float) -> None:
    aim = machine.acting_on
    if aim is None:
        aim = machine.wired.size if machine.is_eager else 0.0
    is_too_little = aim < Charger(machine.wired).nearest(machine.wired.low or 0.0) * (1 - 1e-3)
    machine.move(0.0 if is_too_little else aim, seconds, hours)
    if not machine.is_plugged:
        machine.power = 0.0


def _run_battery(machine: Machine, seconds: float, hours: float, grid: float) -> None:
    aim = machine.acting_on
    if aim is None:
        aim = grid + machine.power if machine.wired.device.self_consumption else 0.0
    elif machine.wired.sets == "grid":
        aim = grid + machine.power - aim
    low, high = machine.room
    machine.move(min(max(aim, low), high), seconds, hours)


class Plant:
    def __init__(self, buses: Sequence[PlantBus], limits: Limits, *, with_twin: bool = False) -> None:
        """`buses` are those behind one meter, or one bus by itself."""
        self.buses = {bus.spec.bus: bus for bus in buses}
        self.limits = limits
        self.elsewhere: dict[str, float] = {}  # the intake of each bus behind the meter that another process emulates
        self.grid = sum(bus.intake for bus in buses)  # the true import
        self.books = Books()
        self.twin = Twin(buses) if with_twin else None
        self._hours_per_second = buses[0].site.hours_per_second
        self._started: float | None = None
        self._now = self._fleet_time = 0.0

    def set_delays(self, delays: Delays) -> None:
        """Of every device."""
        for bus in self.buses.values():
            for machine in bus.machines.values():
                machine.delays = delays
        for machine in self.twin.machines if self.twin else ():
            machine.delays = delays

    def run(self, now: float, fleet_time: float) -> None:
        """Up to this instant, which may have been reached already."""
        if self._started is None:
            self._started = self._now = now
            self._fleet_time = fleet_time
        elif now <= self._now:
            return
        seconds = now - self._now
        hours = (fleet_time - self._fleet_time) * self._hours_per_second
        self._now = now
        self._fleet_time = fleet_time
        grid = sum(self.elsewhere.values())
        curtailed = discharged = 0.0
        for bus in self.buses.values():
            bus.run(now, now - self._started, seconds, hours, self.grid)
            grid += bus.intake
            for machine in bus.assets:
                if machine.wired.is_sunlit:
                    curtailed += bus.sun[machine] - machine.power
                elif machine.wired.energy and machine.power > 0:
                    discharged += machine.power
        self.grid = grid
        self.books.add(seconds, hours, grid, curtailed, self.limits)
        self.books.discharged += hours * discharged
        for bus in self.buses.values():
            if bus.meter:
                bus.meter.power = self._metered(bus, bus.meter)
        if self.twin:
            self.twin.run(seconds, hours, grid, self.limits)

    def _metered(self, bus: PlantBus, meter: Machine) -> float:
        if meter.wired.device.positive == "demand":
            return bus.demand
        return self.grid if bus.spec.site and bus.spec.site.bus == bus.spec.bus else bus.intake


class Twin:
    def __init__(self, buses: Sequence[PlantBus]) -> None:
        self._buses = buses
        assets = [(bus, each) for bus in buses for each in bus.assets]
        self._originals = [each for _, each in assets if each.wired.is_sunlit or each.wired.kind == "battery"]
        self.batteries = [bus.machine_for(each.wired) for bus, each in assets if each.wired.kind == "battery"]
        self._panels = Machine(Wired("generator", 0, Device(), 0.0))  # all of them as one
        self.machines = [*self.batteries, self._panels]
        self.grid = 0.0
        self.books = Books()

    def run(self, seconds: float, hours: float, plant_grid: float, limits: Limits) -> None:
        demand = plant_grid + sum(each.power for each in self._originals)
        sun = sum(sum(bus.sun.values()) for bus in self._buses)
        panels = self._panels
        rooms = [Span(*each.room) for each in self.batteries]
        to_take = [(1 - each.charge) * each.wired.energy for each in self.batteries]
        targets = self_consumption(demand, panels.power, limits, rooms, to_take)
        panels.move(min(sun, targets.sun_limit), seconds, hours)
        panels.power = min(panels.power, sun)
        self.grid = demand - panels.power
        for battery, target in zip(self.batteries, targets.batteries, strict=True):
            battery.move(target, seconds, hours)
            self.grid -= battery.power
            self.books.discharged += hours * max(battery.power, 0.0)
        self.books.add(seconds, hours, self.grid, sun - panels.power, limits)
