"""A PyPSA network's storage units and stores, as batteries."""

from typing import Any

from ..translation import Translation, listed
from .components import Component, Components

# By table: the attribute that says that it ends as it began, its starting level, and the result that has its levels.
_LEVELS = {
    "storage_units": ("cyclic_state_of_charge", "state_of_charge_initial", "state_of_charge"),
    "stores": ("e_cyclic", "e_initial", "e"),
}


def add_storage(network: Any, components: Components, translation: Translation, hours: float) -> None:
    """`network` is a copy, which may be solved. An interval lasts `hours`."""
    stores = [store for table in _LEVELS for store in components.of(table)]
    cyclic = [store for store in stores if store[_LEVELS[store.table][0]]]
    solved = bool(cyclic) and not translation.log.faults and _solve(network)
    if cyclic:
        level = "at the level that PyPSA's optimiser chooses" if solved else "half full, since PyPSA finds no optimum"
        translation.note(f"cyclic storage ({listed(store.name for store in cyclic)}) starts and ends {level}")
    for store in stores:
        keys = _storage_unit(store) if store.table == "storage_units" else _store(store, hours)
        if not keys["energy"]:
            continue
        if keys.get("charge_efficiency", 1.0) * keys.get("discharge_efficiency", 1.0) < 1:
            translation.note(
                "PyPSA lets a storage unit charge and discharge in full at once, and here it does so by turns; "
                "so where a price is negative, PyPSA burns more energy and its cost is lower"
            )
        _, initial, result = _LEVELS[store.table]
        if store not in cyclic:
            keys |= {"initial": store[initial], "final": 0.0}
        elif solved:
            level = float(network.components[store.table].dynamic[result][store.name].iloc[-1])
            keys["initial"] = min(max(level, keys.get("min_energy", 0.0)), keys.get("max_energy", keys["energy"]))
        translation.add_battery(store["bus"], **keys)


def _solve(network: Any) -> bool:
    """A battery's plan starts from a given level, where PyPSA leaves that of cyclic storage to be chosen."""
    status, _ = network.optimize(solver_name="highs", output_flag=False, log_to_console=False)
    return status == "ok"


def _storage_unit(unit: Component) -> dict[str, float]:
    return {
        "power": unit["p_nom"] * unit.steady("p_max_pu"),
        "charge_power": -unit["p_nom"] * unit.steady("p_min_pu"),
        "energy": unit["p_nom"] * unit["max_hours"],
        "charge_efficiency": unit.steady("efficiency_store"),
        "discharge_efficiency": unit.steady("efficiency_dispatch"),
        "wear": unit.steady("marginal_cost"),
    }


def _store(store: Component, hours: float) -> dict[str, float]:
    """It has no limit on its power, so it gets one that fills it within an interval."""
    energy = store["e_nom"]
    return {
        "power": energy / hours,
        "energy": energy,
        "min_energy": energy * store.steady("e_min_pu"),
        "max_energy": energy * store.steady("e_max_pu"),
    }
