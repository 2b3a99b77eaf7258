"""The monitor's picture: a tracker and a terminal size in, lines of text out. It does no I/O."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np
from rich.text import Text

from ...framework.text import printable
from ..tracking.fleet import Event
from ..tracking.series import Sample, sample, stack
from ..tracking.tracker import Tracker
from ..tracking.view import BusView
from ..tracking.wording import lacking_remark
from . import panels
from .chart import Trace, chart, short, time_axis
from .day_panel import day_charts
from .device_panel import device_panel
from .driver_panel import driver_panel
from .line_panel import line_panel
from .node_panel import node_panel, nodes_alone
from .panels import fit, rule
from .voltage_panel import voltage_panel

HISTORY = 60.0  # fleet seconds on the charts
MAX_LINES = 40  # with more buses than this, λ is drawn as a band
_BANNERS = {
    "Settled": ("✔", "bold black on green"),
    "Settling": ("…", "bold black on yellow"),
    "Infeasible": ("✘", "bold white on red"),
    "Unstable": ("≈", "bold white on magenta"),
    "Waiting": ("…", "bold reverse"),
}
LIVE_KEYS = (("↑↓", "bus"), ("+ -", "demand"), ("l", "leave/join"), ("p", "pause"), ("q", "quit"))
REPLAY_KEYS = (("↑↓", "bus"), ("p", "pause"), ("q", "quit"))


def _block(lines: Sequence[Text], width: int, height: int) -> list[Text]:
    return [fit(lines[n] if n < len(lines) else "", width) for n in range(height)]


def _beside(left: Sequence[Text], right: Sequence[Text], split: int, width: int, height: int) -> list[Text]:
    pairs = zip(_block(left, split, height), _block(right, width - split - 2, height), strict=True)
    return [Text.assemble(a, "  ", b) for a, b in pairs]


class Screen:
    def __init__(self, tracker: Tracker, where: str, keys: Sequence[tuple[str, str]] = LIVE_KEYS) -> None:
        self.tracker, self._where, self._keys = tracker, where, keys
        self.chosen: str | None = None
        self.paused = False
        self.shows_day = True  # where the fleet has a horizon
        self._order: list[BusView] = []
        self._history: deque[tuple[Sample, np.ndarray]] = deque(maxlen=1300)
        self._counts: deque[tuple[float, int]] = deque(maxlen=8)
        self._notes: deque[Event] = deque(maxlen=50)
        self._frame: list[Text] = []

    def remember(self) -> None:
        """Add the tracker's present state to the charts."""
        now = sample(self.tracker, lines=False)
        known = now.prices[np.isfinite(now.prices)]
        band = np.array([known.min(), np.median(known), known.max()] if known.size else [np.nan] * 3)
        none = np.zeros(0)
        self._history.append(
            (now._replace(prices=now.prices if len(now.prices) <= MAX_LINES else none, outputs=none), band)
        )
        while self._history[0][0].time < now.time - HISTORY:
            self._history.popleft()

    def note(self, text: str) -> None:
        """Show a line from a log among the events."""
        self._notes.append(Event(self.tracker.time, "note", None, printable(text)))

    def choose(self, step: int) -> None:
        names = [bus.id for bus in self._order]
        if names:
            self.chosen = names[(names.index(self.chosen) + step) % len(names) if self.chosen in names else 0]

    def draw(self, width: int, height: int, wall: float) -> list[Text]:
        """`wall` is any clock in seconds, for the message rate."""
        tracker = self.tracker
        self._counts.append((wall, tracker.edge_messages + tracker.messages))
        if not self.paused or not self._frame:
            head = [self._title(width), self._banner(width), *self._lack(width)]
            if tracker.terms:
                head.append(panels.setpoint_line(tracker, width))
            self._frame = [*head, *self._body(width, height - len(head) - 1)]
        return [*_block(self._frame, width, height - 1), self._footer(width)]

    def _title(self, width: int) -> Text:
        tracker = self.tracker
        known = [bus for bus in tracker.buses.values() if bus.presence != "unseen"]
        (start, before), (end, after) = self._counts[0], self._counts[-1]
        rate = (after - before) / (end - start) if end > start else 0.0
        right = f"speed {tracker.speed:.2f}× · {tracker.time:.1f} s"
        if not nodes_alone(tracker):
            right = f"{sum(bus.live for bus in known)}/{len(known)} buses · {rate:,.0f} msg/s · {right}"
        law = f" · {printable(known[0].status.law)}" if known else ""
        left = Text.assemble((printable(tracker.fleet), "bold"), law)
        return Text.assemble(fit(left, max(width - len(right) - 2, 10)), "  ", right)

    def _banner(self, width: int) -> Text:
        count = nodes_alone(self.tracker)
        if count and self.tracker.connected:
            return fit(f" ✔ Running: {count} node{'s' * (count > 1)}, and no buses", width, _BANNERS["Settled"][1])
        headline = self.tracker.headline()
        symbol, style = _BANNERS[headline.partition(":")[0]]
        if self.tracker.verdict == "settled" and (loading := self.tracker.loading) and loading.overloads:
            symbol, style = "!", _BANNERS["Settling"][1]
        return fit(f" {symbol} {headline}", width, style)

    def _lack(self, width: int) -> list[Text]:
        """A line for what a deferrable load will lack, where the banner has no room to say it."""
        tracker = self.tracker
        if not tracker.horizon or tracker.verdict != "settled":
            return []
        plan = tracker.plan()
        remark = printable(lacking_remark(plan)) if plan else ""
        if not remark or remark in self._banner(width).plain:
            return []
        return [fit(remark.removeprefix(";"), width, _BANNERS["Settling"][1])]

    def _footer(self, width: int) -> Text:
        line = Text()
        keys = [*[("d", "charts")] * bool(self.tracker.horizon), *self._keys]
        if nodes_alone(self.tracker):
            keys = [(key, action) for key, action in keys if key in ("p", "q")]
        for key, action in keys:
            line.append(key, "bold")
            line.append(f" {'resume' if self.paused and key == 'p' else action}  ", "dim")
        end = Text(" PAUSED ", "reverse") if self.paused else Text(printable(self._where), "dim")
        return fit(Text.assemble(line, " " * max(width - line.cell_len - end.cell_len, 0), end), width)

    def _body(self, width: int, height: int) -> list[Text]:
        if nodes_alone(self.tracker):
            table = node_panel(self.tracker, width, height // 2)
            return [*table, *self._log(width, max(height - len(table), 2))]
        log_height = max(4, height // 5)
        chart_height = height * 10 // 21 if height >= 14 else 0
        table_height = max(height - chart_height - log_height, 2)
        split = width // 2 - 1 if width < 120 else width // 3
        if self.tracker.terms and width < 120:  # the table of buses has one more column
            split = max(split - 5, 1)
        order = panels.ranked(self.tracker, panels.bus_room(self.tracker, width - split - 2, table_height))
        if self.chosen is None or len(order) != len(self._order):  # rows hold still under the cursor
            self._order = order
        if bus := self.tracker.buses.get(self.chosen or ""):
            left = panels.edges(self.tracker, bus, split)
            if len(left) > table_height:
                left[table_height - 1 :] = [Text(f"and {len(left) - table_height + 1} more", "dim")]
        else:
            room = table_height // 2
            if self.tracker.horizon and self.tracker.unit.name == "kW":  # on a site, the devices come before the lines
                room = min(room, table_height - len(device_panel(self.tracker, split, table_height)))
            wires = line_panel(self.tracker, split, room) if room >= 2 else []
            left = device_panel(self.tracker, split, table_height - len(wires))
            left += line_panel(self.tracker, split, table_height - len(left)) if wires else []
        bus_rows = max(min(len(order) + 2, table_height // 2), 3)  # its two headings and a bus, at the least
        drivers = driver_panel(self.tracker, width - split - 2, table_height - bus_rows)
        right = panels.bus_table(self.tracker, self._order, self.chosen, width - split - 2, table_height - len(drivers))
        right += drivers
        tables = _beside(left, right, split, width, table_height)
        return [
            *(self._charts(width, chart_height) if chart_height else []),
            *tables,
            *self._log(width, log_height),
        ]

    def _log(self, width: int, height: int) -> list[Text]:
        events = self.tracker.events
        recent = [events[n] for n in range(-min(len(events), height), 0)]
        recent = sorted([*self._notes, *recent], key=lambda event: event.time)[1 - height :]
        dropped = self.tracker.dropped + sum(beat.dropped for _, beat, _ in self.tracker.processes.values())
        return [
            rule("Events", width, f"{dropped:,} bad messages dropped" * bool(dropped)),
            *map(panels.event_line, recent),
        ]

    def _charts(self, width: int, height: int) -> list[Text]:
        tracker, samples = self.tracker, [entry[0] for entry in self._history]
        if tracker.horizon and self.shows_day:
            split = width if tracker.islands and tracker.cost is None else width // 2 - 1
            left, right = day_charts(tracker, split, width - split - 2, height)
            return _beside(left, right, split, width, height) if right else _block(left, width, height)
        times = np.array([s.time for s in samples])
        start = samples[0].time if samples else tracker.time
        span = start, max(tracker.time, start + 10.0)
        unit = tracker.unit
        cost, best, mismatch = stack([s.totals for s in samples], 3).T
        mismatch = mismatch * unit.per_megawatt
        agreed = np.array([s.setpoint_mismatch for s in samples], dtype=float) * unit.per_megawatt
        low, middle, high = stack([entry[1] for entry in self._history], 3).T
        note = f"{short(low[-1])} to {short(high[-1])}" if samples and math.isfinite(low[-1]) else ""
        if len(tracker.buses) > MAX_LINES:
            traces = [
                Trace(low, "blue", dashed=True, top=high),
                Trace(low, "blue"),
                Trace(high, "blue"),
                Trace(middle, "cyan"),
            ]
            note += " · band, median"
        else:
            palette, prices = (
                panels.colours(tracker),
                stack([s.prices for s in samples], len(tracker.buses)).T,
            )
            traces = [
                Trace(row, palette.get(name, "bright_black")) for name, row in zip(tracker.buses, prices, strict=True)
            ]
            traces.sort(key=lambda trace: trace.style != "bright_black")
        marks = [e.time for e in list(tracker.events)[-200:] if e.bus is not None and e.kind != "refused"]
        private = bool(tracker.islands) and tracker.cost is None
        split = width if private else width // 2 - 1
        rest, upper = width - split - 2, height // 2
        left = [
            rule("Price λ", split, note),
            *chart(times, traces, span, split, height - 2),
            time_axis(span, marks, split),
        ]
        if private:
            return left
        if voltages := voltage_panel(tracker, rest, height):
            return _beside(left, voltages, split, width, height)
        optimum = f" · optimum ⋯ {short(tracker.optimal_cost, 8)}" if tracker.optimal_cost is not None else ""
        right = [
            rule("Mismatch", rest, f"{short(unit.of(tracker.mismatch), 7)} {unit.name}"),
            *chart(times, [Trace(mismatch, "yellow"), Trace(agreed, "green")], span, rest, upper - 1, zero=True),
            rule("Cost", rest, f"{short(tracker.cost, 8)}{optimum}"),
            *chart(
                times,
                [Trace(best, "green", dashed=True), Trace(cost, "cyan")],
                span,
                rest,
                height - upper - 1,
            ),
        ]
        return _beside(left, right, split, width, height)
