"""What a bus starts from: its file, reconciled with its saved state and its clock before any of its parts is made."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import msgspec

from ..framework.context import Context
from ..framework.store import Saved
from .changes import Objection
from .data import BusData
from .overrides import Overrides
from .progress import idle_until
from .saved import SavedBus

if TYPE_CHECKING:
    from .account import Books
    from .intervals import Intervals

_PROMPT = 1.0  # seconds; a start that is nearer than this to the plan's is not worth a new plan


class Start(NamedTuple):
    data: BusData
    overrides: Overrides
    is_restart: bool = False
    # With a horizon.
    intervals: Intervals | None = None
    books: Books | None = None


def start_of(file: BusData, context: Context, objection: Objection) -> Start:
    """Raises ValueError if the saved state cannot be read."""
    present = _wall_interval(file, context)
    start = Start(file, Overrides(file), is_restart=context.saved is not None)
    resumed = None  # the saved state, if the bus is back in the same interval
    if context.saved or (file.day and present not in (None, file.day.horizon.interval)):
        from .restart import restored

        try:
            file, saved, earlier_notes = _read(file, context.saved)
            data, overrides, notes, same_interval = restored(file, saved, objection, present)
        except ValueError as error:
            raise ValueError(f"cannot read its saved settings ({error}); remove them to start afresh") from None
        for note in earlier_notes + notes:
            context.log.warning("%s", note)
        start = start._replace(data=data, overrides=overrides)
        if same_interval:
            resumed = saved
    if file.day:
        return _in_its_interval(start, resumed, context)
    return start


def _wall_interval(file: BusData, context: Context) -> int | None:
    """The interval that the host's clock is in, for a bus that follows it."""
    wall = context.runtime.wall
    if not (wall and file.day and file.day.horizon.wall_clock):
        return None
    horizon = file.day.horizon
    return int(max(wall() - horizon.begins(0), 0.0) // horizon.step)


def _read(file: BusData, stored: Saved | None) -> tuple[BusData, SavedBus, list[str]]:
    """The file and the saved state, with notes on whatever an older format has lost."""
    if stored is None:
        return file, SavedBus(2), []
    if "version" in stored.settings:
        return file, msgspec.convert(stored.settings, SavedBus), []
    from .migration import migrated

    return migrated(file, stored.settings, had_commands=bool(stored.commands))


def _in_its_interval(start: Start, resumed: SavedBus | None, context: Context) -> Start:
    """The start with its clock and its books. Under a launcher's own folder, the fleet's clock has run on."""
    from .account import Books
    from .intervals import Intervals

    runtime = context.runtime
    now = runtime.clock.now()
    data = start.data
    assert data.day
    horizon = data.day.horizon
    clock_ran_on = resumed is not None and runtime.store is not None and not runtime.store.durable
    intervals = Intervals(horizon, now, runtime.wall, resumed.began if resumed and clock_ran_on else None)
    elapsed = intervals.elapsed(now)
    if horizon.dated and abs(elapsed - horizon.elapsed) > _PROMPT:  # its assets stood idle meanwhile
        data = idle_until(data, elapsed)
    assert data.day

    books = Books.opened(data)
    if resumed and resumed.books and horizon.dated:  # its data has the progress already
        earlier = msgspec.convert(resumed.books, Books)
        books = msgspec.structs.replace(earlier, levels=books.levels, gained=books.gained, taken=books.taken)
    elif resumed and resumed.books and clock_ran_on:  # or else an interval with no date begins again
        books = msgspec.convert(resumed.books, Books)
    if horizon.dated:
        books.missed += max(data.day.horizon.elapsed / 3600 - books.hours, 0.0)
    return start._replace(data=data, intervals=intervals, books=books)
