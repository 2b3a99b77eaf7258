"""Recordings: MCAP files with JSON schemas, and fleet time as their log time.

Beside the fleet's messages, a recording holds each tick of the observer that made it. Feeding both
to a tracker in order gives exactly the events of the run.
"""

import base64
import contextlib
import functools
import itertools
import json
import logging
import time
from collections.abc import Generator, Iterator
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any, NamedTuple, Self, cast

import msgspec
from mcap.records import Channel, Message, Metadata
from mcap.stream_reader import StreamReader
from mcap.writer import Writer

from .bus.messages import BusSetpoint, BusState, BusStatus
from .dispatch.laws.exact.messages import LineWave
from .framework.clock import ClockMessage
from .framework.commands import Reply
from .framework.host import Heartbeat
from .framework.pubsub import BAD_PAYLOAD, decoder, encode

FORMAT = 1
TICKS = "$observer"
_MAX_CHANNELS = 60_000  # MCAP numbers them in 16 bits
_FLUSH = 0.5  # wall seconds


class Tick(msgspec.Struct, omit_defaults=True):
    connected: bool
    wall: float  # seconds since the first tick
    solved: bool = True  # or the observer was still waiting for a central solve
    skipped: bool = False  # a simulation's clock jumped to here, and nothing was judged
    traced: bool = False  # it is one of a trace's samples


class Conditions(msgspec.Struct):
    """What decides a simulation, besides its topology."""

    seed: int
    delay: float
    jitter: float
    loss: float
    duration: float | None  # None until a run that waits for a verdict has ended
    skip: bool
    trace: bool


class Wrapped(msgspec.Struct):
    """A payload that is not JSON, on a channel whose metadata says `wrapped`."""

    text: str
    base64: str


_parse = decoder(Any)


def _inferred(value: Any, depth: int = 0) -> dict[str, Any]:
    if isinstance(value, dict):
        fields = itertools.islice(cast(dict[str, Any], value).items(), 200 if depth < 6 else 0)
        return {"type": "object", "properties": {key: _inferred(field, depth + 1) for key, field in fields}}
    if isinstance(value, list):
        first: Any = next(iter(cast(list[Any], value)), 0.0)
        return {"type": "array", "items": {"type": "object"} if type(first) is list else _inferred(first, depth + 1)}
    return {"type": "boolean" if isinstance(value, bool) else "string" if isinstance(value, str) else "number"}


def _schema_of(topic: str) -> tuple[str, Any]:
    match topic.split("/")[1:]:
        case []:
            return "Tick", Tick
        case ["edge", _, _]:
            return "Edge", LineWave
        case ["bus", _, "state"]:
            return "BusState", BusState
        case ["bus", _, "setpoint"]:
            return "BusSetpoint", BusSetpoint
        case ["bus", _, "status"]:
            return "BusStatus", BusStatus
        case ["process", _, "state"]:
            return "Heartbeat", Heartbeat
        case ["bus" | "node" | "service", _, "reply"]:
            return "Reply", Reply
        case ["clock"]:
            return "Clock", ClockMessage
        case _:
            return "Json", None


def _flatten(schema: Any, definitions: dict[str, Any]) -> Any:
    """Write each type out, with no references or unions, as viewers read only plain schemas well."""
    if "$ref" in schema:
        return _flatten(definitions[schema["$ref"].rpartition("/")[2]], definitions)
    if "anyOf" in schema:
        return _flatten(next(s for s in schema["anyOf"] if s.get("type") != "null"), definitions)
    flat: dict[str, Any] = {"type": schema.get("type", "string")}
    if "properties" in schema:
        flat["properties"] = {
            k: _flatten(s, definitions) for k, s in schema["properties"].items() if len(s) > ("default" in s)
        }
    if items := schema.get("items") or next(iter(schema.get("prefixItems", ())), None):
        nested = _flatten(items, definitions)
        flat["items"] = {"type": "object"} if nested["type"] == "array" else nested
    return flat


@functools.cache
def _known(kind: Any) -> dict[str, Any]:
    schema: Any = msgspec.json.schema(kind)
    return _flatten(schema, schema.get("$defs", {}))


class Recorder:
    """If the disk fails, it says so once, keeps the reason in `error`, and lets the fleet run on."""

    def __init__(self, path: Path, fleet: str, *, overwrite: bool = False) -> None:
        try:
            self._file = path.open("wb" if overwrite else "xb")
        except FileExistsError:
            raise ValueError(f"{path} exists; choose another name, or give --force to replace it") from None
        except OSError as error:
            raise ValueError(f"cannot write {path}: {error.strerror}") from None
        self.path = path
        self.error: str | None = None
        self._writer = Writer(self._file, chunk_size=4 << 20)
        self._channels: dict[tuple[str, bool, bool], int] = {}
        self._schemas: dict[tuple[str, bytes], int] = {}
        self._first_tick: float | None = None
        self._flushed = 0.0
        with self._guard():
            self._writer.start(library="gridfleet")
            self._writer.add_metadata(
                "gridfleet", {"format": str(FORMAT), "fleet": fleet, "version": installed_version()}
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if not self.error:
            with self._guard():
                self._writer.finish()
                self._file.flush()
        with contextlib.suppress(OSError):
            self._file.close()
        if not self._channels and self.path.is_file():  # the run never began
            self.path.unlink()

    @contextlib.contextmanager
    def _guard(self) -> Generator[None]:
        try:
            yield
        except OSError as error:
            self._fail(error)

    def _fail(self, error: OSError) -> None:
        self.error = f"the recording {self.path} stopped: {error.strerror or error}"
        logging.getLogger("gridfleet.recorder").error("%s; the fleet runs on", self.error)

    def describe(self, topology: str) -> None:
        """Store the topology, as the text of a topology file."""
        if not self.error:
            with self._guard():
                self._writer.add_metadata("topology", {"yaml": topology})

    def describe_run(self, conditions: Conditions) -> None:
        """A later call replaces an earlier one."""
        if not self.error:
            with self._guard():
                fields = msgspec.structs.asdict(conditions)
                self._writer.add_metadata("simulation", {key: json.dumps(value) for key, value in fields.items()})

    def write(self, now: float, topic: str, payload: bytes, retained: bool = False) -> None:
        if self.error:
            return
        try:
            value = _parse(payload)
            wrapped = False
        except BAD_PAYLOAD:
            value = None
            wrapped = True
            payload = encode(Wrapped(payload[:1000].decode(errors="replace"), base64.b64encode(payload).decode()))
        try:
            if channel := self._channels.get((topic, retained, wrapped)) or self._open(topic, retained, wrapped, value):
                stamp = round(now * 1e6) * 1000
                self._writer.add_message(channel, stamp, payload, stamp)
        except OSError as error:
            self._fail(error)

    def _open(self, topic: str, retained: bool, wrapped: bool, first: Any) -> int | None:
        if len(self._channels) >= _MAX_CHANNELS:
            return None
        name, kind = ("Wrapped", Wrapped) if wrapped else _schema_of(topic)
        schema = _known(kind) if kind else _inferred(first)
        if name == "Edge" and isinstance(first, dict):  # each law has fields of its own
            schema = schema | {"properties": _inferred(first)["properties"] | schema["properties"]}
        key = name, encode(schema)
        if key not in self._schemas:
            suffix = len(self._schemas) if any(name == other for other, _ in self._schemas) else ""
            self._schemas[key] = self._writer.register_schema(f"gridfleet.{name}{suffix}", "jsonschema", key[1])
        notes = {note: "true" for note, holds in (("retained", retained), ("wrapped", wrapped)) if holds}
        channel = self._writer.register_channel(topic, "json", self._schemas[key], notes)
        self._channels[topic, retained, wrapped] = channel
        if len(self._channels) == _MAX_CHANNELS:
            logging.getLogger("gridfleet.recorder").warning("too many topics; new ones are not recorded")
        return channel

    def tick(
        self, now: float, connected: bool, solved: bool = True, skipped: bool = False, traced: bool = False
    ) -> None:
        wall = time.monotonic()
        self._first_tick = self._first_tick or wall
        self.write(now, TICKS, encode(Tick(connected, round(wall - self._first_tick, 4), solved, skipped, traced)))
        if wall - self._flushed >= _FLUSH and not self.error:
            self._flushed = wall
            with self._guard():
                self._writer.flush()


class Entry(NamedTuple):
    time: float
    topic: str
    payload: bytes
    retained: bool


class Recording:
    """Reads in order with no index, so a file that was cut short opens up to the cut."""

    def __init__(self, path: Path) -> None:
        self.path = path
        # These two are known once the recording has been read through.
        self.topology: str | None = None
        self.conditions: Conditions | None = None  # of a simulation
        self.cut_short = False
        self.position = 0
        try:
            first = next((r for r in self._records() if isinstance(r, Metadata | Message)), None)
        except OSError as error:
            raise ValueError(f"cannot read {path}: {error.strerror}") from None
        if not isinstance(first, Metadata) or first.name != "gridfleet" or "fleet" not in first.metadata:
            raise ValueError(f"{path} is not a gridfleet recording; make one with --record")
        if first.metadata.get("format") != str(FORMAT):
            raise ValueError(f"{path} was recorded by a newer gridfleet; upgrade to open it")
        self.fleet = first.metadata["fleet"]
        self.version = first.metadata.get("version")  # of the gridfleet that made it

    def _records(self) -> Iterator[object]:
        with self.path.open("rb") as file:
            try:
                for record in StreamReader(file, validate_crcs=True, record_size_limit=1 << 29).records:
                    if not isinstance(record, Message):
                        self.position = file.tell()
                    yield record
            except Exception:  # a cut can surface from the reader, the decompressor or struct
                self.cut_short = True

    def __iter__(self) -> Iterator[Entry]:
        channels: dict[int, tuple[str, bool, bool]] = {}
        for record in self._records():
            if isinstance(record, Message) and record.channel_id in channels:
                topic, retained, wrapped = channels[record.channel_id]
                payload = base64.b64decode(decoder(Wrapped)(record.data).base64) if wrapped else record.data
                yield Entry(record.log_time // 1000 / 1e6, topic, payload, retained)
            elif isinstance(record, Channel):
                channels[record.id] = record.topic, "retained" in record.metadata, "wrapped" in record.metadata
            elif isinstance(record, Metadata):
                self._take(record)

    def read_metadata(self) -> None:
        for record in self._records():
            if isinstance(record, Metadata):
                self._take(record)

    def _take(self, record: Metadata) -> None:
        if record.name == "topology":
            self.topology = record.metadata.get("yaml")
        elif record.name == "simulation":
            with contextlib.suppress(ValueError, msgspec.ValidationError):
                fields = {key: json.loads(text) for key, text in record.metadata.items()}
                self.conditions = msgspec.convert(fields, Conditions)


def installed_version() -> str:
    """Of gridfleet, as a recording notes it. A copy that is run without being installed has none."""
    try:
        return version("gridfleet")
    except PackageNotFoundError:
        return "unknown"
