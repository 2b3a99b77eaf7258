"""A whole PyPSA network. The network that is given is never changed."""

import contextlib
import datetime
import logging
import math
import statistics
import warnings
from collections.abc import Generator
from pathlib import Path
from typing import Any

import numpy as np

from .....nodes.dispatch.model.lines import DEFAULT_BASE
from .....nodes.dispatch.model.local_time import HOUR
from .....nodes.framework.optional import library
from ...syntax.faults import Log
from ..translation import Keys, Translation, Window, listed, written
from .components import Component, Components
from .storage import add_storage

_PURPOSE = "reading a PyPSA network"
_MAX_VOLTAGE = 2.0  # per unit; stands in for no limit


@contextlib.contextmanager
def _quietly() -> Generator[Any]:
    """PyPSA, kept from logging what it does and from asking the internet for its newest version."""
    pypsa = library("pypsa", _PURPOSE)
    if not hasattr(pypsa.Network, "has_scenarios"):
        raise ValueError(f"{_PURPOSE} needs PyPSA 1.0 or later; upgrade it with `pip install -U pypsa`")
    disabled = logging.root.manager.disable
    handlers, level = list(logging.root.handlers), logging.root.level
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"), pypsa.option_context("general.allow_network_requests", False):
            yield pypsa
    finally:
        logging.disable(disabled)
        logging.root.handlers[:] = handlers  # each new network sets up logging for the whole program
        logging.root.setLevel(level)


def read_saved(path: Path, log: Log) -> Any:
    """A NetCDF file, or a folder of CSV files."""
    with _quietly() as pypsa:
        try:
            return pypsa.Network(path.absolute())
        except Exception as error:  # its readers raise every kind
            first_line = str(error).partition("\n")[0]
            log.stop(str(path), None, f"PyPSA cannot read it ({first_line}); save it again with export_to_netcdf")


def translate(network: Any, source: str, window: Window) -> Translation:
    translation = Translation(source, DEFAULT_BASE)
    with _quietly() as pypsa:
        if not isinstance(network, pypsa.Network):
            raise ValueError(f"this is a {type(network).__name__}, not a PyPSA network; for a saved one, use `load`")
        if network.has_scenarios or network.has_investment_periods:
            translation.log.stop(source, None, "scenarios and investment periods are not modelled; give one of each")
        if not len(network.buses):
            translation.log.stop(source, None, "it has no buses")
        rows = window.rows(list(network.snapshots), len(network.snapshots))
        try:
            network = _copy(network, rows)
        except (TypeError, KeyError, ValueError) as error:
            translation.log.stop(source, None, f"PyPSA cannot copy it ({error}); check the headings of its tables")
        components = Components(network, translation)
        components.refuse_the_unmodelled()
        translation.log.check()
        network.calculate_dependent_values()  # impedances in per unit, from ohms and standard types

        hours = _hours(network, translation)
        if len(network.snapshots) > 1 or len(network.storage_units) or len(network.stores):
            translation.plan_over(hours, list(network.snapshots))
        _add_buses(components, translation)
        for generator in components.of("generators"):
            _add_generator(generator, translation, hours)
        for table in ("lines", "transformers"):
            _remove_inactive(network, table, translation)
            for branch in components.of(table):
                _add_branch(branch, translation, network.buses.carrier[branch["bus0"]])
        for link in components.of("links"):
            _add_link(link, translation)
        add_storage(network, components, translation, hours)
    return translation


def _copy(network: Any, rows: slice) -> Any:
    """The network over some of its snapshots. PyPSA will not copy one that still holds its solver's model."""
    model = network._model
    network._model = None
    try:
        return network.copy(snapshots=network.snapshots[rows])
    finally:
        network._model = model


def _hours(network: Any, translation: Translation) -> float:
    """How long a snapshot lasts, which PyPSA takes from the weightings and never from the times."""
    weightings = network.snapshot_weightings
    hours = float(weightings.objective.iloc[0])
    has_storage = len(network.storage_units) or len(network.stores)
    if (weightings.objective != hours).any() or (has_storage and (weightings.stores != hours).any()) or hours <= 0:
        translation.log.stop(
            translation.source,
            None,
            "its snapshot_weightings differ, and intervals here are equal; give them one value",
        )
    times = network.snapshots
    if len(times) > 1 and isinstance(times[0], datetime.datetime):
        apart = (times[1] - times[0]).total_seconds() / HOUR
        if not math.isclose(apart, hours):
            translation.note(
                f"snapshots are {apart:g} h apart, and as in PyPSA each lasts its weighting of {hours:g} h"
            )
    return hours


def _add_buses(components: Components, translation: Translation) -> None:
    voltages: dict[str, float] = {}
    for bus in components.of("buses"):
        translation.add_bus(
            bus.name, min_voltage=bus["v_mag_pu_min"], max_voltage=min(bus["v_mag_pu_max"], _MAX_VOLTAGE)
        )
        voltages[bus.name] = statistics.fmean(np.atleast_1d(bus["v_mag_pu_set"]).tolist())
    for load in components.of("loads"):
        translation.add_demand(load["bus"], -load["sign"] * load["p_set"], -load["sign"] * load["q_set"])
    for shunt in components.of("shunt_impedances"):
        translation.add_shunt(shunt["bus"], 0.0, shunt["b_pu"])
        if shunt["g"]:
            translation.note("the conductance of shunts is left out, as in PyPSA's optimiser")
    for generator in components.of("generators"):
        bus, control = generator["bus"], generator["control"]
        if control == "PQ":
            translation.add_reactive_demand(bus, -generator["sign"] * generator["q_set"])
        else:
            translation.hold_voltage(bus, voltages[bus], reference=control == "Slack")


def _add_generator(generator: Component, translation: Translation, hours: float) -> None:
    """It gives its bus `sign` MW for each unit of its own power."""
    sign = generator["sign"]
    if not sign:
        translation.refuse(f"the sign of {generator} is 0, so it gives nothing; remove it")
        return
    low, high = (sign * bound for bound in generator.bounds())
    if sign < 0:
        low, high = high, low
    cost = {
        "linear": written(generator["marginal_cost"] / sign),
        "quadratic": generator.steady("marginal_cost_quadratic") / sign**2,
    }
    ramp: Keys = {}
    up, down = generator.steady("ramp_limit_up"), generator.steady("ramp_limit_down")
    whole_range = float(np.max(generator["p_max_pu"]) - np.min(generator["p_min_pu"]))
    if up < whole_range or down < whole_range:
        if up != down:
            translation.refuse(f"{generator} ramps up and down at different rates, which is not modelled; give one")
        elif translation.horizon:
            ramp = {"ramp": abs(sign) * up * generator["p_nom"] / hours, "initial_output": _output_before(generator)}
        elif _output_before(generator) is not None:
            translation.refuse(f"{generator} has a ramp from its p_init, which needs two or more snapshots")
    if ramp and _outruns(low, high, ramp["ramp"] * hours):
        translation.note("where a generator's limits move faster than its ramp, it keeps to its limits")
    translation.add_generator(generator["bus"], low, high, cost, **ramp)


def _outruns(low: Any, high: Any, most: float) -> bool:
    """Whether a limit moves by more than `most` MW from one interval to the next."""
    return any((np.abs(np.diff(np.atleast_1d(bound))) > most).any() for bound in (low, high))


def _output_before(generator: Component) -> float | None:
    if not generator["up_time_before"]:
        return 0.0
    before = generator.attributes.get("p_init", math.nan)
    return None if math.isnan(before) else generator["sign"] * before


def _remove_inactive(network: Any, table: str, translation: Translation) -> None:
    branches = network.components[table].static
    if inactive := list(branches.index[~branches.active.astype(bool)]):
        translation.note(
            f"{table} {listed(inactive)}: not active, so left out. PyPSA 1.2 still holds the angles at the ends of "
            "such a branch equal, so remove it there to compare"
        )
        network.remove(network.components[table].name, inactive)


def _add_branch(branch: Component, translation: Translation, carrier: str) -> None:
    """PyPSA's impedances are per unit on 1 MVA. In a DC grid, resistances share out the flows."""
    if branch["bus0"] == branch["bus1"]:
        return
    if branch.attributes.get("phase_shift"):
        translation.note("the phase_shift of transformers is left out, as in PyPSA's optimiser")
    if math.isfinite(branch["v_ang_min"]) or math.isfinite(branch["v_ang_max"]):
        translation.note("v_ang_min and v_ang_max are left out, as in PyPSA's optimiser")
    base = translation.base
    tap = branch.attributes.get("tap_ratio", 1.0)
    translation.add_line(
        branch["bus0"],
        branch["bus1"],
        reactance=base * branch["x_pu_eff" if carrier == "AC" else "r_pu_eff"] / tap,
        resistance=base * branch["r_pu"],
        charging=branch["b_pu"] / base,
        limit=branch["s_nom"] * branch.steady("s_max_pu"),
        tap=tap,
    )


def _add_link(link: Component, translation: Translation) -> None:
    for attribute in ("p_min_pu", "p_max_pu", "p_set"):
        link.steady(attribute)
    low, high = (float(np.ravel(bound)[0]) for bound in link.bounds())
    translation.add_link(link.name, link["bus0"], link["bus1"], low, high)
