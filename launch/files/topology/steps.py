"""A topology's scenario and demand profile, as commands that are known to apply."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import msgspec

from ....nodes.bus.data import BusData
from ....nodes.bus.setting import EDGE_KEYS, Setting
from ....nodes.dispatch.model.lines import BusPair
from ....nodes.framework.parsing import Refused
from ....nodes.framework.text import SECONDS, quoted
from ...model.communication import IMPAIRMENTS, Communication
from ...model.topology import Step, after, channels_of
from ..formats.tables.source import Source
from ..syntax.tree import Item
from ..syntax.values import Values, normal_key
from .grid import Grid
from .settings import read_impairment, read_setting

_HEAD = ("at", "bus", "node", "edge")
_READ_BY_THE_BUS = ("stored", "min_energy", "energy", "by")  # their meaning depends on the asset
# The keys of a file that take the same values as these settings.
_READ_AS = {"link": "online", "limit": "max", "import": "max", "export": "max"}


def _normal_setting(text: str) -> str:
    """Its keys in their usual spelling. An asset's name and a neighbour's id stay as typed."""
    group, slash, rest = text.strip().partition("/")
    group = normal_key(group)
    if group in EDGE_KEYS:
        return group + slash + rest
    target, second_slash, key = rest.rpartition("/")
    return group + slash + target + second_slash + normal_key(key)


class Steps:
    def __init__(self, values: Values, grid: Grid, nodes: Collection[str]) -> None:
        self._values = values
        self._grid = grid
        self._nodes = nodes
        self._steps: list[tuple[Step, Item]] = []

    def add(self, entry: Item) -> None:
        values = self._values
        pairs = values.pairs(entry, "a scenario step")
        heads = [pair for pair in pairs if normal_key(pair[0].text or "") in _HEAD]
        head = values.fields(entry.with_pairs(heads), "a scenario step", _HEAD)
        settings = [pair for pair in pairs if pair not in heads]
        if "node" in head:  # a node may have a parameter called `edge`
            head.pop("edge", None)
            settings += [pair for pair in heads if normal_key(pair[0].text or "") == "edge"]
        if "at" not in head or len(head) != 2 or not settings:
            values.fault(
                entry,
                "a step needs `at`, a `bus` or a `node` or an `edge`, and a setting, "
                "like {at: 10, bus: 2, demand: -20%}",
            )
            return
        at = values.number(head["at"], "the step's time", SECONDS, low=0.0) or 0.0
        if "edge" in head:
            self._add_impairments(at, head["edge"], entry.with_pairs(settings))
        elif "node" in head:
            if (name := values.name(head["node"], "the step's node") or "") not in self._nodes:
                values.fault(head["node"], f"this step names node {quoted(name)}, which is not under `nodes`")
            changes = values.free(entry.with_pairs(settings))
            self._steps += [(Step(at, "node", name, key, value), entry) for key, value in changes.items()]
        elif bus := self._grid.known(head["bus"], "this step"):
            seen: set[str] = set()
            for key, item in settings:
                setting = _normal_setting(key.text or "")
                if setting in seen:
                    values.fault(key, f"{quoted(setting)} is given twice in this step; remove one")
                seen.add(setting)
                self._add_setting(at, bus, setting, item)

    def _add_impairments(self, at: float, edge: Item, settings: Item) -> None:
        values = self._values
        if edge.items is not None and len(edge.items) == 2:
            first, second = (self._grid.known(end, "this step") for end in edge.items)
        elif (edge.text or "").strip().lower() == "all":
            first = second = ""
        else:
            values.fault(edge, "a step's edge is a pair of buses, like [1, 2], or `all`")
            return
        for key, item in values.fields(settings, "a step for an edge", IMPAIRMENTS).items():
            value = read_impairment(values, key, item)
            if first is not None and second is not None:
                self._steps.append((Step(at, "edge", first, key, value, second), edge))

    def _add_setting(self, at: float, bus: str, setting: str, item: Item) -> None:
        try:
            key = Setting.parse(setting).key
        except Refused as error:
            self._values.fault(item, f"unknown key {quoted(setting)} in this step; {str(error).rpartition('; ')[2]}")
            return
        value = self._value(at, _READ_AS.get(key, key), item, f"bus {bus}", setting)
        if value is not None:
            self._steps.append((Step(at, "bus", bus, setting, value), item))

    def _value(self, at: float, key: str, item: Item, owner: str, setting: str) -> Any:
        """As a command carries it, or None if it is at fault."""
        text = (item.text or "").strip()
        if key in _READ_BY_THE_BUS or text.endswith("%"):
            return text
        if any(name.text == "values" for name, _ in item.pairs or ()):  # a dated list
            return self._values.free(item)
        forecast = self._forecast(at, key, item, owner)
        if forecast is not None:
            return forecast
        if key in ("buy", "sell"):
            return self._values.money(item, f"{key} of {owner}", 1)
        value = read_setting(self._values, key, item, owner, setting)
        if isinstance(value, float) and math.isinf(value):
            return str(value)
        return msgspec.to_builtins(value)

    def _forecast(self, at: float, key: str, item: Item, what: str) -> Any:
        """A command's list starts at the interval that it comes in, where a table's column starts at the first."""
        reader = self._grid.horizon_reader
        horizon = reader.horizon
        passed = int((at + 1e-9) / horizon.pace + horizon.elapsed / horizon.step) if horizon else 0

        def listed(series: tuple[float | None, ...], given: Item) -> list[float | str]:
            values = series
            if horizon:
                values = series if given.items is not None else horizon.shifted(series, passed)
                values = horizon.lengthened(values, horizon.intervals)[: horizon.intervals]
            return [("-inf" if key == "min" else "inf") if value is None else value for value in values]

        if key in ("demand", "min", "max", "buy", "sell"):
            series = reader.read(item, "linear" if key in ("buy", "sell") else key, f"{key} of {what}")
            return series and listed(series.values, item)
        if key == "cost" and (found := reader.generator_series({key: item}, what))[1]:
            given = next(value for name, value in item.pairs or () if normal_key(name.text or "") == "linear")
            cost = msgspec.to_builtins(read_setting(self._values, key, found[0][key], what))
            return cost | {"linear": listed(found[1]["linear"], given)}
        return None

    def add_profile(self, source: Source) -> tuple[float, ...]:
        """Gives the times of its rows."""
        from ..formats.tables.profile import read_profile  # only a topology with tables needs their readers

        times: set[float] = set()
        for at, bus, cell in read_profile(self._values, source, self._grid):
            times.add(at)
            self._add_setting(at, bus, "demand", cell)
        return tuple(sorted(times))

    def finish(self, buses: Mapping[str, BusData], communication: Communication | None) -> tuple[Step, ...]:
        """Put the steps in order and play them once, so that a bus will refuse none."""
        self._steps.sort(key=lambda pair: pair[0].at)
        state = communication.laid_over(buses) if communication else dict(buses)
        for step, item in self._steps:
            if step.kind == "bus":
                try:
                    state[step.target] = after(state[step.target], step)
                except ValueError as error:
                    self._values.fault(item, f"bus {step.target} would refuse this step at {step.at:g} s: {error}")
        steps = tuple(step for step, _ in self._steps)
        edge_steps = [(step, item) for step, item in self._steps if step.kind == "edge" and step.target]
        channels = channels_of(buses, communication, steps) if edge_steps else set[BusPair]()
        for step, item in edge_steps:
            if (step.target, step.other) not in channels:
                why = f"bus {quoted(step.target)} sends nothing to bus {quoted(step.other)}"
                self._values.fault(item, f"{why}; name the two ends of an edge, and its sender first if it is directed")
        return steps
