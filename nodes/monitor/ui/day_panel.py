"""The monitor's view of the day: a little of what was carried out, the present, and the plan."""

import numpy as np
from rich.text import Text

from ...dispatch.model.horizon import Horizon
from ..tracking.plans import Array, Timeline
from ..tracking.tracker import Tracker
from .chart import Trace, chart, short, time_axis
from .panels import rule


def _present(tracker: Tracker, horizon: Horizon, interval: int) -> str:
    """The current interval: its number or, if the horizon is dated, its local time and how much of it is left."""
    if not horizon.dated:
        return f"in interval {interval}"
    passed = max((bus.state.elapsed or 0.0 for bus in tracker.buses.values() if bus.live), default=0.0)
    minutes, seconds = divmod(max(round(horizon.step - passed), 0), 60)
    return f"at {horizon.clock_time(interval)}, {minutes}:{seconds:02} left"


def day_charts(tracker: Tracker, split: int, rest: int, height: int) -> tuple[list[Text], list[Text]]:
    """Price and stored energy on the left, and power on the right."""
    plan = tracker.plan()
    horizon, unit = tracker.horizon, tracker.unit
    assert plan and horizon
    hours = plan["step"] / 3600
    line = Timeline.of(plan, tracker.history.report(hours, plan["interval"] - plan["intervals"] // 3))
    starts = line.intervals * hours
    times = np.column_stack([starts, starts + 0.999 * hours]).ravel()
    span, now = (float(times[0]), float(starts[-1] + hours)), line.present

    def draw(width: int, rows: int, *traces: tuple[Array, str], zero: bool = False) -> list[Text]:
        steps = [Trace(np.repeat(values, 2), style) for values, style in traces]
        return chart(times, steps, span, width, rows, zero, present=float(starts[now]))

    def axis(width: int) -> Text:
        return time_axis(span, [float(starts[now])], width, label)

    def label(hour: float) -> str:
        return horizon.clock_time(round(hour / hours)) if horizon.dated else f"{hour:.0f} h"

    low, high = line.price_range()
    prices = rule("Price λ", split, f"{short(high[now])} {_present(tracker, horizon, plan['interval'])} ▲")
    if plan["mismatch"] is None and not np.isfinite(line.tables["demand"]).any():
        return [prices, *draw(split, height - 2, (low, "blue"), (high, "cyan")), axis(split)], []
    demand, battery, stored = (line.total(key) * unit.per_megawatt for key in ("demand", "battery", "stored"))
    made = line.total("output") * unit.per_megawatt - battery
    upper = (height - 1) // 2 if np.nan_to_num(stored).any() else height - 1
    left = [prices, *draw(split, upper - 1, (low, "blue"), (high, "cyan"))]
    if upper < height - 1:
        left.append(rule("Stored", split, f"{short(unit.of(tracker.stored))} {unit.name}h"))
        left += draw(split, height - upper - 2, (stored, "green"), zero=True)
    key = Text.assemble(("Demand", "bold"), " · ", ("generation", "yellow"), " · ", ("batteries", "green"))
    key.append(f" {unit.name} ")
    key.append("─" * max(rest - key.cell_len, 0), "dim")
    power = draw(rest, height - 2, (battery, "green"), (made, "yellow"), (demand, "bold"), zero=True)
    return [*left, axis(split)], [key, *power, axis(rest)]
