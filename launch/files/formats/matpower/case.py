"""A MATPOWER case as buses: demand is PD + GS, and what is out of service is left out."""

import math
import os
from pathlib import Path
from typing import NamedTuple

from .....nodes.bus.data import BusData, in_range, to_limit
from .....nodes.bus.messages import MAX_NEIGHBOURS
from .....nodes.dispatch.model.ac_bus import AcBus
from .....nodes.dispatch.model.generator import Cost, Generator
from ....model.topology import Caveats
from ...syntax.decoding import read_text
from ...syntax.faults import MAX_BUSES, Log
from ...topology.amending import CaseGeneratorRef, Roster
from .branches import with_branches
from .script import CaseScript, Contents, Fields, Table
from .voltages import ac_buses

_WIDTHS = {"bus": 5, "gen": 10, "branch": 11, "gencost": 4, "dcline": 3}
_ISOLATED = 4  # a bus type
_MAX_FILES = 16


class Case(NamedTuple):
    buses: dict[str, BusData]
    unpriced: list[tuple[str, int]]  # the generators that have no cost, by bus and index
    caveats: Caveats
    roster: Roster
    ac: dict[str, AcBus]


def _contents(path: Path, log: Log, trail: list[Path]) -> Contents:
    """`trail` gathers the files that are read."""

    def beside(name: str) -> Fields | None:
        options = [path.parent / f"{name}{suffix}" for suffix in ("", ".mat", ".m")]  # in loadcase's order
        other = next((option for option in options if option.suffix in (".m", ".mat") and os.path.isfile(option)), None)
        if other and len(trail) > _MAX_FILES:
            log.stop(str(path), None, f"cases load each other in a circle, or past the limit of {_MAX_FILES}")
        return other and _contents(other, log, trail).fields

    trail.append(path)
    if path.suffix.lower() == ".mat":
        from .saved import read_saved

        return read_saved(path, log)
    faults = len(log.faults)
    contents = CaseScript(str(path), log, beside).read(read_text(path, log, has_names=False))
    if len(log.faults) > faults:
        log.check()
    return contents


def read_case(path: Path, log: Log) -> Case:
    file, contents = str(path), _contents(path, log, [])
    tables, fields = contents.tables, {key[1:] for key, value in contents.fields.items() if getattr(value, "size", 1)}
    for name, width in _WIDTHS.items():
        if name not in tables and name in ("bus", "gen", "branch"):
            log.stop(file, None, f"it sets no mpc.{name} table, so it is not a MATPOWER case")
        if name in tables and len(tables[name].rows) and (found := tables[name].rows.shape[1]) < width:
            log.stop(file, tables[name].lines[0], f"{name} has {found} columns, and needs at least {width}")
    if "bus3p" in fields:
        log.stop(file, None, "it holds three-phase tables (bus3p), which are not read; give a balanced case")
    if not 0 < len(tables["bus"].rows) <= MAX_BUSES:
        log.stop(file, None, f"it has {len(tables['bus'].rows):,} buses; the limits are 1 and {MAX_BUSES:,}")
    if "dcline" in tables and any(row[2] for row in tables["dcline"].rows.tolist()):
        log.note("DC lines carry no power here, as in MATPOWER by default; to join their ends, add them under `edges`")
    if fields & {"A", "N", "reserves.zones", "if.map"}:
        log.note("the case's user constraints, user costs, reserves and interface limits are not modelled")
    buses, unpriced, roster = _Case(file, log, tables).build()
    buses, caveats = with_branches(buses, tables, contents.base, file, log)
    ac, faults = ac_buses(frozenset(buses), tables, file)
    return Case(buses, unpriced, caveats._replace(ac=caveats.ac + faults), roster, ac)


class _Case:
    def __init__(self, file: str, log: Log, tables: dict[str, Table]) -> None:
        self._file, self._log, self._tables = file, log, tables
        self._names: dict[float, str | None] = {}  # None for an isolated bus
        self._demands: dict[str, float] = {}
        self._generators: dict[str, list[Generator]] = {}
        self._links: dict[str, dict[str, None]] = {}
        self._unpriced: list[tuple[str, int]] = []
        self._roster: list[CaseGeneratorRef] = []

    def build(self) -> tuple[dict[str, BusData], list[tuple[str, int]], Roster]:
        self._costs = self._cost_rows()
        for table, add in (
            ("bus", self._add_bus),
            ("gen", self._add_generator),
            ("branch", self._add_branch),
        ):
            for index, row in enumerate(self._tables[table].rows[:, : _WIDTHS[table]].tolist()):
                try:
                    add(index, row)
                except ValueError as error:
                    self._log.add(self._file, self._tables[table].lines[index], str(error))
        if not self._demands:
            self._log.stop(self._file, None, "no bus is in service")
        buses = {
            name: BusData(name, demand, tuple(self._generators.get(name, ())), neighbours=tuple(self._links[name]))
            for name, demand in self._demands.items()
        }
        return buses, self._unpriced, self._roster

    def _cost_rows(self) -> list[list[float]] | None:
        """A row for each generator, in service or not. A second block prices reactive power."""
        costs, count = self._tables.get("gencost"), len(self._tables["gen"].rows)
        if costs is None or not len(costs.rows):
            return None
        if len(costs.rows) not in (count, 2 * count):
            self._log.stop(
                self._file,
                costs.lines[0],
                f"gencost has {len(costs.rows)} rows for {count} generators; give one for each",
            )
        return costs.rows[:count].tolist()

    def _bus(self, number: float) -> str | None:
        if number not in self._names:
            raise ValueError(f"this row names bus {number:g}, which is not in the bus table; correct the number")
        return self._names[number]

    def _add_bus(self, index: int, row: list[float]) -> None:
        number, kind, demand, _, shunt = row
        if not number.is_integer() or not 0 <= number < 1e15:
            raise ValueError(f"a bus number must be a whole number, not {number:g}")
        if number in self._names:
            raise ValueError(f"bus {number:.0f} is given twice; renumber one")
        self._names[number] = name = None if kind == _ISOLATED else f"{number:.0f}"
        if name is not None:
            self._links[name], self._demands[name] = {}, 0.0
            if kind not in (1, 2, 3):
                raise ValueError(f"a bus type is 1, 2, 3 or 4, not {kind:g}")
            self._demands[name] = in_range("PD + GS", demand + shunt)

    def _add_generator(self, index: int, row: list[float]) -> None:
        bus = self._bus(row[0])
        if bus is None or in_range("the status", row[7]) <= 0:
            self._roster.append(CaseGeneratorRef(f"{row[0]:.0f}", None))
            return
        own = self._generators.setdefault(bus, [])
        self._roster.append(CaseGeneratorRef(bus, len(own)))
        generator = Generator(to_limit("min", row[9]), to_limit("max", row[8]))
        if self._costs is None:
            self._unpriced.append((bus, len(own)))
        if fault := generator.fault():
            raise ValueError(f"the generator at bus {bus}: {fault[1]}")
        if self._costs is not None:
            try:
                generator = Generator(generator.min, generator.max, _cost(self._costs[index], generator))
                if fault := generator.fault():
                    raise ValueError(fault[1])
            except ValueError as error:
                self._log.add(self._file, self._tables["gencost"].lines[index], f"the generator at bus {bus}: {error}")
        own.append(generator)

    def _add_branch(self, index: int, row: list[float]) -> None:
        first, second = self._bus(row[0]), self._bus(row[1])
        if first and second and first != second and in_range("the status", row[10]):
            self._links[first][second] = self._links[second][first] = None
            if max(len(self._links[first]), len(self._links[second])) == MAX_NEIGHBOURS + 1:
                raise ValueError(f"a bus has more than the limit of {MAX_NEIGHBOURS:,} edges")


def _cost(row: list[float], generator: Generator) -> Cost:
    model, count = row[0], row[3]
    if model not in (1, 2) or not count.is_integer() or count < 0:
        raise ValueError("a cost row starts with model 1 or 2, and its NCOST is a whole number")
    needed = int(count) * (2 if model == 1 else 1)
    numbers = row[4 : 4 + needed]
    if len(numbers) < needed or any(map(math.isnan, numbers)):
        raise ValueError(f"NCOST is {count:g}, so {needed} numbers must follow it, and none may be NaN")
    numbers = [in_range("a cost", number) for number in numbers]
    if model == 1:
        points = tuple(dict.fromkeys(zip(numbers[::2], numbers[1::2], strict=True)))  # some files repeat one as padding
        if len(points) == 1 and generator.low == generator.high == points[0][0]:
            return Cost(constant=points[0][1])
        if len(points) < 2:
            raise ValueError("a piecewise cost needs two or more different points")
        return Cost(points=points)
    if any(numbers[:-4]):
        raise ValueError("a cost polynomial may be cubic at most; give it as piecewise points")
    return Cost(**dict(zip(("constant", "linear", "quadratic", "cubic"), numbers[::-1], strict=False)), points=())
