"""Giving a running fleet the new values of a forecast table that has changed on disk."""

import hashlib
import logging
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from ...nodes.bus.data import BusData
from ...nodes.dispatch.model.local_time import iso
from ...nodes.framework.commands import Reply
from ...nodes.framework.node import Helper
from ...nodes.framework.store import Saved, Store
from ..model.topology import Topology

_log = logging.getLogger("gridfleet.launcher")

_POLL = 1.0  # fleet seconds between looks; a file is read once two looks in a row find it the same
_CHUNK = 1000  # values in one command, which keeps it under a command's limit of bytes
_PATIENCE = 30.0  # seconds for which a command is sent again, which covers a respawn or a broker's restart
_STORE_KEY = "forecast-tables"


class Command(NamedTuple):
    bus: str
    setting: str
    value: Any


def _series_of(bus: BusData) -> dict[str, tuple[Any, ...]]:
    """Each of a bus's forecasts, by the setting that changes it."""
    assert bus.day
    series: dict[str, tuple[Any, ...]] = {"demand": bus.day.demand}
    for number, outlook in enumerate(bus.day.outlooks, 1):
        series |= {f"generator/{number}/min": outlook.min, f"generator/{number}/max": outlook.max}
        series[f"generator/{number}/cost"] = outlook.linear
    if bus.sell is not None:
        count = len(bus.generators)
        series["buy"] = series.pop(f"generator/{count - 1}/cost")
        series["sell"] = bus.sell
        del series[f"generator/{count}/cost"]
    return series


def _commands(bus: BusData, setting: str, series: Sequence[Any]) -> Iterator[Command]:
    """The dated lists that carry one forecast, as far as its table goes."""
    assert bus.day
    horizon = bus.day.horizon
    if setting in bus.day.known:
        series = series[: max(bus.day.known[setting] - horizon.interval, 0)]
    unlimited = "inf" if setting.endswith("max") else "-inf"
    for first in range(0, len(series), _CHUNK):
        value: dict[str, Any] = {
            "start": iso(horizon.begins(horizon.interval + first), horizon.zone),
            "step": horizon.step,
            "values": [unlimited if value is None else value for value in series[first : first + _CHUNK]],
        }
        if setting.endswith("/cost"):  # a cost is replaced whole, so its other terms go with it
            cost = bus.generators[int(setting.split("/")[1]) - 1].cost
            value = {term: getattr(cost, term) for term in cost.__struct_fields__} | {"linear": value}
        yield Command(bus.id, setting, value)


def forecast_commands(before: Topology | None, after: Topology) -> list[Command]:
    """What tells the buses of `before` the forecasts of `after`, or with no `before` all of them. Raises ValueError.

    A forecast that is the same in both is left alone, so that it does not undo what was sent over MQTT since.
    """
    commands: list[Command] = []
    if before and before.buses.keys() != after.buses.keys():
        raise ValueError("the topology now has other buses, which needs a new start")
    for name, bus in after.buses.items():
        old = before.buses[name] if before else None
        if not bus.day or not bus.day.horizon.dated:
            raise ValueError("the topology no longer has a `start`")
        unchanged = _unchanged(old, bus) if old else {key for key, each in _series_of(bus).items() if len(each) == 1}
        for setting, series in _series_of(bus).items():
            if setting not in unchanged:
                commands += _commands(bus, setting, bus.day.horizon.lengthened(series, bus.day.horizon.memory))
    return commands


def _unchanged(old: BusData, new: BusData) -> set[str]:
    """The settings whose forecasts are the same in two readings of one bus. Raises ValueError."""
    assert old.day and new.day
    was, now = old.day.horizon, new.day.horizon
    earlier, later = _series_of(old), _series_of(new)
    if earlier.keys() != later.keys() or (was.step, was.origin) != (now.step, now.origin):
        raise ValueError("the topology now has other generators or intervals, which needs a new start")
    if any(end < old.day.known.get(setting, end) for setting, end in new.day.known.items()):
        raise ValueError("it ends earlier than it did, as a half-written file would")

    def is_same(setting: str) -> bool:
        assert old.day and new.day
        series = later[setting]
        carried_on = now.lengthened(was.shifted(earlier[setting], now.interval - was.interval), len(series))
        return old.day.known.get(setting) == new.day.known.get(setting) and carried_on[: len(series)] == series

    return set(filter(is_same, later))


class _Contents(NamedTuple):
    digest: str
    whole_lines: tuple[bool, ...]  # whether each file ends with a line's end


def _contents(files: Sequence[str]) -> _Contents:
    tables = [Path(file).read_bytes() for file in files]
    digest = hashlib.sha256(b"".join(hashlib.sha256(table).digest() for table in tables))
    return _Contents(digest.hexdigest(), tuple(table.rstrip(b"\0").endswith((b"\n", b"\r")) for table in tables))


class Rereader(Helper):
    """Watches a dated fleet's forecast tables. A table that cannot be read whole changes nothing, and is reported."""

    def __init__(
        self, topology: Topology, read: Callable[[], Topology], buses: Collection[str], store: Store | None
    ) -> None:
        """`read` loads the topology again. Only `buses` are told. With a `store`, a change during a stop is seen."""
        self._topology: Topology | None = topology  # what the buses were last given; None if they may not have it
        self._files = topology.forecast_files
        self._read, self._buses, self._store = read, buses, store
        self._contents = _contents(self._files)
        self._seen = self._tried = self._stamps()
        self._reader = ThreadPoolExecutor(1)  # a year's table takes seconds, in which the monitor must go on
        self._reading: Future[tuple[Topology, _Contents]] | None = None
        self._waiting = 0
        self._all_taken = True

    def start(self) -> None:
        saved = self._store and self._store.load(_STORE_KEY)
        if saved and saved.settings.get("digest") != self._contents.digest:  # the buses will load the old forecasts
            assert self._topology
            self._send(forecast_commands(None, self._topology))
        else:
            self._remember()
        self.create_timer(_POLL, self._look)

    def _stamps(self) -> list[tuple[int, int] | None]:
        def stamp(file: str) -> tuple[int, int] | None:
            try:
                status = Path(file).stat()
            except OSError:
                return None
            return status.st_mtime_ns, status.st_size

        return list(map(stamp, self._files))

    def _look(self) -> None:
        before, self._seen = self._seen, self._stamps()
        if self._reading is None and not self._waiting and self._tried != self._seen == before:
            self._tried = self._seen
            self._reading = self._reader.submit(self._read_whole)
        elif self._reading and self._reading.done():
            reading, self._reading = self._reading, None
            if self._seen == self._tried:  # otherwise it changed under the reader, and is read again
                self._take(reading)

    def _read_whole(self) -> tuple[Topology, _Contents]:
        contents = _contents(self._files)
        if any(was and not now for was, now in zip(self._contents.whole_lines, contents.whole_lines, strict=True)):
            raise ValueError("its last line has no end, as in a half-written file")
        return self._read(), contents

    def _take(self, reading: Future[tuple[Topology, _Contents]]) -> None:
        try:
            topology, contents = reading.result()
            commands = forecast_commands(self._topology, topology)
        except (ValueError, OSError) as error:
            _log.warning("a forecast table has changed, but the fleet keeps its forecasts: %s", error)
            return
        self._topology, self._contents = topology, contents
        self._send(commands)

    def _send(self, commands: Sequence[Command]) -> None:
        commands = [command for command in commands if command.bus in self._buses]
        self._waiting, self._all_taken = len(commands), True
        for command in commands:
            self.set_parameter(
                f"bus/{command.bus}",
                command.setting,
                command.value,
                lambda reply, command=command: self._on_reply(command, reply),
                timeout=_PATIENCE,
            )
        if not commands:
            self._remember()

    def _on_reply(self, command: Command, reply: Reply) -> None:
        self._waiting -= 1
        if not reply.ok:
            self._all_taken = False
            self._topology = None  # so the next change sends every forecast
            _log.warning("bus %s did not take its new forecast of %s: %s", command.bus, command.setting, reply.error)
        if not self._waiting and self._all_taken:
            _log.info("the buses have taken the changed forecast table")
            self._remember()

    def _remember(self) -> None:
        if self._store:
            self._store.save(_STORE_KEY, Saved(1, {"digest": self._contents.digest}, []))
