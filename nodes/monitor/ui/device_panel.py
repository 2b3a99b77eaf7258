"""The monitor's bars: one for each generator, connection, battery and deferrable load."""

from collections.abc import Iterator
from typing import NamedTuple

from rich.text import Text

from ...dispatch.model.generator import Cost, Generator
from ...dispatch.model.units import PowerUnit
from ..tracking.tracker import Tracker
from ..tracking.view import BusView
from .chart import short
from .panels import BAD, NOTE, bus_name, colours, limit_text, name_width, rule, urgency


class _Row(NamedTuple):
    bus: BusView
    power: float  # MW
    fill: float  # of its bar, from 0 to 1
    detail: str
    flag: str
    is_generator: bool = False
    at_a_limit: bool = False


def device_panel(tracker: Tracker, width: int, height: int) -> list[Text]:
    """If they do not all fit, the absent and the changed come first, and the generators at their limits last."""
    unit = tracker.unit
    palette = colours(tracker)
    rows = [row for name in palette for row in _rows(tracker.buses[name], unit)]
    title = "Generators" if all(row.is_generator for row in rows) else "Devices"
    note = unit.name
    if len(rows) >= height:
        note = f"{height - 1} of {len(rows)} · {note}"
        rows.sort(key=lambda row: (*urgency(row.bus, tracker.time), row.is_generator, row.at_a_limit, -abs(row.power)))
    lines = [rule(title, width, note)]
    if not rows:
        private = any(bus.live and bus.status.generators is None for bus in tracker.buses.values())
        return [*lines, Text("private (telemetry: price)" if private else "none", "dim")]
    del rows[height - 1 :]
    names = name_width((row.bus for row in rows), width)
    details = max(len(row.detail) for row in rows)
    flags = max(5, *(len(row.flag) for row in rows))
    bar = max(width - names - details - flags - 11, 3)
    for bus, power, fill, detail, flag, *_ in rows:
        filled = round(bar * fill) if bus.live else 0
        lines.append(
            Text.assemble(
                bus_name(bus, names, palette[bus.id]),
                " ",
                ("━" * filled, palette[bus.id]),
                ("·" * (bar - filled), "dim"),
                f" {short(unit.of(power)):>6} ",
                (detail.rjust(details), "dim"),
                (f" {flag}", NOTE) if bus.live else (f" {bus.presence}", BAD),
            )
        )
    return lines


def _rows(bus: BusView, unit: PowerUnit) -> Iterator[_Row]:
    status = bus.status
    generators = status.generators or []
    if generators and bus.amendments:  # less sun than was forecast is not curtailment
        generators = bus.amendments.apply(0.0, tuple(generators), status.day)[1]
    outputs = (bus.state.outputs or [bus.state.output or 0.0]) if bus.live else []
    pairs = list(zip(generators, [*outputs, *[0.0] * len(generators)], strict=False))
    if status.connection and len(pairs) >= 2:
        *pairs, (bought, imported), (sold, exported) = pairs
        net = imported + exported
        fill = _fill(bought, net) if net >= 0 else 1 - _fill(sold, net)
        yield _Row(bus, net, fill, "import" if net >= 0 else "export", "MAX" if fill > 1 - 1e-6 else "")
    for generator, output in pairs:
        yield _generator_row(bus, generator, output, unit)
    if status.day:
        yield from _stores(bus, unit)


def _generator_row(bus: BusView, generator: Generator, output: float, unit: PowerUnit) -> _Row:
    limits = "–".join(limit_text(limit * unit.per_megawatt) for limit in (generator.low, generator.high))
    at_min, at_max = output <= generator.low + 1e-9, output >= generator.high - 1e-9
    flag = ("fixed" if at_min else "MAX") if at_max else "min" if at_min else ""
    is_free = generator.cost == Cost() and generator.max is not None  # as the sun is
    if bus.status.day and is_free and output < 0.999 * generator.high:
        flag = "curtailed"
    at_a_limit = not generator.low < output < generator.high
    return _Row(bus, output, _fill(generator, output), limits, flag, is_generator=True, at_a_limit=at_a_limit)


def _stores(bus: BusView, unit: PowerUnit) -> Iterator[_Row]:
    """A battery's bar is its charge, and a deferrable load's is its power."""
    day = bus.status.day
    assert day
    powers = (bus.state.batteries or [bus.state.battery or 0.0]) if bus.live else []
    for battery, power in zip(day.batteries, [*powers, *[0.0] * len(day.batteries)], strict=False):
        charge = battery.initial / battery.energy if battery.energy else 0.0
        yield _Row(bus, power, min(max(charge, 0.0), 1.0), "battery", f"{charge:.0%}")
    powers = (bus.state.deferrable or []) if bus.live else []
    for load, power in zip(day.deferrable, [*powers, *[0.0] * len(day.deferrable)], strict=False):
        yield _Row(bus, -power, min(max(power / load.power, 0.0), 1.0) if load.power else 0.0, "load", "")


def _fill(generator: Generator, output: float) -> float:
    """How full its bar is, from 0 to 1. With no limit, the output stands in the middle."""
    top = generator.high if generator.max is not None else max(output, 0.0) * 2
    base = min(generator.low, 0.0) if generator.min is not None else min(output, 0.0) * 2
    if top <= base:
        return 0.0
    return min(max((output - base) / (top - base), 0.0), 1.0)
