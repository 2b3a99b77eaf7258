"""The node that keeps one bus's ledger, and sends the bus the forecasts that are learned from it.

It only listens to what drivers and buses publish anyway, so nothing that it or its disk does can hold them up.
"""

import functools
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec
from msgspec.structs import replace

from ...broker.topics import escape
from ..bus.messages import BusState, BusStatus
from ..bus.readings import Reading
from ..devices.messages import DriverState
from ..dispatch.model.generator import Number
from ..dispatch.model.local_time import DAY, instant_of, iso, wall_time
from ..framework.commands import Reply
from ..framework.host import Guest
from ..framework.node import Helper
from ..framework.pubsub import Message, Subscription
from .bookkeeper import Bookkeeper
from .books import Books
from .entries import Energy, Entries
from .messages import Today
from .site_clock import SiteClock
from .spec import LedgerSpec
from .store import EmptyLedger, Facts, ledger_path, opened, read_facts, read_lessons, read_totals, write

if TYPE_CHECKING:
    from .lessons import Lesson

_TICK = 1.0  # fleet seconds
_REPORT = 10  # ticks between two reports of the day's books
_SAVE = 30  # and between two writes, so that a kill loses under a minute even if one write has to wait
_VALID = 5.0  # of the host's seconds, for which a driver's report holds


class Ledger(Helper):
    def __init__(self, spec: LedgerSpec) -> None:
        self._spec = spec
        self._horizon = spec.horizon
        self._entries = Entries(spec.horizon)
        self._keeper = Bookkeeper(spec, self._entries, {})
        self._lessons: list[Lesson] = []
        self._facts: Facts | None = None  # until the time is known
        self._has_recalled = False
        self._status: BusStatus | None = None
        self._midnight = -math.inf
        self._earlier_today = Books(), 0.0  # from the file: the books, and what self-consumption would have cost
        self._taught: dict[str, tuple[str, int]] = {}  # by setting: the bus's instance and interval at the time
        self._trouble = ""
        self._ticks = 0

    def start(self) -> None:
        spec = self._spec
        self._clock = SiteClock(spec.horizon, self.context.runtime.wall)
        bus = f"bus/{escape(spec.bus)}"
        if spec.learned:
            from .lessons import Lesson  # which needs numpy

            self._lessons = [Lesson(learned, spec, self._entries) for learned in spec.learned]
            Subscription(self.context, f"{bus}/meter", self._on_reading, Reading | Number, retained=False)
        for name in spec.bus, *spec.others:
            self.create_subscription(f"bus/{escape(name)}/status", functools.partial(self._on_status, name), BusStatus)
            on_devices = functools.partial(self._on_devices, name)
            Subscription(self.context, f"bus/{escape(name)}/devices", on_devices, DriverState, retained=False)
        if not self._clock.follows_the_wall:
            self.create_subscription(f"{bus}/state", self._on_state, BusState)
        self._today = self.create_publisher(f"{bus}/ledger", retain=True)
        self.create_timer(_TICK, self._tick)

    def stop(self) -> None:
        if self._count() is not None:
            self._save()
        if self._spec.has_meter:
            self._today.publish(b"")

    @property
    def _path(self) -> Path | None:
        store = self.context.runtime.store
        return store and ledger_path(store.folder, self._spec.bus, emulated=self._spec.is_emulated)

    # The time

    def _on_state(self, message: Message[BusState]) -> None:
        self._clock.hear(self.now(), message.data)

    def _valid_until(self, now: float) -> float:
        speed = 1.0 if self._clock.follows_the_wall else getattr(self.context.runtime.clock, "speed", 1.0)
        return now + _VALID * speed * self._clock.hurry

    def _count(self) -> float | None:
        """Bring the books up to the present, and return that instant if it is known."""
        now = self._clock.instant(self.now())
        if now is None:
            return None
        wall = wall_time(now, self._horizon.zone)
        if wall - wall % DAY != self._midnight:
            self._begin_day(now, wall - wall % DAY)
        assert self._facts
        self._facts.until = now
        if self._spec.has_meter:
            self._keeper.count_until(now)
        return now

    def _begin_day(self, now: float, midnight: float) -> None:
        self._midnight = midnight
        self._earlier_today = Books(), 0.0
        if self._facts is None:
            self._facts = Facts(self._spec.bus, self._horizon.timezone or "UTC", self._horizon.step, now, now)
            self._recall(now)
        elif self._spec.has_meter:
            self._keeper.count_until(min(self._day_start, now))
        self._keeper.books = Books()
        self._keeper.self_consumption = Books()

    @property
    def _day_start(self) -> float:
        return instant_of(self._midnight, self._horizon.zone)

    # What it hears

    def _on_status(self, bus: str, message: Message[BusStatus]) -> None:
        self._count()
        self._keeper.hear_status(bus, message.data)
        if bus != self._spec.bus:
            return
        self._status = message.data
        horizon = message.data.horizon
        if self._spec.has_meter and message.data.online and horizon and self._keeper.may_sell_dearer():
            self.get_parameters(f"bus/{bus}", functools.partial(self._on_settings, horizon.interval))

    def _on_settings(self, interval: int, reply: Reply) -> None:
        settings: Any = reply.value if reply.ok else {}
        price = settings.get("sell")
        if isinstance(price, int | float):
            self._keeper.hear_selling_price(interval, price)

    def _on_devices(self, bus: str, message: Message[DriverState]) -> None:
        now = self._count()
        if now is None or message.retained:  # it may be of any age
            return
        self._keeper.hear_devices(bus, message.data, self._valid_until(now))
        if bus == self._spec.bus:
            for lesson in self._lessons:
                lesson.hear_devices(now, message.data, self._valid_until(now))

    def _on_reading(self, message: Message[Reading | float]) -> None:
        """A bare number is the demand."""
        reading = message.data
        if not isinstance(reading, Reading):
            reading = Reading(demand=reading)
        now = self._count()
        if now is not None and not message.retained:
            for lesson in self._lessons:
                lesson.hear_reading(now, reading, self._valid_until(now))

    # What it tells

    def _tick(self) -> None:
        now = self._count()
        if now is None:
            return
        for lesson in self._lessons:
            lesson.count_until(now)
            self._teach(lesson, self._entries.interval_at(now))
        self._ticks += 1
        if self._status is None and self._ticks % _REPORT == 2:  # a broker may miss one that was retained just then
            self.context.runtime.connection.refresh()
        if self._spec.has_meter and self._ticks % _REPORT == 2:
            self._today.publish(self._books_of_today(now))
        if self._ticks % _SAVE == 2:
            self._save()

    def _books_of_today(self, now: float) -> Today:
        assert self._facts
        earlier, self_consumption = self._earlier_today
        books = Books()
        books.add(earlier)
        books.add(self._keeper.books)
        saving = self_consumption + self._keeper.self_consumption.cost - books.cost
        missing = max(now - max(self._day_start, self._facts.since) - books.seconds, 0.0)
        day = iso(now, self._horizon.zone)[:10]
        return Today(day, books.cost, saving, books.imported, books.exported, round(missing))

    def _teach(self, lesson: "Lesson", interval: int) -> None:
        """Once in each interval, and again if the bus starts anew. The present interval is left to its readings."""
        status = self._status
        setting = lesson.learned.setting
        if not (status and status.online) or self._taught.get(setting) == (status.instance, interval):
            return
        self._taught[setting] = status.instance, interval
        values = lesson.forecast(interval + 1, _floor(status, lesson.learned.generator))
        if any(value is not None for value in values):
            start = iso(self._horizon.begins(interval + 1), self._horizon.zone)
            forecast = {"start": start, "step": self._horizon.step, "values": values}
            self.set_parameter(f"bus/{self._spec.bus}", setting, forecast)

    # Its file

    def _recall(self, now: float) -> None:
        """Take up what the file has. One that cannot be read is left as it is, until it can."""
        saved: dict[str, list[tuple[float, Energy]]] = {lesson.learned.setting: [] for lesson in self._lessons}
        path = self._path
        try:
            if path and path.exists():
                self._read(path, saved)
            self._has_recalled = True
        except EmptyLedger:
            self._has_recalled = True
        except (ValueError, OSError) as error:
            self._complain(str(error))
            if self._ticks:  # it has been tried before, and what was learned since then is worth keeping
                return
        for lesson in self._lessons:
            lesson.recall(saved[lesson.learned.setting], now)

    def _read(self, path: Path, lessons: dict[str, list[tuple[float, Energy]]]) -> None:
        assert self._facts
        with opened(path) as database:
            facts = read_facts(database)
            self._earlier_today = read_totals(database, self._day_start, self._facts.until)
            for lesson in self._lessons:
                setting = lesson.learned.setting
                lessons[setting] = read_lessons(database, setting, lesson.look_back)
        self._keeper.twins = facts.twins | self._keeper.twins
        self._facts.since = min(self._facts.since, facts.since)
        self._keeper.labels = facts.labels | self._keeper.labels

    def _save(self) -> None:
        """What cannot be written waits for the next time."""
        assert self._facts
        path = self._path
        if not self._has_recalled:
            self._recall(self._facts.until)
        if not self._has_recalled:
            return
        try:
            if path:
                facts = replace(self._facts, twins=self._keeper.twins, labels=self._keeper.labels)
                write(path, facts, self._entries.waiting)
        except (ValueError, OSError) as error:
            self._complain(str(error))
            return
        self._entries.waiting.clear()
        if self._trouble:
            self.log.warning("the ledger is being written again, with what it counted meanwhile")
        self._trouble = ""

    def _complain(self, trouble: str) -> None:
        if trouble != self._trouble:
            self.log.warning("%s; the site runs on, and its books wait in memory", trouble)
        self._trouble = trouble


def _floor(status: BusStatus, generator: int | None) -> float:
    """The least that the bus takes for a forecast: a generator's max cannot be below its min."""
    if generator is None:
        return -math.inf
    if not status.day or generator >= len(status.day.outlooks):
        return 0.0
    return max((low for low in status.day.outlooks[generator].min if low is not None), default=0.0)


def ledger_guest(given: Any) -> Guest:
    """From a `LedgerSpec` as plain values."""
    spec = msgspec.convert(given, LedgerSpec)
    return Guest(f"ledger-{spec.bus}", Ledger(spec))
