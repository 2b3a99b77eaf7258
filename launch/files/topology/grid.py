"""The grid in a topology file: its buses, generators and edges, laid over any case that it starts from."""

import math
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

from msgspec.structs import replace

from ....nodes.bus.connection import with_export_price
from ....nodes.bus.data import GENERATOR_SETTINGS, BusData, to_limit
from ....nodes.bus.messages import MAX_NEIGHBOURS
from ....nodes.dispatch.laws.law import MAX_PERIOD
from ....nodes.dispatch.model.generator import LIMIT, Cost, Generator, Loss
from ....nodes.dispatch.model.horizon import GeneratorForecast
from ....nodes.dispatch.model.lines import Line
from ....nodes.dispatch.model.units import MEGAWATTS
from ....nodes.framework.text import SECONDS, quoted, suggest
from ....nodes.framework.timers import MIN_PERIOD
from ...model.topology import Topology, shared_out, weights
from ..formats.tables.layout import TOTAL
from ..syntax.faults import MAX_BUSES
from ..syntax.tree import Item
from ..syntax.units import has_own_unit
from ..syntax.values import Fields, Values
from .ac import read_ac_bus
from .amending import CaseGeneratorRef, Entry, Roster, line_up
from .connection import as_generators
from .days import Days
from .device_keys import DeviceKeys
from .horizon import Planning
from .lines import LINE_KEYS, MAX_NUMBER, clashes, lines_by_bus, read_line

BUS_COLUMNS = ("bus", "demand", "period", "gain", "initial_lambda", "online")
BUS_KEYS = (*BUS_COLUMNS[1:], "generators", "connection", "batteries", "deferrable", "neighbours", "ac", "meter")
GENERATOR_KEYS = (*GENERATOR_SETTINGS, "ramp", "initial_output", "device")
_ORDERS = ("constant", "linear", "quadratic", "cubic")
_NUMBERS: dict[str, tuple[Mapping[str, float] | None, float, float]] = {
    "demand": (MEGAWATTS, -LIMIT, LIMIT),
    "period": (SECONDS, MIN_PERIOD, MAX_PERIOD),
    "gain": (None, 1 / LIMIT, LIMIT),
    "initial_lambda": (None, -LIMIT, LIMIT),
}


def _composed(name: str) -> str:
    return unicodedata.normalize("NFC", name)


def read_setting(values: Values, key: str, item: Item, what: str, name: str | None = None) -> Any:
    """The value of one of a bus's or a generator's keys, or None if it is at fault."""
    what = f"{name or key} of {what}"
    if key in _NUMBERS:
        return values.number(item, what, *_NUMBERS[key])
    if key in ("min", "max"):
        return values.number(item, what, MEGAWATTS, infinite=math.inf if key == "max" else -math.inf)
    if key not in ("cost", "loss"):
        return values.flag(item, what)
    kind = Cost if key == "cost" else Loss
    if item.pairs is None:
        values.fault(item, f"the {what} takes named coefficients, like {{linear: 0.02, quadratic: 0.0001}}")
        return None
    parts: dict[str, Any] = {}
    for name, part in values.fields(item, f"the {what}", kind.__struct_fields__).items():
        if name == "points":
            parts[name] = _points(values, part)
        elif key == "cost":
            parts[name] = values.money(part, f"{name} {what}", _ORDERS.index(name)) or 0.0
            if name == "linear":
                values.weigh(part, f"{name} {what}", "price", parts[name])
        else:
            units = {"constant": MEGAWATTS, "linear": {"%": 0.01}}.get(name)
            parts[name] = values.number(part, f"{name} {what}", units) or 0.0
    return kind(**parts)


def _points(values: Values, item: Item) -> tuple[tuple[float, float], ...]:
    points: list[tuple[float, float]] = []
    for point in values.items(item, "points"):
        if point.items is None or len(point.items) != 2:
            values.fault(point, "a point is [MW, cost], with a decimal point in each number")
        else:
            power, cost = point.items
            points.append(
                (
                    values.number(power, "a point's MW", MEGAWATTS) or 0.0,
                    values.money(cost, "a point's cost", 0) or 0.0,
                )
            )
    if item.items == []:
        values.fault(item, "a cost needs two or more points")
    return tuple(points)


def _mixes_units(fields: Fields) -> bool:
    """Whether a generator has limits in kW, and a cost that does not say what it is for."""
    small = any(
        (item.text or "").lower().endswith("kw") or (item.unit and item.unit.scale < 1)
        for item in filter(None, map(fields.get, ("min", "max")))
    )
    terms = [term for key, term in ("cost" in fields and fields["cost"].pairs) or () if key.text in _ORDERS[1:]]
    return small and any(not has_own_unit(t.text or "") and not (t.unit and t.unit.order) for t in terms)


def _trades_with_itself(bus: BusData) -> bool:
    """Whether in some interval one of its generators only takes power, at more than another is paid to give it."""
    if len(bus.generators) < 2 or not any(generator.low < 0 for generator in bus.generators):
        return False
    for generators in bus.problem().generators:
        flat = [g for g in generators if not (g.cost.quadratic or g.cost.points)]
        selling = max((g.cost.linear for g in flat if g.low < 0 and g.high <= 0), default=-math.inf)
        if any(g.low == 0 < g.high and 0 != g.cost.linear < selling for g in flat):
            return True
    return False


class Grid:
    def __init__(self, values: Values, case: Topology, roster: Roster, planning: Planning, *, partial: bool) -> None:
        self.devices = DeviceKeys()
        self.planning, self._days = planning, Days(values, planning, case.buses, self.devices)
        self._values, self._partial, self.roster = values, partial, roster
        base, lines = case.buses, case.lines
        self.is_ring = False
        self.ac = dict(case.ac)
        self._buses = {name: replace(bus, day=None) if bus.day else bus for name, bus in base.items()}
        self._links = {name: dict.fromkeys(bus.neighbours) for name, bus in base.items()}
        # A case's connection is set aside, so that this file's generators amend only the bus's own.
        self._kept_connections: dict[str, list[tuple[Generator, GeneratorForecast]]] = {}
        for name, bus in base.items():
            if bus.sell is not None:
                pairs = self._days.pairs(bus)
                self._kept_connections[name] = pairs[-2:]
                self._buses[name] = replace(self._buses[name], generators=self._days.set_generators(name, pairs[:-2]))
        self._connections: dict[str, Item] = {}
        self._places: dict[str, Item] = {}
        self._lookalikes: dict[str, list[str]] = {}
        self._generators: dict[str, list[Entry]] = {}
        self._named: list[tuple[str, Item]] = []
        self._lines = list(lines)
        self._line_places: dict[Line, Item] = {}
        self._last_number = max((line.number for line in lines), default=0)
        # The case's generators that this file gives no cost, with their new places. Other buses' are all unchanged.
        self.inherited: dict[str, dict[int, int]] = {}

    def __contains__(self, name: str) -> bool:
        return name in self._buses

    def match(self, name: str, *, any_case: bool = False) -> str:
        """The one bus whose id looks like `name`, since an accent can be stored in two ways; or else `name`."""
        if name in self._buses:
            return name
        if (whole := name.removesuffix(".0")).isdigit() and whole in self._buses:  # as pandas writes a number
            return whole
        if not self._lookalikes:
            for bus in self._buses:
                self._lookalikes.setdefault(_composed(bus).casefold(), []).append(bus)
        alike = self._lookalikes.get(_composed(name).casefold(), [])
        alike = [bus for bus in alike if any_case or _composed(bus) == _composed(name)]
        return alike[0] if len(alike) == 1 else name

    def known(self, item: Item, what: str) -> str | None:
        """The bus that `item` names."""
        name = self._values.name(item, what)
        name = name and self.match(name)
        if name is not None and name not in self._buses:
            close = suggest(name, self._buses) if len(self._values.log.faults) < 10 else ""
            fix = close if close.startswith("did") and not name.isdigit() else "add it to buses, or correct the id"
            self._values.fault(item, f"{what} names bus {quoted(name)}, which does not exist; {fix}")
            return None
        return name

    def add_buses(self, item: Item) -> None:
        values = self._values
        if len(item.items or item.pairs or ()) > MAX_BUSES:
            values.log.stop(item.file, item.line, f"it has more than the limit of {MAX_BUSES:,} buses")
        for entry in item.items or ():
            fields = values.fields(entry, "a bus", ("bus", *BUS_KEYS)) if entry.text is None else {"bus": entry}
            if "bus" in fields:
                self._add_bus(fields.pop("bus"), fields)
            else:
                values.fault(entry, "this bus has no id; give it under `bus`")
        for key, entry in values.pairs(item, "buses") if item.items is None else ():
            self._add_bus(key, values.fields(entry, f"bus {key.text}", BUS_KEYS))

    def _add_bus(self, key: Item, fields: Fields) -> None:
        values = self._values
        if (name := values.name(key, "a bus id")) is None:
            return
        if earlier := self._places.get(name):
            first = f", first on line {earlier.line}" if earlier.line else ""
            values.fault(key, f"bus {quoted(name)} is given twice{first}; merge the two, or rename one")
            return
        self._places[name] = key
        what = f"bus {name}"
        fields = self._days.take(name, fields)
        settings = {k: read_setting(values, k, item, what) for k, item in fields.items() if k in BUS_COLUMNS}
        self._buses[name] = replace(
            self._buses.get(name) or BusData(name), **{k: v for k, v in settings.items() if v is not None}
        )
        self._links.setdefault(name, {})
        self.devices.add(name, "meter", 0, fields.get("meter"))
        if ac := fields.get("ac"):
            self.ac[name] = read_ac_bus(values, ac, what, self.ac.get(name))
        if connection := fields.get("connection"):
            self._connections[name] = connection
        if generators := fields.get("generators"):
            entries = [generators] if generators.pairs else values.items(generators, f"the generators of {what}")
            own = [Entry(e, values.fields(e, f"a generator of {what}", GENERATOR_KEYS)) for e in entries]
            self._generators[name] = own
        self._named += [(name, other) for other in values.items(fields.get("neighbours"), f"the neighbours of {what}")]

    def add_generators(self, items: Sequence[Item]) -> None:
        values, out = self._values, {seat.bus for seat in self.roster if seat.bus not in self}
        rows = [values.fields(item, "a generator", ("bus", *GENERATOR_KEYS, "name", "status")) for item in items]
        homes = self._homes(items, rows)
        for item, fields, home in zip(items, rows, homes, strict=True):
            bus, status, _ = (fields.pop(key, None) for key in ("bus", "status", "name"))
            if bus and (bus.text or "").strip() in out:
                home = (bus.text or "").strip()
            elif bus:
                home = self.known(bus, "this generator")
            elif home is None:
                values.fault(item, "this generator has no bus; give it under `bus`")
            if home is not None:
                entry = Entry(item, fields, True, status and values.flag(status, "its status"))
                self._generators.setdefault(home, []).append(entry)

    def add_batteries(self, items: Sequence[Item]) -> None:
        for item in items:
            fields = self._days.battery_fields(item, "bus")
            if home := self._home(item, fields, "this battery"):
                self._days.add_battery(home, item, fields)

    def add_loads(self, items: Sequence[Item]) -> None:
        for item in items:
            fields = self._days.load_fields(item, "bus")
            if home := self._home(item, fields, "this deferrable load"):
                self._days.add_load(home, item, fields)

    def _home(self, item: Item, fields: Fields, what: str) -> str | None:
        """The bus that a device names, which is taken out of its fields, or else the only one."""
        if bus := fields.pop("bus", None):
            return self.known(bus, what)
        if len(self._buses) == 1:
            return next(iter(self._buses))
        self._values.fault(item, f"{what} has no bus; give it under `bus`")
        return None

    def _connect(self, name: str) -> None:
        """Put a bus's connection after its own generators."""
        bus = self._buses[name]
        pairs = self._days.pairs(bus)
        sell = bus.sell
        if item := self._connections.get(name):
            for fields in as_generators(self._values, item, name):
                pairs.append(self._generator(name, len(pairs), Entry(item, fields), None))
            sold, outlook = pairs.pop()
            lows = tuple(None if high is None else -high + 0.0 for high in outlook.max)
            pairs.append((replace(sold, min=lows[0], max=0.0), replace(outlook, min=lows, max=(0.0,))))
            sell = outlook.linear
            buy = pairs[-2][1].linear
            if any(sell[t % len(sell)] > buy[t % len(buy)] for t in range(max(len(sell), len(buy)))):
                how = "`sell` is above `buy`, it counts as `buy`, since one meter cannot do both at once"
                self._values.log.note(f"{item.file}: where bus {name}'s {how}")
        else:
            pairs += self._kept_connections[name]
        self._buses[name] = replace(bus, generators=self._days.set_generators(name, pairs), sell=sell)

    def _homes(self, items: Sequence[Item], rows: Sequence[Fields]) -> Sequence[str | None]:
        """Where generators that name no bus go."""
        if rows and not self._buses:
            return self._ring(items, rows)
        if len(self._buses) == 1:
            return [*self._buses] * len(rows)
        for seats in (self.roster, [seat for seat in self.roster if seat.place is not None]):
            if rows and len(seats) == len(rows) and not any("bus" in fields for fields in rows):
                self._values.log.note(f"{items[0].file} names no buses, so its rows follow the case's generators")
                return [seat.bus for seat in seats]
        return [None] * len(rows)

    def _ring(self, items: Sequence[Item], rows: Sequence[Fields]) -> Sequence[str | None]:
        """With no buses at all, each generator gets one."""
        key = "bus" if any("bus" in fields for fields in rows) else "name"
        names = [self._values.name(fields[key], f"its {key}") if key in fields else None for fields in rows]
        if key == "name" and (None in names or len(set(names)) < len(names)):
            names = [str(number) for number, _ in enumerate(rows, 1)]
        ring = list(dict.fromkeys(filter(None, names)))
        for name in ring:
            self._buses[name], self._links[name] = BusData(name), {}
        for first, second in zip(ring, ring[1:] + ring[:1], strict=True):
            if first != second:
                self._join(first, second, items[0])
        self.is_ring = True
        return names

    def demands(self) -> dict[str, float]:
        """The weights by which the buses share a total, if there are any."""
        return weights(self._buses, evenly=self.is_ring)

    def share_out(self, total: float, place: Item) -> None:
        try:
            if self._days.has_forecasts:
                raise ValueError("a total demand cannot be shared out among buses that have forecasts of their own")
            self._buses = shared_out(self._buses, total, evenly=self.is_ring)
        except ValueError as error:
            self._values.fault(place, str(error))

    def add_edge(self, entry: Item) -> None:
        ends = entry.items or []
        if entry.pairs is not None:
            ends = list(self._values.fields(entry, "an edge", ("from", "to")).values())
        if len(ends) != 2:
            self._values.fault(entry, "an edge joins exactly two buses, like [1, 2]")
            return
        if pair := self._ends(ends, "this edge"):
            self._join(*pair, entry)

    def _ends(self, ends: Sequence[Item], what: str) -> tuple[str, str] | None:
        """One end may lead out of a partial file, or to a neighbour that the other end names."""
        a, b = ((end.text or "").strip() for end in ends)
        leads_out = (a in self) != (b in self) and (
            self._partial or any({bus, (other.text or "").strip()} == {a, b} for bus, other in self._named)
        )
        first, second = ((self._values.name if leads_out else self.known)(end, what) for end in ends)
        return (first, second) if first and second else None

    def add_line(self, entry: Item, base: float) -> None:
        fields = self._values.fields(entry, "a line", LINE_KEYS)
        if "from" not in fields or "to" not in fields:
            if entry.pairs is not None:
                self._values.fault(entry, "a line needs both ends, like {from: a, to: b, reactance: 0.06, limit: 130}")
            return
        self._last_number = min(self._last_number + 1, MAX_NUMBER)
        pair = self._ends([fields["from"], fields["to"]], "this line")
        if pair and (line := read_line(self._values, entry, fields, pair, base, self._last_number)):
            self._lines.append(line)
            self._line_places[line] = entry
            self._join(*pair, entry)

    def _join(self, first: str, second: str, place: Item) -> None:
        if first == second:
            self._values.fault(place, f"this edge joins bus {quoted(first)} to itself; name another bus")
            return
        for a, b in ((first, second), (second, first)):
            if a in self._links:
                self._links[a][b] = None
                if len(self._links[a]) == MAX_NEIGHBOURS + 1:
                    self._values.fault(place, f"bus {quoted(a)} has more than the limit of {MAX_NEIGHBOURS:,} edges")

    def finish(self) -> dict[str, BusData]:
        for name, item in self._named:
            if other := self._values.name(item, "a neighbour"):
                self._join(name, other := self.match(other), item)
                if other not in self._buses and not self._partial:
                    self._values.log.note(
                        "some neighbours are not in this file; their edges count once they run elsewhere"
                    )
        self._question_loners()
        changed: dict[str, int] = {}
        for name, placed in line_up(self._values, self._generators, self.roster).items():
            if name in self._buses:
                base = self._buses[name].generators
                self.devices.relist(name, "generator", {old: n for n, (_, old) in enumerate(placed) if old is not None})
                for n, (entry, _) in enumerate(placed):
                    self.devices.add(name, "generator", n, entry.fields.pop("device", None))
                pairs = [self._generator(name, n, entry, old) for n, (entry, old) in enumerate(placed)]
                made = self._days.set_generators(name, pairs)
                self._buses[name] = replace(self._buses[name], generators=made)
                kept = [(old, n) for n, (entry, old) in enumerate(placed) if "cost" not in entry.fields]
                self.inherited[name] = {old: n for old, n in kept if old is not None}
                if [old for _, old in placed] != list(range(len(base))):
                    changed[name] = len(made)
        seats = [CaseGeneratorRef(name, place) for name, count in changed.items() for place in range(count)]
        self.roster = [seat for seat in self.roster if seat.bus not in changed] + seats
        for name in self._connections | self._kept_connections:
            self._connect(name)
        for line, why in clashes(self._lines) if self._line_places else ():
            self._values.fault(self._line_places[line], f"line {line}: {why}")
        own = lines_by_bus(self._lines)
        buses = {
            name: self._days.finish(
                replace(bus, neighbours=tuple(self._links[name]), lines=tuple(own.get(name, ()))),
                self._places.get(name),
            )
            for name, bus in self._buses.items()
        }
        for name in self._connections | self._kept_connections if not self._values.log.faults else ():
            buses[name] = with_export_price(buses[name])
        for name in self._generators.keys() & buses.keys():
            if _trades_with_itself(buses[name]):
                self._values.log.note(
                    f"bus {name} sells for more than it buys, so it imports and exports at once; "
                    "if both go through one meter, describe it as a `connection`"
                )
        return buses

    def _question_loners(self) -> None:
        loners = [name for name in self._places if not self._links[name]] if len(self._buses) > 1 else []
        for name in loners:
            if TOTAL.fullmatch(name):
                self._values.fault(self._places[name], f"{quoted(name)} looks like a row of totals; remove it")
        if loners:
            more = f" and {len(loners) - 1} more" if len(loners) > 1 else ""
            self._values.log.note(f"no edge reaches bus {quoted(loners[0])}{more}; such a bus is an island")

    def _generator(self, bus: str, index: int, entry: Entry, amends: int | None) -> tuple[Generator, GeneratorForecast]:
        what = f"generator {index + 1} of bus {bus}"
        fields, series = self.planning.split(entry.fields, what, standby=amends is None)
        base = None if amends is None else self._buses[bus].generators[amends]
        generator = self._first_interval(bus, index, entry.item, fields, base, flat="linear" not in series)
        return generator, self.planning.outlook(generator, fields, series, self._days.outlook(bus, amends), what)

    def _first_interval(
        self, bus: str, index: int, entry: Item, fields: Fields, base: Generator | None, *, flat: bool
    ) -> Generator:
        values, what = self._values, f"generator {index + 1} of bus {bus}"
        faults = len(values.log.faults)
        given = {
            key: read_setting(values, key, item, what) for key, item in fields.items() if key in GENERATOR_SETTINGS
        }
        if len(values.log.faults) > faults:
            return Generator()
        if flat and _mixes_units(fields):
            values.log.note(
                f"{entry.file}: limits are in kW, and a cost with no unit was read as per MWh, with output in MW; "
                "if it is per kWh, give it a unit such as $/kWh"
            )
        generator = replace(
            base or Generator(), **{k: to_limit(k, v) if k in ("min", "max") else v for k, v in given.items()}
        )
        if fault := generator.fault():
            values.fault(fields.get(fault[0], entry), f"{what}: {fault[1]}")
        elif base is None and "max" not in given:
            values.log.note(f"{entry.file}: a generator with no max has no upper limit")
        if base is None and "cost" not in given and generator.low < generator.high:
            values.log.note(f"{entry.file}: a generator with no cost runs for free")
        return generator
