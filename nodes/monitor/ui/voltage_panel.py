"""The monitor's chart of the voltages along a feeder, under `network: ac`."""

import numpy as np
from rich.text import Text

from ...dispatch.model.ac_flows import BusVoltage
from ...framework.text import printable
from ..tracking.tracker import Tracker
from .chart import Trace, chart, time_axis
from .panels import NOTE, rule

_MOST_PATHS = 12  # that are drawn; the ends with the highest and the lowest voltages come first
_POINTS = 120


def voltage_panel(tracker: Tracker, width: int, height: int) -> list[Text]:
    """A curve from the reference to each far end, by impedance, between the limits. It is empty with no voltages."""
    profile = tracker.profile
    if not profile:
        return []
    buses = {each.bus: each for each in profile}
    span = 0.0, max(each.distance for each in profile) or 1.0
    places = np.linspace(*span, _POINTS)
    feeding = {each.upstream for each in profile}
    middle = float(np.median([each.voltage for each in profile]))
    ends = sorted((each for each in profile if each.bus not in feeding), key=lambda each: -abs(each.voltage - middle))
    traces: list[Trace] = []
    free = [each.data for each in profile if not each.data.holds_voltage]
    if free:
        for limit in max(data.min_voltage for data in free), min(data.max_voltage for data in free):
            traces.append(Trace(np.full(_POINTS, limit), "red", dashed=True))
    for end in reversed(ends[:_MOST_PATHS]):
        path = _path_to(end, buses)
        curve = np.interp(places, [each.distance for each in path], [each.voltage for each in path], right=np.nan)
        is_held = any(each.limit is not None for each in path)
        traces.append(Trace(curve, NOTE if is_held else "cyan"))
    lowest = min(profile, key=lambda each: each.voltage)
    highest = max(profile, key=lambda each: each.voltage)
    note = printable(f"{lowest.voltage:.3f} at {lowest.bus} to {highest.voltage:.3f} at {highest.bus}")
    axis = time_axis(span, [], width, lambda place: "far end" if place else "source")
    return [rule("Voltage", width, note), *chart(places, traces, span, width, height - 2), axis]


def _path_to(end: BusVoltage, buses: dict[str, BusVoltage]) -> list[BusVoltage]:
    path = [end]
    while path[-1].upstream in buses:
        path.append(buses[path[-1].upstream or ""])
    return path[::-1]
