"""What a bus starts from: its file, reconciled with its saved state and its clock before any of its parts is made."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import msgspec
from msgspec.structs import replace

from ..framework.context import Context
from ..framework.store import Saved
from .changes import Objection
from .data import BusData
from .messages import BusPlan
from .overrides import Overrides
from .progress import idle_until
from .saved import SavedBus, counts_alike, saved_bus

if TYPE_CHECKING:
    from .account import IntervalBooks
    from .intervals import Intervals

_PROMPT = 1.0  # seconds; a start that is nearer than this to the plan's is not worth a new plan


class Start(NamedTuple):
    data: BusData
    overrides: Overrides
    # With a horizon.
    intervals: Intervals | None = None
    books: IntervalBooks | None = None
    carried: BusPlan | None = None  # an interval that ended while the bus was not running
    is_resumed: bool = False  # it is back in the interval that it was saved in, with the same assets


def start_of(file: BusData, context: Context, objection: Objection) -> Start:
    """Raises ValueError if the saved state cannot be read."""
    present = _wall_interval(file, context)
    start = Start(file, Overrides(file))
    earlier = None  # the saved state, if its books are of these assets
    if context.saved or (file.day and present not in (None, file.day.horizon.interval)):
        from .restart import restored

        try:
            file, saved, format_notes = _read(file, context.saved)
            data, overrides, notes, has_same_assets = restored(file, saved, objection, present)
        except ValueError as error:
            raise ValueError(f"cannot read its saved settings ({error}); remove them to start afresh") from None
        for note in format_notes + notes:
            context.log.warning("%s", note)
        start = Start(data, overrides)
        if has_same_assets and data.day and counts_alike(data.day.horizon, saved.horizon):
            earlier = saved
    if file.day:
        return _in_its_interval(start, earlier, context)
    return start


def after_jump(overrides: Overrides, data: BusData, present: int, context: Context) -> tuple[BusData, Overrides]:
    """A running bus in the interval that the wall clock has jumped to, as if it had been started again there."""
    from .restart import restored

    anew = restored(overrides.file, saved_bus(overrides, data), None, present)
    for note in anew.notes:
        context.log.warning("%s", note)
    return anew.data, anew.overrides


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


def _in_its_interval(start: Start, earlier: SavedBus | None, context: Context) -> Start:
    """The start with its clock and its books. Under a launcher's own folder, the fleet's clock has run on."""
    from .account import IntervalBooks
    from .intervals import Intervals

    runtime = context.runtime
    now = runtime.clock.now()
    data = start.data
    assert data.day
    horizon = data.day.horizon
    saved_horizon = earlier and earlier.horizon
    is_resumed = saved_horizon is not None and saved_horizon.interval == horizon.interval
    clock_ran_on = is_resumed and runtime.store is not None and not runtime.store.durable
    intervals = Intervals(horizon, now, runtime.wall, earlier.began if earlier and clock_ran_on else None)
    elapsed = intervals.elapsed(now)
    if horizon.dated and abs(elapsed - horizon.elapsed) > _PROMPT:  # its assets stood idle meanwhile
        data = idle_until(data, elapsed)
    assert data.day

    start = start._replace(data=data, intervals=intervals, books=IntervalBooks.opened(data), is_resumed=is_resumed)
    if not (earlier and earlier.books and saved_horizon):
        return start
    books = msgspec.convert(earlier.books, IntervalBooks, str_keys=True)
    if is_resumed and horizon.dated:
        return start._replace(books=books.resumed(data))
    if clock_ran_on:  # or else an interval with no date begins again
        return start._replace(books=books)
    if books.running and saved_horizon.interval < horizon.interval:
        then = replace(data, day=replace(data.day, horizon=saved_horizon))
        return start._replace(carried=books.carried_out(then, None))
    return start
