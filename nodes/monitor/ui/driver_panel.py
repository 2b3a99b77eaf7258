"""The monitor's table of real devices: what each measures, and what it is told."""

from collections.abc import Iterator
from typing import NamedTuple

from rich.text import Text

from ...framework.text import natural, printable
from ..tracking.tracker import Tracker
from ..tracking.view import BusView
from .chart import short
from .panels import BAD, GOOD, NOTE, fit, rule

_STYLES = {"ok": GOOD, "asleep": "dim", "unplugged": "dim", "waiting": NOTE}
_NUMBERS = 20  # cells
_SHORTEST_NAME = 9


class _Row(NamedTuple):
    name: str
    numbers: str
    words: str  # its condition or, if that is sound, what it is doing
    style: str


def _rows(tracker: Tracker, bus: BusView, *, names_its_bus: bool) -> Iterator[_Row]:
    assert bus.driver
    unit = tracker.unit
    for device in bus.driver.devices:
        condition = device.condition if bus.driver_is_heard(tracker.time, tracker.speed) else "no driver"
        told = "own" if device.command is None else short(unit.of(device.command))
        charge = "" if device.charge is None else f"{device.charge:.0%}"
        numbers = f"{short(unit.of(device.power)):>7}{'' if device.name == 'meter' else told:>7}{charge:>5} "
        name = device.label or device.name
        words: str = condition
        if condition == "ok" and device.curtailed:
            words = "curtailed"
        elif condition == "ok":
            words = device.activity or condition
        yield _Row(
            printable(f"{bus.id} {name}" if names_its_bus else name), numbers, words, _STYLES.get(condition, BAD)
        )


def _remarks(buses: list[BusView]) -> Iterator[tuple[str, str]]:
    """Of whole sites, each with its style."""
    for bus in buses:
        balancing = bus.driver and bus.driver.balancing
        if balancing and balancing.trouble:
            yield printable(balancing.trouble), BAD
        elif balancing and balancing.limited:
            yield printable(balancing.limited), NOTE
    for bus in buses:
        if bus.today:
            yield f"today: cost {bus.today.cost:z.2f}, saved {bus.today.saving:z.2f}", ""


def driver_panel(tracker: Tracker, width: int, height: int) -> list[Text]:
    """Those in trouble come first. `own` is a device that is under its own control."""
    buses = sorted((bus for bus in tracker.buses.values() if bus.driver), key=lambda bus: natural(bus.id))
    rows = [row for bus in buses for row in _rows(tracker, bus, names_its_bus=len(buses) > 1)]
    if not rows or height < 2:
        return []
    longest = max(len(row.name) for row in rows)
    if width - _NUMBERS - max(len(row.words) for row in rows) < min(longest, _SHORTEST_NAME):
        rows = [row._replace(words=row.words.removesuffix(" the house")) for row in rows]
    names = max(min(longest, width - _NUMBERS - max(len(row.words) for row in rows)), 3)
    modes = dict.fromkeys(bus.driver.mode for bus in buses if bus.driver)
    notes = [tracker.unit.name, ", ".join(modes)]
    if len(rows) >= height:
        notes.insert(0, f"{len(rows) - height + 1} not shown")
    lines = [rule("Measured, told", width, " · ".join(notes))]
    for row in sorted(rows, key=lambda row: row.style != BAD):
        lines.append(Text.assemble(fit(row.name, names), row.numbers, (row.words, row.style)))
    lines += [fit(words, width, style) for words, style in dict.fromkeys(_remarks(buses))]
    return lines[:height]
