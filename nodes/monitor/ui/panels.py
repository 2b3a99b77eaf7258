"""The monitor's tables. Each returns lines of rich Text, so nothing from outside is read as markup."""

import math
from collections.abc import Iterable, Sequence

from rich.cells import cell_len
from rich.text import Text

from ...dispatch.model.ac_flows import BusVoltage
from ...dispatch.model.power_flow import OVERLOAD
from ...framework.text import natural, printable
from ..tracking.fleet import Event
from ..tracking.tracker import Tracker
from ..tracking.view import BusView
from .chart import short

GOOD, BAD, NOTE = "green", "bold red", "yellow"
EVENT_STYLES = {
    **dict.fromkeys(("settled", "feasible", "joined", "rejoined", "merged", "relieved", "agreed", "restored"), GOOD),
    **dict.fromkeys(
        ("infeasible", "unstable", "lost", "refused", "unagreed", "mixed", "unreachable", "unfollowed"), BAD
    ),
    "implausible": BAD,
}
_PALETTE = ("cyan", "magenta", "yellow", "green", "bright_blue", "orange3")
_SHORTEST_NAME = len("bus")  # the heading
_BUS_WIDTH = 28  # of a row of the table of buses, less its name
_SET_WIDTH = 7
_PERIOD_WIDTH = 7
_VOLTAGE_WIDTH = 8
_RECENT = 15.0  # seconds for which a bus that changed stays near the top


def fit(text: Text | str, width: int, style: str = "") -> Text:
    """`text`, cut or padded to exactly `width` cells."""
    line = Text(text, style) if isinstance(text, str) else text
    line.truncate(width, overflow="ellipsis", pad=True)
    return line


def rule(title: str, width: int, note: str = "") -> Text:
    """A panel's heading: its title, a note, and a line to the edge."""
    line = Text.assemble((title, "bold"), " ", f"{note} " if note else "")
    line.append("─" * max(width - line.cell_len, 0), "dim")
    return fit(line, width)


def colours(tracker: Tracker) -> dict[str, str]:
    """One for each bus that has a generator or another device, in the order of their names."""
    buses = [bus for bus in tracker.buses.values() if bus.status.generators or _has_devices(bus)]
    names = sorted((bus.id for bus in buses if bus.presence != "unseen"), key=natural)
    return {name: _PALETTE[n % len(_PALETTE)] for n, name in enumerate(names)}


def urgency(bus: BusView, now: float) -> tuple[bool, bool]:
    return bus.live, now - bus.changed_at > _RECENT


def _has_devices(bus: BusView) -> bool:
    day = bus.status.day
    return bool(day and (bus.status.generators or day.batteries or day.deferrable))


def limit_text(value: float) -> str:
    return f"{value:.4g}".replace("inf", "∞")


def ranked(tracker: Tracker, room: int) -> list[BusView]:
    """All buses in order if they fit. Otherwise the absent come first, the changed, those with devices, the largest."""
    buses = sorted((b for b in tracker.buses.values() if b.presence != "unseen"), key=lambda b: natural(b.id))
    if len(buses) > room:
        buses.sort(key=lambda bus: (*urgency(bus, tracker.time), not _has_devices(bus), -abs(bus.status.demand or 0.0)))
    return buses


def name_width(buses: Iterable[BusView], width: int) -> int:
    return min(max((cell_len(printable(bus.id)) for bus in buses), default=0), width // 4) or 1


def bus_name(bus: BusView, width: int, style: str = "") -> Text:
    name = printable(bus.id)
    return fit(" " * (width - cell_len(name)) + name, width, style)


def setpoint_line(tracker: Tracker, width: int) -> Text:
    """How old the setpoints are, and who is silent."""
    setpoints = tracker.setpoints
    age = setpoints.age
    line = Text.assemble(" ", ("Setpoints", "bold"), " ")
    if age is None:
        line.append("not yet agreed" if setpoints.first is None else "not agreed at every bus", NOTE)
    else:
        line.append(f"agreed {age:.1f} s ago", BAD if setpoints.trouble else GOOD)
    if setpoints.silent:
        line.append(f" · silent: {printable(', '.join(setpoints.silent))}", BAD)
    if setpoints.trouble:
        line.append(f" · {printable(setpoints.trouble)}", BAD)
    # Where there is a driver, a reading's noise cuts the sun's setpoint half of the time, and its own panel says more.
    if any(setpoint.cut and not tracker.buses[name].driver for name, setpoint in setpoints.followed().items()):
        line.append(" · cut by a device's own limit", NOTE)
    if tracker.resting:
        line.append(" · the buses rest", "dim")
    return fit(line, width)


def _period_text(seconds: float) -> str:
    if seconds < 0.9995:
        return f"{seconds * 1e3:.3g} ms"
    return f"{seconds:.4g} s"


def _periods(tracker: Tracker) -> list[float]:
    return sorted({bus.status.period for bus in tracker.buses.values() if bus.live})


def _shows_periods(tracker: Tracker, names: int, width: int) -> bool:
    """Whether the periods differ, and there is room for a column of them."""
    return len(_periods(tracker)) > 1 and names + _BUS_WIDTH + _PERIOD_WIDTH <= width


def _shows_voltages(tracker: Tracker, names: int, width: int) -> bool:
    return tracker.network == "ac" and names + _BUS_WIDTH + _VOLTAGE_WIDTH <= width


def _voltage_cell(known: BusVoltage | None) -> Text:
    if known is None:
        return Text(" " * _VOLTAGE_WIDTH)
    return Text(f"{known.voltage:{_VOLTAGE_WIDTH}.3f}", "" if known.limit is None else NOTE)


def _period_note(tracker: Tracker) -> str:
    """For the heading of a table with no column of periods."""
    periods = _periods(tracker)
    if len(periods) > 1:
        return f"every {_period_text(periods[0])} to {_period_text(periods[-1])}"
    return f"every {_period_text(periods[0])}" if periods else ""


def bus_table(tracker: Tracker, order: Sequence[BusView], chosen: str | None, width: int, height: int) -> list[Text]:
    """As many columns of buses as the width takes. Under agreement, `set` is the setpoint."""
    names = max(name_width(order, width), _SHORTEST_NAME)
    agreeing = tracker.terms is not None
    unit = tracker.unit
    taken = names + _SET_WIDTH * agreeing
    with_voltages = _shows_voltages(tracker, taken, width)
    voltages = {each.bus: each for each in tracker.profile}
    taken += _VOLTAGE_WIDTH * with_voltages
    with_periods = _shows_periods(tracker, taken, width)
    count, rows = _bus_layout(taken + _PERIOD_WIDTH * with_periods, width, height)
    size = (width - 2 * (count - 1)) // count
    position = next((n for n, bus in enumerate(order) if bus.id == chosen), 0)
    first = max(position - count * rows + 1, 0)
    shown = order[first : first + count * rows]
    heading = f" {'bus':>{names}}{'λ':>7}{'demand':>7}{'output':>7}"
    heading += f"{'set':>{_SET_WIDTH}} links" if agreeing else " links"
    if with_voltages:
        heading += "voltage".rjust(_VOLTAGE_WIDTH)
    if with_periods:
        heading += "period".rjust(_PERIOD_WIDTH)
    cells: list[Text] = []
    for bus in shown:
        line = Text.assemble("▶" if bus.id == chosen else " ", bus_name(bus, names))
        if bus.live:
            state = bus.state
            output = short(unit.of(state.output)) if bus.status.generators or state.battery is not None else ""
            named = max(len(bus.status.neighbours), len(state.links))
            line.append(f"{short(state.price):>7}{short(unit.of(state.demand)):>7}{output:>7}")
            if agreeing:
                setpoint = bus.followed(tracker.time)
                line.append((short(unit.of(setpoint and setpoint.output)) if output else "").rjust(_SET_WIDTH), GOOD)
            line.append(f"{len(state.links)}/{named}".rjust(6), NOTE if len(state.links) < named else "dim")
            if with_voltages:
                line.append(_voltage_cell(voltages.get(bus.id)))
            if with_periods:
                line.append(_period_text(bus.status.period).replace(" ", "").rjust(_PERIOD_WIDTH), "dim")
        else:
            line.append(f"  {bus.presence}", BAD)
        cells.append(fit(line, size))
        if bus.id == chosen:
            line.stylize("reverse")
    notes = [f"{len(shown)} of {len(order)}"] if len(shown) < len(order) else []
    if not with_periods:
        notes.append(_period_note(tracker))
    note = " · ".join(filter(None, notes))
    used = min(count, -(-len(cells) // rows))
    rows = -(-len(cells) // used) if used else rows  # columns of even length
    lines = [rule("Buses", width, note), Text("  ").join(fit(heading, size, "dim") for _ in range(used))]
    return lines + [Text("  ").join(cells[row::rows]) for row in range(min(rows, len(cells)))]


def _bus_layout(names: int, width: int, height: int) -> tuple[int, int]:
    """Columns and rows. `names` is the width of a name and of any further cells, and columns are two apart."""
    return max((width + 2) // (names + _BUS_WIDTH + 2), 1), max(height - 2, 1)


def bus_room(tracker: Tracker, width: int, height: int) -> int:
    names = _SHORTEST_NAME + _SET_WIDTH * bool(tracker.terms)
    names += _VOLTAGE_WIDTH * _shows_voltages(tracker, names, width)
    columns, rows = _bus_layout(names + _PERIOD_WIDTH * _shows_periods(tracker, names, width), width, height)
    return columns * rows


def edges(tracker: Tracker, bus: BusView, width: int) -> list[Text]:
    """The chosen bus's edges: whether each is live, the price that it hears, and its lines' flows."""
    live = bus.state.links if bus.live else []
    unit = tracker.unit
    lines = [rule(f"Edges of bus {printable(bus.id)}", width, f"every {_period_text(bus.status.period)}")]
    if bus.live and (ac := bus.state.ac):
        reactive = f"{short(unit.of(sum(ac.reactive)))} {unit.name.replace('W', 'var')}"
        lines.append(Text(f"{ac.voltage:.4f} per unit · gives {reactive}"))
    exports: dict[str, list[tuple[float, float]]] = {}
    if bus.status.demand is not None and (loading := tracker.loading):
        for line, flow, limit in zip(loading.lines, loading.flows.tolist(), loading.limits.tolist(), strict=True):
            if bus.id in (line.start, line.end) and not math.isnan(flow):
                exports.setdefault(line.other(bus.id), []).append((flow if line.start == bus.id else -flow, limit))
    for other in sorted({*bus.status.neighbours, *live, *(x.other(bus.id) for x in bus.status.lines)}, key=natural):
        far = tracker.buses.get(other)
        heard = far.state.price if far and far.live and other in live else None
        lines.append(
            Text.assemble(
                f"{printable(other):>4} ",
                ("⇄ live", GOOD) if other in live else ("✗ down", BAD),
                f"  hears λ {short(heard)}" if heard is not None else "",
            )
        )
        for flow, limit in exports.get(other, ()):
            amounts = f"{short(unit.of(abs(flow)))} of {limit_text(limit * unit.per_megawatt)} {unit.name}"
            text = f"     {'exports' if flow >= 0 else 'imports'} {amounts}"
            lines.append(Text(text, NOTE if abs(flow) >= (1 - OVERLOAD) * limit else "dim"))
    return lines


def event_line(event: Event) -> Text:
    style = EVENT_STYLES.get(event.kind, NOTE)
    return Text.assemble((f"{event.time:6.1f} s ", "dim"), (f"{event.kind:<10} ", style), event.text)
