"""The assets that move energy through time, batteries and deferrable loads, as a topology file has them."""

import math

from ....nodes.dispatch.model.battery import Battery
from ....nodes.dispatch.model.deferrable import Deferrable
from ....nodes.dispatch.model.horizon import Horizon
from ....nodes.dispatch.model.units import MEGAWATT_HOURS, MEGAWATTS
from ..syntax.tree import Item
from ..syntax.values import Fields, Values
from .series import ADD_A_HORIZON
from .starting import read_time_of_day

BATTERY_KEYS = (
    *("power", "charge_power", "energy", "min_energy", "max_energy", "initial", "final", "wear"),
    *("charge_efficiency", "discharge_efficiency", "round_trip_efficiency"),
)
_NEEDED_BY_A_LOAD = ("energy", "power", "from", "by")
DEFERRABLE_KEYS = (*_NEEDED_BY_A_LOAD, "min_power")


def read_battery(values: Values, horizon: Horizon | None, entry: Item, fields: Fields, what: str) -> Battery | None:
    faults = len(values.log.faults)
    if horizon is None:
        values.fault(entry, f"a battery needs a horizon to plan over; {ADD_A_HORIZON}")
    if efficiency := fields.get("efficiency"):
        both = "charge_efficiency and discharge_efficiency, or round_trip_efficiency"
        values.fault(efficiency, f"`efficiency` is ambiguous, as it may be for one way or both; give {both}")
    if "round_trip_efficiency" in fields and fields.keys() & {"charge_efficiency", "discharge_efficiency"}:
        values.fault(entry, f"{what} has a round-trip efficiency and a one-way one; give one kind")
    if not {"power", "energy"} <= fields.keys():
        values.fault(entry, f"{what} needs a power and an energy, like {{power: 400 kW, energy: 1600 kWh}}")
    size = values.number(fields.get("energy"), f"energy of {what}", MEGAWATT_HOURS) or 0.0

    def energy(key: str, default: float) -> float:
        if (item := fields.get(key)) and (item.text or "").strip().endswith("%"):
            return size * (values.share(item, f"{key} of {what}") or 0.0)
        if item is None:
            return default
        level = values.number(item, f"{key} of {what}", MEGAWATT_HOURS) or 0.0
        if 0 < level <= 1 < size and (item.text or "").strip()[-1].isdigit():
            how = f"was read as {level:g} MWh; if it is a share of the battery, write {level:.0%}"
            values.log.note(f"{item.file}: {key} of {what} has no unit and {how}")
        return level

    shares = {k: values.share(item, f"{k} of {what}") or 0.0 for k, item in fields.items() if "_eff" in k}
    if not 0 < (round_trip := shares.pop("round_trip_efficiency", 1.0)) <= 1 and len(values.log.faults) == faults:
        values.fault(entry, f"{what}: its round_trip_efficiency must be above 0 and at most 1, such as 0.9 or 90%")
    least = energy("min_energy", 0.0)
    most = energy("max_energy", size)
    initial = energy("initial", max(min(size / 2, most), min(least, size)))
    battery = Battery(
        values.number(fields.get("power"), f"power of {what}", MEGAWATTS) or 0.0,
        size,
        initial,
        energy("final", min(initial, most)),
        least,
        shares.get("charge_efficiency", math.sqrt(abs(round_trip))),
        shares.get("discharge_efficiency", math.sqrt(abs(round_trip))),
        charge_power=values.number(fields.get("charge_power"), f"charge_power of {what}", MEGAWATTS),
        max_energy=most if "max_energy" in fields else None,
        wear=_wear(values, fields.get("wear"), f"wear of {what}") or None,
    )
    if len(values.log.faults) == faults and (fault := battery.fault()):
        values.fault(fields.get(fault[0], entry), f"{what}: {fault[1]}")
    return battery if len(values.log.faults) == faults else None


def _wear(values: Values, item: Item | None, what: str) -> float:
    wear = (item and values.money(item, what, 1)) or 0.0
    if item:
        values.weigh(item, what, "price", wear)
    return wear


def read_deferrable(
    values: Values, horizon: Horizon | None, entry: Item, fields: Fields, what: str
) -> Deferrable | None:
    if horizon is None:
        values.fault(entry, f"a deferrable load needs a horizon to plan over; {ADD_A_HORIZON}")
    if not fields.keys() >= set(_NEEDED_BY_A_LOAD):
        example = '{energy: 20 kWh, power: 11 kW, from: "19:00", by: "07:00"}'
        values.fault(entry, f"{what} needs an energy, a power and two times, like {example}")
        return None
    energy = values.number(fields["energy"], f"energy of {what}", MEGAWATT_HOURS, low=0.0)
    power = values.number(fields["power"], f"power of {what}", MEGAWATTS, low=0.0)
    opens, closes = (read_time_of_day(values, fields[key], f"{key} of {what}") for key in ("from", "by"))
    if energy is None or power is None or opens is None or closes is None:
        return None
    least = values.number(fields.get("min_power"), f"min_power of {what}", MEGAWATTS, low=0.0) or 0.0
    if least > power:
        values.fault(fields["min_power"], f"min_power of {what} is above its power; lower it, or check its unit")
    return Deferrable(energy, power, opens, closes, min_power=least)
