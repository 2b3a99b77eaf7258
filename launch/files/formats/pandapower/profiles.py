"""A pandapower network's time series: SimBench's profiles, or those of its ConstControl controllers."""

import datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .....nodes.dispatch.model.local_time import DAY, HOUR
from .....nodes.framework.optional import library
from .....nodes.framework.text import quoted
from ..translation import Translation, Window, listed

Profiles = dict[tuple[str, int, str], NDArray[np.float64]]  # by table, index and column: a value for each interval

# For a table and a column: SimBench's tables of factors on it, and what ends the names of their columns.
_SIMBENCH = {
    ("load", "p_mw"): (("load",), "_pload"),
    ("load", "q_mvar"): (("load",), "_qload"),
    ("sgen", "p_mw"): (("renewables", "powerplants"), ""),
    ("gen", "p_mw"): (("powerplants", "renewables"), ""),
    ("storage", "p_mw"): (("storage",), ""),
}
_SIMBENCH_TIME = "%d.%m.%Y %H:%M"
_TABLES = "load", "sgen", "gen", "storage", "ext_grid"
_COLUMNS = "p_mw", "q_mvar", "scaling", "min_p_mw", "max_p_mw"


def read_profiles(net: Any, translation: Translation, window: Window, step: float | None) -> Profiles:
    """Where there are any, the translation gets a horizon. With `intervals` at 0, they are passed over."""
    if window.intervals == 0:
        return {}
    given: dict[str, Any] = net.get("profiles") or {}
    tables = {name: table for name, table in given.items() if len(table)}
    controllers = net.controller[net.controller.in_service.astype(bool)].object.to_dict()
    timed = {index: each for index, each in controllers.items() if _is_series(each)}
    profiles: Profiles = {}
    if tables:
        profiles = _simbench(net, tables, translation, window)
    elif timed:
        profiles = _controlled(list(timed.values()), translation, window, step)
        controllers = {index: each for index, each in controllers.items() if index not in timed}
    if controllers:
        translation.note(
            f"controller {listed(controllers)}: not run, as in an optimal power flow; "
            "a ConstControl's series are read only by `from_pandapower`"
        )
    return profiles


def _plan_over(times: list[Any], seconds: float, translation: Translation, window: Window) -> slice:
    """Set the horizon, by default to a day, and return its rows."""
    rows = window.rows(times, max(round(DAY / seconds), 1))
    chosen = times[rows]
    translation.plan_over(seconds / HOUR, chosen)
    if len(chosen) < len(times) and window.intervals is None:
        translation.note(
            f"of the series' {len(times):,} rows, the {len(chosen)} from {chosen[0]} are planned, and then repeat; "
            "give a start for others"
        )
    return rows


def _simbench(net: Any, tables: dict[str, Any], translation: Translation, window: Window) -> Profiles:
    pandas = library("pandas", "a time series")
    try:
        times = list(pandas.to_datetime(next(iter(tables.values()))["time"], format=_SIMBENCH_TIME))
        seconds = (times[1] - times[0]).total_seconds()
    except (KeyError, IndexError, ValueError):
        why = "its profiles need a column `time` with two or more rows like 31.01.2016 23:45, as SimBench's have"
        translation.log.stop(translation.source, None, why)
    rows = _plan_over(times, seconds, translation, window)
    profiles: Profiles = {}
    for (table, column), (sources, ending) in _SIMBENCH.items():
        if "profile" not in net[table]:
            continue
        for index, name in net[table].profile.dropna().items():
            heading = f"{name}{ending}"
            holders = [tables[source] for source in sources if heading in tables.get(source, ())]
            if holders:
                factors = holders[0][heading].to_numpy(dtype=float)[rows]
                profiles[table, index, column] = float(net[table].at[index, column]) * factors
            else:
                translation.refuse(f"{table} {index} has the profile {quoted(heading)}, which is not in net.profiles")
    return profiles


def _is_series(controller: Any) -> bool:
    """Whether it is a ConstControl that sets a power from a table."""
    has_table = hasattr(getattr(controller, "data_source", None), "df")
    is_constant = type(controller).__name__ == "ConstControl"
    return has_table and is_constant and controller.element in _TABLES and controller.variable in _COLUMNS


def _controlled(controllers: list[Any], translation: Translation, window: Window, step: float | None) -> Profiles:
    times = list(controllers[0].data_source.df.index)
    if step is None and len(times) > 1 and isinstance(times[0], datetime.datetime):
        step = (times[1] - times[0]).total_seconds()
    if step is None:
        raise ValueError("the controllers' series have no times; say how long a row lasts, such as step='15 min'")
    chosen = times[_plan_over(times, step, translation, window)]
    profiles: Profiles = {}
    for controller in controllers:
        indices = np.atleast_1d(controller.element_index).tolist()
        headings = np.atleast_1d(controller.profile_name).tolist()
        if len(headings) == 1:
            headings *= len(indices)
        values = controller.data_source.df.reindex(index=chosen, columns=headings).to_numpy(dtype=float)
        if np.isnan(values).any() or len(headings) != len(indices):
            translation.refuse(f"the series {listed(headings)} of {controller.element} has gaps; fill them")
            continue
        for index, series in zip(indices, (values * controller.scale_factor).T, strict=True):
            profiles[controller.element, index, controller.variable] = series
    return profiles
