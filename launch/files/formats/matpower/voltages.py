"""A case's reactive powers and voltages. Their faults count only under `network: ac` and in the AC check."""

from .....nodes.dispatch.model.ac_bus import MAX_VOLTAGE, AcBus, ReactiveLimits
from .....nodes.dispatch.model.generator import LIMIT
from .script import Table

_COLUMNS = 13  # of the bus table, up to VMIN
_GENERATOR, _REFERENCE = 2, 3  # bus types

Faults = tuple[tuple[str, int | None, str], ...]


def ac_buses(names: frozenset[str], tables: dict[str, Table], file: str) -> tuple[dict[str, AcBus], Faults]:
    """By MATPOWER's rules: a bus holds the voltage of its last generator in service, and with none it is a load bus."""
    table = tables["bus"]
    if table.rows.shape[1] < _COLUMNS:
        return {}, ()
    setpoints: dict[float, float] = {}
    reactive_outputs: dict[float, float] = {}
    limits: dict[float, list[ReactiveLimits]] = {}
    faults: Faults = ()
    for row, place in zip(tables["gen"].rows[:, :8].tolist(), tables["gen"].lines, strict=True):
        number, _, reactive, most, least, voltage, _, status = row
        if status > 0:
            own = _reactive_limits(least, most)
            if own is None and not faults:
                why = f"the generator at bus {number:.0f} has a QMIN above its QMAX, or one is not known; correct them"
                faults = ((file, place, why),)
            limits.setdefault(number, []).append(own or (0.0, 0.0))
            setpoints[number] = voltage
            reactive_outputs[number] = reactive_outputs.get(number, 0.0) + reactive
    buses: dict[str, AcBus] = {}
    for row, place in zip(table.rows[:, :_COLUMNS].tolist(), table.lines, strict=True):
        number, kind, demand, reactive, conductance, susceptance, _, voltage, angle, _, _, high, low = row
        name = f"{number:.0f}"
        if name not in names:
            continue
        holds = kind in (_GENERATOR, _REFERENCE) and number in setpoints
        follows_demand = abs(reactive) < 1e3 * abs(demand)
        bus = AcBus(
            type=("reference" if kind == _REFERENCE else "generator") if holds else "load",
            voltage=setpoints[number] if holds else voltage or 1.0,
            angle=angle,
            reactive_ratio=reactive / demand if follows_demand else 0.0,
            reactive_demand=0.0 if follows_demand else reactive,
            conductance=conductance,
            susceptance=susceptance,
            min_voltage=max(low, 0.0),
            max_voltage=min(high, MAX_VOLTAGE) or MAX_VOLTAGE,
            reactive_output=0.0 if holds else reactive_outputs.get(number, 0.0),
            adjustable=kind == _REFERENCE and holds,
            reactive_limits=tuple(limits.get(number, ())),
        )
        if not (all(abs(value) <= LIMIT for value in bus[1:-1]) and 1e-3 <= bus.voltage <= MAX_VOLTAGE and low <= high):
            why = f"the reactive powers or voltages of bus {name} are out of range or not known; give plain numbers"
            return {}, ((file, place, why),)
        buses[name] = bus
    return buses, faults


def _reactive_limits(least: float, most: float) -> ReactiveLimits | None:
    """None if they make no sense."""
    if not least <= most or least > LIMIT or most < -LIMIT:
        return None
    return (None if least < -LIMIT else least), (None if most > LIMIT else most)
