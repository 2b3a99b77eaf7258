"""Giving a running fleet the new values of a forecast table that has changed on disk."""

import hashlib
import logging
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from msgspec.structs import asdict

from ...nodes.bus.data import BusData
from ...nodes.bus.dated import IntervalValue, dated_lists
from ...nodes.bus.setting_values import Value, every_setting, value_of
from ...nodes.dispatch.model.horizon import Horizon
from ...nodes.framework.commands import Reply
from ...nodes.framework.node import Helper
from ...nodes.framework.store import Saved, Store
from ..model.topology import Topology

_log = logging.getLogger("gridfleet.launcher")

_POLL = 1.0  # fleet seconds between looks; a file is read once two looks in a row find it the same
_PATIENCE = 30.0  # seconds for which a command is sent again, which covers a respawn or a broker's restart
_STORE_KEY = "forecast-tables"


class Command(NamedTuple):
    bus: str
    setting: str
    value: Any


def _series_of(bus: BusData) -> dict[str, Value]:
    """Each of a bus's forecasts, by the setting that changes it."""
    values = {str(setting): value_of(bus, setting) for setting in every_setting(bus)}
    return {name: value for name, value in values.items() if value.series}


def _known(value: Value, horizon: Horizon) -> list[IntervalValue]:
    """A forecast from the present interval on, as far as its table goes."""
    series = horizon.lengthened(value.series, horizon.memory)
    coverage = value.coverage
    if coverage is None:
        return [IntervalValue(number, True) for number in series]
    numbered = enumerate(series[: max(coverage.end - horizon.interval, 0)], horizon.interval)
    return [IntervalValue(number, coverage.covers(interval)) for interval, number in numbered]


def forecast_commands(before: Topology | None, after: Topology) -> list[Command]:
    """What tells the buses of `before` the forecasts of `after`, or with no `before` all of them. Raises ValueError.

    A forecast that is the same in both is left alone, so that it does not undo what was sent over MQTT since. Where a
    table has a gap, the bus keeps what it has.
    """
    commands: list[Command] = []
    if before and before.buses.keys() != after.buses.keys():
        raise ValueError("the topology now has other buses, which needs a new start")
    for name, bus in after.buses.items():
        if not bus.day or not bus.day.horizon.dated:
            raise ValueError("the topology no longer has a `start`")
        horizon = bus.day.horizon
        renewed = {setting for setting, origin in after.origins.get(name, {}).items() if origin.is_renewed}
        forecasts = {setting: value for setting, value in _series_of(bus).items() if setting not in renewed}
        if before:
            forecasts = _changed(before.buses[name], bus, forecasts)
        for setting, value in forecasts.items():
            if before or len(value.series) > 1:
                terms = asdict(value.now) if setting.endswith("/cost") else {}
                lists = dated_lists(setting, terms, _known(value, horizon), horizon, horizon.interval, stand_ins=False)
                commands += [Command(name, setting, each) for each in lists]
    return commands


def _changed(old: BusData, new: BusData, forecasts: dict[str, Value]) -> dict[str, Value]:
    """Those of a bus's new `forecasts` that differ from its old ones. Raises ValueError."""
    assert old.day and new.day
    was = old.day.horizon
    now = new.day.horizon
    earlier = _series_of(old)
    if earlier.keys() != _series_of(new).keys() or (was.step, was.origin) != (now.step, now.origin):
        raise ValueError("the topology now has other generators or intervals, which needs a new start")
    changed: dict[str, Value] = {}
    for setting, value in forecasts.items():
        coverage = earlier[setting].coverage
        if coverage and value.coverage and value.coverage.end < coverage.end:
            raise ValueError("it ends earlier than it did, as a half-written file would")
        carried_on = now.lengthened(
            was.shifted(earlier[setting].series, now.interval - was.interval), len(value.series)
        )
        had = _known(Value(None, carried_on, coverage), now)
        has = _known(value, now)
        if len(has) > len(had) or any(each.is_known and each != old for each, old in zip(has, had, strict=False)):
            changed[setting] = value
    return changed


class _Contents(NamedTuple):
    digest: str
    whole_lines: tuple[bool, ...]  # whether each file ends with a line's end


def _contents(files: Sequence[str]) -> _Contents:
    tables = [Path(file).read_bytes() for file in files]
    digest = hashlib.sha256(b"".join(hashlib.sha256(table).digest() for table in tables))
    return _Contents(digest.hexdigest(), tuple(table.rstrip(b"\0").endswith((b"\n", b"\r")) for table in tables))


def digest_of(files: Sequence[str]) -> str:
    return _contents(files).digest


class Rereader(Helper):
    """Watches a dated fleet's forecast tables. A table that cannot be read whole changes nothing, and is reported."""

    def __init__(
        self,
        topology: Topology,
        read: Callable[[], Topology],
        buses: Collection[str],
        store: Store | None = None,
        digest: str | None = None,
    ) -> None:
        """`read` loads the topology again. Only `buses` are told. A change during a stop is seen by the `store`.

        By default that is its process's. `digest` is that of the tables when `topology` was read, if not just now.
        """
        self._topology: Topology | None = topology  # what the buses were last given; None if they may not have it
        self._files = topology.forecast_files
        self._read, self._buses, self._store = read, buses, store
        self._store_key = _STORE_KEY if store else f"{_STORE_KEY}-{min(buses, default='')}"
        self._contents = _contents(self._files)
        self._seen = self._stamps()
        self._tried: list[tuple[int, int] | None] | None = self._seen
        if digest not in (None, self._contents.digest):
            self._tried = None
        self._reader = ThreadPoolExecutor(1)  # a year's table takes seconds, in which the monitor must go on
        self._reading: Future[tuple[Topology, _Contents]] | None = None
        self._waiting = 0
        self._all_taken = True

    def start(self) -> None:
        self._store = self._store or self.context.runtime.store
        saved = self._store and self._store.load(self._store_key)
        if saved and saved.settings.get("digest") != self._contents.digest:  # the buses may have the old forecasts
            self._topology = None
            self._tried = None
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
            self._store.save(self._store_key, Saved(1, {"digest": self._contents.digest}, []))
