"""A whole topology file: its top-level keys, and the other files that they name."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, cast

from ....nodes.bus.data import BusData
from ....nodes.bus.messages import MAX_ID
from ....nodes.dispatch.laws.law import POSITIVE
from ....nodes.dispatch.model.lines import DEFAULT_BASE, NETWORKS, Network
from ....nodes.dispatch.model.local_time import iso
from ....nodes.dispatch.model.units import MEGAWATTS
from ....nodes.framework.text import SECONDS, quoted
from ...model.topology import FORMAT, LawSpec, NodeSpec, Topology, kept_under, shared_out
from ..formats.foreign import foreign, is_case
from ..formats.networks import is_pandapower, is_pypsa, read_network
from ..formats.tables.source import WORKBOOKS, Source, is_table, locate, source_of
from ..syntax.decoding import read_text
from ..syntax.faults import Log, TopologyError
from ..syntax.tree import Item, from_python, parse
from ..syntax.values import Values, normal_key
from .agreement import read_agreement
from .amending import Roster
from .caveats import with_caveats
from .communication import read_communication
from .grid import Grid
from .horizon import HorizonReader
from .laws import read_bus_law, read_law, read_source, with_price_cap
from .settings import read_setting
from .starting import Start, start_of
from .steps import Steps

if TYPE_CHECKING:
    from ....nodes.devices.specs import Wiring

KEYS = (
    *("version", "name", "case", "law", "period", "price_cap", "telemetry", "duration", "agreement", "horizon"),
    *("buses", "generators", "batteries", "deferrable", "edges", "network", "base", "lines", "communication"),
    *("scenario", "demand", "demand_profile", "nodes", "device_broker", "home_assistant", "balancing"),
)
_MAX_CASE_DEPTH = 8

Unpriced = dict[tuple[str, int], str]  # the generators of a case that gave no costs, and its file


class Request(NamedTuple):
    partial: bool = False
    demand: float | None = None
    sheet: str | None = None
    depth: int = 0  # of cases within cases
    start: Start = Start()


class Case(NamedTuple):
    """A file as it was read, with what another file needs in order to start from it."""

    topology: Topology
    unpriced: Unpriced
    roster: Roster


def read(path: Path, request: Request) -> Topology:
    log = Log()
    return _complete(_read(path, log, request), log)


def read_tree(root: Item, name: str) -> Topology:
    log = Log()
    return with_caveats(_complete(Document(root, Path(), log, Request()).read(name), log))


def read_yaml(text: str, path: Path) -> Topology:
    """Of a topology that the file at `path` holds among other things."""
    log = Log()
    return _complete(Document(parse(text, str(path), log), path.parent, log, Request()).read("fleet"), log)


def _complete(case: Case, log: Log) -> Topology:
    topology, unpriced, _ = case
    if unpriced and not log.faults:
        buses = list(dict.fromkeys(bus for bus, _ in unpriced))
        file = next(iter(unpriced.values()))
        log.add(
            file,
            None,
            f"it has no gencost table, so the generators at bus {', '.join(buses[:8])}{', …' * (len(buses) > 8)} have "
            f"no costs; supply them in a topology file with `case: {Path(file).name}` and "
            f"`buses: {{{buses[0]}: {{generators: [{{cost: {{linear: 20, quadratic: 0.01}}}}]}}}}`",
        )
    log.check()
    return dataclasses.replace(topology, notes=(*log.notes, *log.scales.notes()))


def _read(path: Path, log: Log, request: Request) -> Case:
    file = str(path)
    suffix = path.suffix.lower()
    name = path.stem.encode(errors="replace").decode().strip()[:MAX_ID] or "fleet"
    if suffix in (".csv", ".tsv", *WORKBOOKS):
        if request.demand is None:
            log.stop(
                file,
                None,
                "a table is one part of a grid. For a table of generators, give the total with --demand; or name the "
                "tables in a topology file: `buses: buses.csv`, `generators: generators.csv` and `edges: edges.csv`",
            )
        root = from_python({"generators": path.name + (f"#{request.sheet}" if request.sheet else "")}, file)
        return Document(root, path.parent, log, request).read(name)
    text = "" if suffix in (".m", ".mat") or foreign(suffix) or is_pypsa(path) else read_text(path, log)
    if is_pypsa(path) or is_pandapower(text):
        return Document(read_network(path, text, request.start.text, log), path.parent, log, request).read(name)
    if why := foreign(suffix, text):
        log.stop(file, None, why)
    if suffix in (".m", ".mat") or (suffix not in (".yaml", ".yml", ".json") and is_case(text)):
        from ..formats.matpower.case import read_case

        buses, unpriced, caveats, roster, ac = read_case(path, log)
        buses = buses if request.demand is None or log.faults else shared_out(buses, request.demand)
        return Case(Topology(name, buses, caveats=caveats, ac=ac), dict.fromkeys(unpriced, file), roster)
    return Document(parse(text, file, log), path.parent, log, request).read(name)


def _with_that_of_the_case(start: Start, case: Topology) -> Start:
    horizon = case.horizon
    if start.text or horizon is None or not horizon.dated:
        return start
    if horizon.wall_clock:
        return start._replace(text="now", timezone=horizon.timezone)
    text = iso(horizon.begins(horizon.interval) + horizon.elapsed, horizon.zone)
    return start._replace(text=text, timezone=horizon.timezone)


class Document:
    def __init__(self, root: Item, folder: Path, log: Log, request: Request) -> None:
        self._root = root
        self._folder = folder
        self._log = log
        self._request = request
        self._values = Values(log)
        if root.pairs is None:
            log.stop(root.file, root.line, "this is not a topology; it needs keys such as `buses:` and `edges:`")
        for key, item in root.pairs:  # first, since a newer format's keys would all look like mistakes
            if normal_key(key.text or "") == "version" and (self._values.number(item, "version") or FORMAT) != FORMAT:
                log.stop(
                    item.file,
                    item.line,
                    f"this gridfleet reads version {FORMAT} files; upgrade it to read this one",
                )
        self._fields = self._values.fields(root, "the topology", KEYS)

    def read(self, default_name: str) -> Case:
        values = self._values
        fields = self._fields
        start = start_of(values, fields.get("horizon"), self._request.start)
        base, unpriced, roster = self._case(start)
        start = _with_that_of_the_case(start, base)
        self._horizon_reader = HorizonReader(
            values,
            fields.get("horizon"),
            base.horizon,
            lambda item: source_of(values, item, "forecast", self._folder),
            start,
        )
        grid = Grid(values, base, roster, self._horizon_reader, partial=self._request.partial)
        if buses := fields.get("buses"):
            if is_table(buses):
                buses = Item(buses.file, buses.line)
                buses.items = self._list("buses")
                if not buses.items:  # without the buses, every other line would look wrong
                    self._log.check()
            grid.add_buses(buses)
        grid.add_generators(self._list("generators"))
        grid.add_batteries(self._list("batteries"))
        grid.add_loads(self._list("deferrable"))
        self._share_demand(grid)
        for entry in self._list("edges"):
            grid.add_edge(entry)
        inherited = next((line.base for line in base.lines), DEFAULT_BASE)
        mva = values.number(fields.get("base"), "the base", {"MVA": 1.0, "kVA": 1e-3}, *POSITIVE) or inherited
        for entry in self._list("lines"):
            grid.add_line(entry, mva)
        communication = base.communication
        if "communication" in fields:
            communication = read_communication(values, grid, fields["communication"])
        nodes = self._nodes(base.nodes)
        steps = Steps(values, grid, [node.name for node in nodes])
        for entry in values.items(fields.get("scenario"), "the scenario"):
            steps.add(entry)
        if self._horizon_reader.horizon and "demand_profile" in fields:
            values.fault(fields["demand_profile"], "with a horizon, demands over time come from its `forecast`")
        rows = steps.add_profile(source) if (source := self._table("demand_profile")) else ()
        built = grid.finish(communication)
        if not built and not nodes and not self._log.faults:
            values.fault(self._root, "it has no buses; list them under `buses:`, or start from a `case:`")
        period = read_setting(values, "period", fields["period"], "the fleet") if "period" in fields else None
        wiring = self._wiring(grid, built, base)
        if wiring and not self._log.faults:
            from .device_bounds import within_setpoints

            built = within_setpoints(values, built, wiring.buses)
        law = self._law(base.law)
        telemetry = values.choice(fields.get("telemetry"), "telemetry", ("full", "price")) or base.telemetry
        topology = Topology(
            name=self._name() or default_name,
            buses=built,
            law=law,
            period=period or base.period,
            scenario=steps.finish(built, communication),
            nodes=nodes,
            telemetry="price" if telemetry == "price" else "full",
            duration=values.number(fields.get("duration"), "the duration", SECONDS, low=1e-6),
            network=self._network(base),
            caveats=base.caveats._replace(resistances=(*base.caveats.resistances, *self._log.resistances)),
            ac={name: ac for name, draft in grid.drafts.items() if (ac := draft.build_ac())},
            rows=rows,
            origins=grid.origins,
            forecast_files=(*base.forecast_files, *map(str, self._horizon_reader.files)),
            agreement=read_agreement(values, fields.get("agreement"), base.agreement, needed=wiring is not None),
            wiring=wiring,
            laws=self._bus_laws(grid, law, base),
            communication=communication,
            impairments=grid.impairments,
        )
        still_unpriced = {
            (name, place): unpriced[name, generator.priced_as]
            for name, draft in grid.drafts.items()
            for place, generator in enumerate(draft.generators)
            if generator.priced_as is not None and (name, generator.priced_as) in unpriced
        }
        return Case(topology, still_unpriced, grid.roster)

    def _wiring(self, grid: Grid, buses: Mapping[str, BusData], base: Topology) -> "Wiring | None":
        of_devices = self._fields.keys() & {"device_broker", "home_assistant", "balancing"}
        if not (grid.devices.items or base.wiring or of_devices):
            return None
        from .wiring import read_wiring

        return read_wiring(self._values, grid.devices, self._fields, buses, base.wiring, self._folder)

    def _share_demand(self, grid: Grid) -> None:
        item = self._fields.get("demand")
        total = self._request.demand
        reader = self._horizon_reader
        if item and total is None:
            if series := reader.read(item, "demand", "the demand"):
                if reader.factor != (1.0,):
                    self._values.fault(item, "a total that is a series takes the place of demand_factor; remove one")
                reader.factor, reader.factor_origin = series
                item = item.with_text("1")
            total = self._values.number(item, "the total demand", MEGAWATTS)
        if total is not None and not self._log.faults:
            grid.share_out(total, self._fields.get("demand", self._root))
        elif grid.is_ring and not self._log.faults and "demand_profile" not in self._fields:
            self._values.fault(self._root, "it has no buses; list them under `buses:`, or give a total `demand`")

    def _name(self) -> str | None:
        return self._values.name(self._fields["name"], "the fleet's name") if "name" in self._fields else None

    def _network(self, base: Topology) -> Network:
        chosen = self._values.choice(self._fields.get("network"), "network", NETWORKS)
        if chosen is None and "lines" in self._fields and base.network == "none":
            return "dc"
        return cast(Network, chosen or base.network)

    def _case(self, start: Start) -> Case:
        if (item := self._fields.get("case")) is None:
            return Case(Topology("", {}), {}, ())
        if self._request.depth >= _MAX_CASE_DEPTH:
            self._log.stop(item.file, item.line, "cases start from each other in a circle; remove one `case:`")
        if (path := locate(self._values, item, self._folder)) is None:
            raise TopologyError(self._log.faults)
        return _read(path, self._log, Request(self._request.partial, depth=self._request.depth + 1, start=start))

    def _table(self, key: str) -> Source | None:
        item = self._fields.get(key)
        return item and source_of(self._values, item, key, self._folder)

    def _list(self, key: str) -> list[Item]:
        item = self._fields.get(key)
        if item is None or not is_table(item):
            return self._values.items(item, key)
        from ..formats.tables.records import read_records  # only a topology with tables needs their readers

        planning = self._horizon_reader.horizon is not None
        return read_records(self._values, source, planning=planning) if (source := self._table(key)) else []

    def _law(self, base: LawSpec) -> LawSpec:
        item = self._fields.get("law")
        law = read_law(self._values, item, base, self._folder) if item else base
        if "price_cap" in self._fields:
            return with_price_cap(self._values, self._fields["price_cap"], law, item)
        return law

    def _bus_laws(self, grid: Grid, fleet: LawSpec, base: Topology) -> dict[str, LawSpec]:
        laws = kept_under(fleet, base)
        for name, draft in grid.drafts.items():
            if draft.law:
                laws[name] = read_bus_law(self._values, draft.law, fleet, self._folder)
        return laws

    def _nodes(self, inherited: tuple[NodeSpec, ...]) -> tuple[NodeSpec, ...]:
        values = self._values
        nodes = {node.name: node for node in inherited}
        for entry in values.items(self._fields.get("nodes"), "nodes"):
            fields = values.fields(entry, "a node", ("class", "name", "parameters"))
            if "class" not in fields:
                values.fault(entry, "a node needs a class, like `class: tariff.py:Tariff`")
                continue
            source = read_source(values, fields["class"], self._folder)
            name = values.name(fields["name"], "a node's name") if "name" in fields else None
            name = name or source.rpartition(":")[2].lower()
            if name in nodes:
                values.fault(entry, f"two nodes are named {quoted(name)}; give one another `name`")
            given = fields.get("parameters", entry.with_pairs([]))
            nodes[name] = NodeSpec(name, source, values.free(given.with_pairs(values.pairs(given, "parameters"))))
        return tuple(nodes.values())
