"""The grid in a topology file: a draft of each bus, and the keys that fill it in."""

import unicodedata
from collections.abc import Sequence

from msgspec.structs import replace

from ....nodes.bus.data import BusData
from ....nodes.bus.messages import MAX_NEIGHBOURS, AssetKind
from ....nodes.bus.setting_values import with_export_price
from ....nodes.dispatch.model.lines import BusPair, Line
from ....nodes.feeds.origin import Origin, Origins
from ....nodes.framework.text import quoted, suggest
from ....nodes.monitor.tracking.view import components
from ...model.communication import IMPAIRMENTS, Communication
from ...model.topology import Topology, shared_out, weights
from ..formats.tables.source import TOTAL
from ..syntax.faults import MAX_BUSES
from ..syntax.tree import Item
from ..syntax.values import Fields, Values
from .ac import read_ac_bus
from .amending import CaseGeneratorRef, Entry, Placed, Roster, line_up
from .connection import CONNECTION_KEYS, read_connection
from .device_keys import DeviceKeys
from .draft import BusDraft
from .generators import GENERATOR_KEYS, read_generator
from .horizon import HorizonReader
from .lines import LINE_KEYS, MAX_NUMBER, clashes, lines_by_bus, read_line
from .names import read_name
from .review import forecast_fault, oversize, short_windows, trades_with_itself
from .settings import read_impairment, read_setting
from .storage import BATTERY_KEYS, DEFERRABLE_KEYS, read_battery, read_deferrable

_SINGLE_VALUES = ("demand", "period", "gain", "initial_lambda", "online")
BUS_KEYS = (*_SINGLE_VALUES, "generators", "connection", "batteries", "deferrable", "neighbours", "ac", "meter", "law")


def _composed(name: str) -> str:
    return unicodedata.normalize("NFC", name)


class Grid:
    def __init__(self, values: Values, case: Topology, roster: Roster, reader: HorizonReader, *, partial: bool) -> None:
        self.drafts = {
            name: BusDraft.from_case(bus, case.ac.get(name), case.origins.get(name, {}))
            for name, bus in case.buses.items()
        }
        self.origins: dict[str, Origins] = {}  # by bus, once it is finished
        self.devices = DeviceKeys()
        self.horizon_reader = reader
        self.roster = roster
        self.impairments = dict(case.impairments)
        self.is_ring = False  # no buses were given, so each generator has got one
        self._values = values
        self._partial = partial
        self._lookalikes: dict[str, list[str]] = {}
        # Generators wait until all are listed, since their number says which of the case's they amend.
        self._unread_generators: dict[str, list[Entry]] = {}
        self._named_neighbours: list[tuple[str, Item]] = []
        self._lines = case.lines
        self._line_places: dict[Line, Item] = {}
        self._last_number = max((line.number for line in self._lines), default=0)

    def __contains__(self, name: str) -> bool:
        return name in self.drafts

    def match(self, name: str, *, any_case: bool = False) -> str:
        """The one bus whose id looks like `name`, since an accent can be stored in two ways; or else `name`."""
        if name in self:
            return name
        whole = name.removesuffix(".0")  # as pandas writes a number
        if whole.isdigit() and whole in self:
            return whole
        if not self._lookalikes:
            for bus in self.drafts:
                self._lookalikes.setdefault(_composed(bus).casefold(), []).append(bus)
        alike = self._lookalikes.get(_composed(name).casefold(), [])
        alike = [bus for bus in alike if any_case or _composed(bus) == _composed(name)]
        return alike[0] if len(alike) == 1 else name

    def known(self, item: Item, what: str) -> str | None:
        """The bus that `item` names."""
        name = self._values.name(item, what)
        name = name and self.match(name)
        if name is None or name in self:
            return name
        fix = "add it to buses, or correct the id"
        if len(self._values.log.faults) < 10 and not name.isdigit():
            close = suggest(name, self.drafts)
            fix = close if close.startswith("did") else fix
        self._values.fault(item, f"{what} names bus {quoted(name)}, which does not exist; {fix}")
        return None

    def add_buses(self, item: Item) -> None:
        values = self._values
        if len(item.items or item.pairs or ()) > MAX_BUSES:
            values.log.stop(item.file, item.line, f"it has more than the limit of {MAX_BUSES:,} buses")
        if item.items is None:
            for key, entry in values.pairs(item, "buses"):
                self._add_bus(key, values.fields(entry, f"bus {key.text}", BUS_KEYS))
        for entry in item.items or ():
            fields = values.fields(entry, "a bus", ("bus", *BUS_KEYS)) if entry.text is None else {"bus": entry}
            if "bus" in fields:
                self._add_bus(fields.pop("bus"), fields)
            else:
                values.fault(entry, "this bus has no id; give it under `bus`")

    def _add_bus(self, key: Item, fields: Fields) -> None:
        values = self._values
        name = values.name(key, "a bus id")
        if name is None:
            return
        draft = self.drafts.setdefault(name, BusDraft(BusData(name)))
        if draft.place:
            first = f", first on line {draft.place.line}" if draft.place.line else ""
            values.fault(key, f"bus {quoted(name)} is given twice{first}; merge the two, or rename one")
            return
        draft.place = key
        what = f"bus {name}"
        if "demand" in fields:
            series = self.horizon_reader.read(fields["demand"], "demand", f"demand of {what}", renewable=True)
            draft.demand, draft.demand_origin = series or (None, Origin())
            if draft.demand:
                del fields["demand"]
        given = {key: read_setting(values, key, item, what) for key, item in fields.items() if key in _SINGLE_VALUES}
        draft.data = replace(draft.data, **{key: value for key, value in given.items() if value is not None})
        self.devices.add(name, "meter", 0, fields.get("meter"))
        draft.law = fields.get("law")
        if "ac" in fields:
            draft.ac = read_ac_bus(values, fields["ac"], what, draft.ac)
        for other in values.items(fields.get("neighbours"), f"the neighbours of {what}"):
            self._named_neighbours.append((name, other))
        self._add_assets(name, fields)

    def _add_assets(self, name: str, fields: Fields) -> None:
        """A bus's own list of batteries or of loads replaces the case's."""
        values = self._values
        draft = self.drafts[name]

        def listed(key: str) -> list[Item]:
            item = fields[key]
            return [item] if item.pairs else values.items(item, f"the {key} of bus {name}")

        if "generators" in fields:
            what = f"a generator of bus {name}"
            entries = [Entry(item, values.fields(item, what, GENERATOR_KEYS)) for item in listed("generators")]
            self._unread_generators[name] = entries
        if "batteries" in fields:
            draft.batteries = []
            draft.names.pop("battery", None)
            self.devices.relist(name, "battery", {})
            self.add_batteries(listed("batteries"), name)
        if "deferrable" in fields:
            draft.loads = []
            draft.names.pop("deferrable", None)
            self.devices.relist(name, "deferrable", {})
            self.add_loads(listed("deferrable"), name)
        if "connection" in fields:
            own = values.fields(fields["connection"], f"the connection of bus {name}", (*CONNECTION_KEYS, "meter"))
            self.devices.add(name, "connection", 0, own.get("meter"))
            draft.connection = read_connection(values, self.horizon_reader, fields["connection"], own, name)

    def add_batteries(self, items: Sequence[Item], bus: str | None = None) -> None:
        for item in items:
            home, fields = self._asset(item, "battery", (*BATTERY_KEYS, "efficiency"), bus)
            if home is None:
                continue
            own = self.drafts[home].batteries
            self.devices.add(home, "battery", len(own), fields.pop("device", None))
            what = f"battery {len(own) + 1} of bus {home}"
            self._name(home, "battery", len(own), fields.pop("name", None), what, row=bus is None)
            if battery := read_battery(self._values, self.horizon_reader.horizon, item, fields, what):
                own.append(battery)

    def add_loads(self, items: Sequence[Item], bus: str | None = None) -> None:
        for item in items:
            home, fields = self._asset(item, "deferrable load", DEFERRABLE_KEYS, bus)
            if home is None:
                continue
            own = self.drafts[home].loads
            self.devices.add(home, "deferrable", len(own), fields.pop("device", None))
            what = f"deferrable load {len(own) + 1} of bus {home}"
            self._name(home, "deferrable", len(own), fields.pop("name", None), what, row=bus is None)
            if load := read_deferrable(self._values, self.horizon_reader.horizon, item, fields, what):
                own.append(load)

    def _name(self, bus: str, kind: AssetKind, place: int, item: Item | None, what: str, *, row: bool) -> None:
        """Name the asset that is being added at this place."""
        if item:
            names = self.drafts[bus].names.setdefault(kind, [])
            names += [None] * (place - len(names))
            names.append(read_name(self._values, item, names, what, row=row))

    def _asset(self, item: Item, kind: str, keys: Sequence[str], bus: str | None) -> tuple[str | None, Fields]:
        """An asset's bus and its other fields. It is on the `bus` that lists it, the one it names, or the only one."""
        if bus:
            return bus, self._values.fields(item, f"a {kind}", (*keys, "name", "device"))
        fields = self._values.fields(item, f"a {kind}", ("bus", *keys, "name", "device"))
        if "bus" in fields:
            bus = self.known(fields.pop("bus"), f"this {kind}")
        elif len(self.drafts) == 1:
            bus = next(iter(self.drafts))
        else:
            self._values.fault(item, f"this {kind} has no bus; give it under `bus`")
        return bus, fields

    def add_generators(self, items: Sequence[Item]) -> None:
        values = self._values
        out_of_service = {seat.bus for seat in self.roster if seat.bus not in self}
        rows = [values.fields(item, "a generator", ("bus", *GENERATOR_KEYS, "status")) for item in items]
        for item, fields, home in zip(items, rows, self._homes(items, rows), strict=True):
            if "bus" in fields:
                home = (fields["bus"].text or "").strip()
                if home not in out_of_service:
                    home = self.known(fields["bus"], "this generator")
            elif home is None:
                values.fault(item, "this generator has no bus; give it under `bus`")
            if home is not None:
                status = values.flag(fields["status"], "its status") if "status" in fields else None
                self._unread_generators.setdefault(home, []).append(Entry(item, fields, listed=True, status=status))

    def _homes(self, items: Sequence[Item], rows: Sequence[Fields]) -> Sequence[str | None]:
        """Where generators that name no bus go."""
        if rows and not self.drafts:
            return self._ring(items, rows)
        if len(self.drafts) == 1:
            return [*self.drafts] * len(rows)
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
        self.drafts = {name: BusDraft(BusData(name)) for name in names if name}
        ring = list(self.drafts)
        for first, second in zip(ring, ring[1:] + ring[:1], strict=True):
            if first != second:
                self._join(first, second, items[0])
        self.is_ring = True
        return names

    def demands(self) -> dict[str, float]:
        """The weights by which the buses share a total, if there are any."""
        return weights({name: draft.data for name, draft in self.drafts.items()}, evenly=self.is_ring)

    def share_out(self, total: float, place: Item) -> None:
        try:
            if any(draft.demand for draft in self.drafts.values()):
                raise ValueError("a total demand cannot be shared out among buses that have forecasts of their own")
            buses = {name: draft.data for name, draft in self.drafts.items()}
            for name, bus in shared_out(buses, total, evenly=self.is_ring).items():
                self.drafts[name].data = bus
        except ValueError as error:
            self._values.fault(place, str(error))

    def add_edge(self, entry: Item) -> None:
        if pair := self.read_edge(entry):
            self._join(*pair, entry)

    def read_edge(self, entry: Item) -> BusPair | None:
        """Its two ends. Any delay or loss of its own goes into `impairments`."""
        values = self._values
        ends = entry.items or []
        fields: Fields = {}
        if entry.pairs is not None:
            fields = values.fields(entry, "an edge", ("from", "to", *IMPAIRMENTS))
            ends = [fields.pop(key) for key in ("from", "to") if key in fields]
        if len(ends) != 2:
            values.fault(entry, "an edge joins exactly two buses, like [1, 2]")
            return None
        pair = self._ends(ends, "this edge")
        if pair and pair[0] == pair[1]:
            values.fault(entry, f"this edge joins bus {quoted(pair[0])} to itself; name another bus")
            return None
        if pair and fields:
            own = {key: read_impairment(values, key, item) for key, item in fields.items()}
            self.impairments[pair] = {**self.impairments.get(pair, {}), **own}
        return pair

    def join_islands(self, communication: Communication) -> None:
        """Buses that talk also trade, so the grid gains a plain edge wherever they could not do so otherwise."""
        islands = components({name: draft.neighbours for name, draft in self.drafts.items()})
        island_of = {name: number for number, island in enumerate(islands) for name in island}
        talking = communication.pairs(list(self.drafts))
        across = [(a, b) for a, b in talking if a in self and b in self and island_of[a] != island_of[b]]
        if across and len(islands) < len(self.drafts):
            first, second = map(quoted, across[0])
            self._values.log.note(
                f"buses {first} and {second} talk, so power may pass between them, though no edges or lines join them"
            )
        for pair in across:
            self._join(*pair, self.horizon_reader.place)

    def _ends(self, ends: Sequence[Item], what: str) -> tuple[str, str] | None:
        """One end may lead out of a partial file, or to a neighbour that the other end names."""
        names = {(end.text or "").strip() for end in ends}
        read = self.known
        if len(names) == 2 and len(names & self.drafts.keys()) == 1:
            is_named = any({bus, (other.text or "").strip()} == names for bus, other in self._named_neighbours)
            if self._partial or is_named:
                read = self._values.name
        first, second = (read(end, what) for end in ends)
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
        for name, other in ((first, second), (second, first)):
            if name in self:
                neighbours = self.drafts[name].neighbours
                neighbours[other] = None
                if len(neighbours) == MAX_NEIGHBOURS + 1:
                    self._values.fault(place, f"bus {quoted(name)} has more than the limit of {MAX_NEIGHBOURS:,} edges")

    def finish(self, communication: Communication | None) -> dict[str, BusData]:
        self._join_named_neighbours()
        if communication:
            self.join_islands(communication)
        self._question_loners()
        self._refuse_oversize()
        self._read_generators()
        if self._line_places:
            for line, why in clashes(self._lines):
                self._values.fault(self._line_places[line], f"line {line}: {why}")
        horizon = self.horizon_reader.horizon
        if horizon and not horizon.dated and any(draft.loads for draft in self.drafts.values()):
            horizon = replace(horizon, clock=self.horizon_reader.clock)
        lines = lines_by_bus(self._lines)
        buses: dict[str, BusData] = {}
        for name, draft in self.drafts.items():
            bus, origins = draft.build(horizon, self.horizon_reader)
            if origins:
                self.origins[name] = origins
            bus = replace(bus, lines=tuple(lines.get(name, ())))
            buses[name] = self._reviewed(bus, draft.place or self.horizon_reader.place)
        return buses

    def _refuse_oversize(self) -> None:
        """Before the generators' series are read and the buses built, which is where the time and memory go."""
        if self.horizon_reader.horizon is None:
            return
        generators = stores = 0
        for name, draft in self.drafts.items():
            generators += len(self._unread_generators.get(name, draft.generators))
            stores += len(draft.batteries) + len(draft.loads)
        if why := oversize(len(self.drafts), generators, stores, self.horizon_reader.horizon.intervals):
            self._values.log.stop(self.horizon_reader.place.file, self.horizon_reader.place.line, why)

    def _join_named_neighbours(self) -> None:
        for name, item in self._named_neighbours:
            other = self._values.name(item, "a neighbour")
            if other is None:
                continue
            other = self.match(other)
            self._join(name, other, item)
            if other not in self and not self._partial:
                self._values.log.note("some neighbours are not in this file; their edges count once they run elsewhere")

    def _question_loners(self) -> None:
        loners = {name: draft.place for name, draft in self.drafts.items() if draft.place and not draft.neighbours}
        if not loners or len(self.drafts) == 1:
            return
        for name, place in loners.items():
            if TOTAL.fullmatch(name):
                self._values.fault(place, f"{quoted(name)} looks like a row of totals; remove it")
        more = f" and {len(loners) - 1} more" if len(loners) > 1 else ""
        self._values.log.note(f"no edge reaches bus {quoted(next(iter(loners)))}{more}; such a bus is an island")

    def _read_generators(self) -> None:
        """Where they are no longer the case's own, the roster says so for a file that starts from this one."""
        replaced: dict[str, int] = {}
        for name, placed in line_up(self._values, self._unread_generators, self.roster).items():
            if name not in self:
                continue
            if [old for _, old in placed] != list(range(len(self.drafts[name].generators))):
                replaced[name] = len(placed)
            self._place_generators(name, placed)
        self.roster = [seat for seat in self.roster if seat.bus not in replaced]
        self.roster += [CaseGeneratorRef(name, place) for name, count in replaced.items() for place in range(count)]

    def _place_generators(self, name: str, placed: Placed) -> None:
        draft = self.drafts[name]
        of_the_case = draft.generators
        draft.generators = []
        names_in_the_case = dict(enumerate(draft.names.pop("generator", ())))
        self.devices.relist(name, "generator", {old: new for new, (_, old) in enumerate(placed) if old is not None})
        for place, (entry, old) in enumerate(placed):
            self.devices.add(name, "generator", place, entry.fields.get("device"))
            base = None if old is None else of_the_case[old]
            what = f"generator {place + 1} of bus {name}"
            label = entry.fields.get("name")
            if label is None and old is not None and names_in_the_case.get(old):
                label = entry.item.with_text(names_in_the_case[old] or "")
            self._name(name, "generator", place, label, what, row=entry.listed)
            draft.generators.append(
                read_generator(self._values, self.horizon_reader, entry.item, entry.fields, what, base)
            )

    def _reviewed(self, bus: BusData, place: Item) -> BusData:
        log = self._values.log
        if not log.faults and (why := forecast_fault(bus)):
            self._values.fault(place, f"bus {bus.id}: {why}")
        if log.faults:
            return bus
        bus = with_export_price(bus)
        for note in short_windows(bus):
            log.note(note)
        if bus.id in self._unread_generators and trades_with_itself(bus):
            log.note(
                f"bus {bus.id} sells for more than it buys, so it imports and exports at once; "
                "if both go through one meter, describe it as a `connection`"
            )
        return bus
