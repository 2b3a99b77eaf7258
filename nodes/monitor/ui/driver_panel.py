"""The monitor's table of real devices: what each measures, and what it is told."""

from rich.text import Text

from ...framework.text import natural, printable
from ..tracking.tracker import Tracker
from .chart import short
from .panels import BAD, GOOD, NOTE, fit, rule

_STYLES = {"ok": GOOD, "asleep": "dim", "unplugged": "dim", "waiting": NOTE}
_NUMBERS = 33  # cells that a row takes beside its name


def driver_panel(tracker: Tracker, width: int, height: int) -> list[Text]:
    """Those in trouble come first. `own` is a device that is under its own control."""
    buses = sorted((bus for bus in tracker.buses.values() if bus.driver), key=lambda bus: natural(bus.id))
    unit = tracker.unit
    rows: list[tuple[bool, str, str, str]] = []
    modes: dict[str, None] = {}
    for bus in buses:
        assert bus.driver
        modes[bus.driver.mode] = None
        for device in bus.driver.devices:
            condition = device.condition if bus.driver_is_heard(tracker.time, tracker.speed) else "no driver"
            told = "own" if device.command is None else short(unit.of(device.command))
            charge = "" if device.charge is None else f"{device.charge:.0%}"
            numbers = f"{short(unit.of(device.power)):>7}{'' if device.name == 'meter' else told:>7}{charge:>5} "
            name = printable(f"{bus.id} {device.name}" if len(buses) > 1 else device.name)
            rows.append((condition in _STYLES, name, numbers, condition))
    if not rows or height < 2:
        return []
    names = max(min(max(len(row[1]) for row in rows), width - _NUMBERS + 9 * all(row[0] for row in rows)), 3)
    notes = [unit.name, ", ".join(modes)]
    if len(rows) >= height:
        notes.insert(0, f"{height - 1} of {len(rows)}")
    lines = [rule("Measured, told", width, " · ".join(notes))]
    for _, name, numbers, condition in sorted(rows, key=lambda row: row[0])[: height - 1]:
        lines.append(Text.assemble(fit(name, names), numbers, (condition, _STYLES.get(condition, BAD))))
    return lines
