"""A PyPSA network's components over the snapshots that are planned, and the attributes that have no counterpart."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .....nodes.framework.text import quoted
from ..translation import Keys, Quantity, Translation, listed

_FIX_SIZES = "fix the sizes first, with n.optimize.fix_optimal_capacities()"
_RESET = "set it to its default, if the answer may change"
_COMMITMENT = {"committable": (False, "switching units on and off is not convex; set it to False")}
_NOT_STORED = dict.fromkeys(("standing_loss", "marginal_cost_quadratic", "marginal_cost_storage"), (0.0, _RESET))

# By table and attribute: the one value that is carried over, and what to do about another.
_UNMODELLED: dict[str, dict[str, tuple[float, str]]] = {
    "generators": {
        "p_nom_extendable": (False, _FIX_SIZES),
        "e_sum_min": (-math.inf, _RESET),
        "e_sum_max": (math.inf, _RESET),
        **_COMMITMENT,
    },
    "lines": {"s_nom_extendable": (False, _FIX_SIZES)},
    "transformers": {"s_nom_extendable": (False, _FIX_SIZES)},
    "links": {
        "p_nom_extendable": (False, _FIX_SIZES),
        "efficiency": (1.0, "a link here loses nothing; set it to 1, if the answer may change"),
        **dict.fromkeys(("marginal_cost", "marginal_cost_quadratic", "delay"), (0.0, _RESET)),
        **dict.fromkeys(("ramp_limit_up", "ramp_limit_down"), (math.nan, _RESET)),
        **_COMMITMENT,
    },
    "storage_units": {
        "p_nom_extendable": (False, _FIX_SIZES),
        "sign": (1.0, _RESET),
        "inflow": (0.0, _RESET),
        **dict.fromkeys(("p_set", "p_dispatch_set", "p_store_set", "state_of_charge_set"), (math.nan, _RESET)),
        **_NOT_STORED,
    },
    "stores": {
        "e_nom_extendable": (False, _FIX_SIZES),
        "sign": (1.0, _RESET),
        "marginal_cost": (0.0, _RESET),
        **dict.fromkeys(("p_set", "e_set"), (math.nan, _RESET)),
        **_NOT_STORED,
    },
}


class Component:
    """One row of a table. `component[attribute]` is its time series where it has one, and otherwise its value."""

    def __init__(self, table: str, name: str, attributes: Keys, translation: Translation) -> None:
        self.table = table
        self.name = name
        self.attributes = attributes
        self._translation = translation

    def __str__(self) -> str:
        return f"{self.table.removesuffix('s').replace('_', ' ')} {quoted(self.name)}"

    def __getitem__(self, attribute: str) -> Any:
        return self.attributes[attribute]

    def steady(self, attribute: str) -> float:
        """An attribute that is refused if it changes over time."""
        values = np.atleast_1d(self[attribute])
        if not _all_equal(values, values[0]):
            self._translation.refuse(f"{attribute} of {self} changes over time, which is not modelled; give one value")
        return float(values[0])

    def bounds(self) -> tuple[Quantity, Quantity]:
        """The least and the most MW of a generator or a link, which are the same where it has a `p_set`."""
        is_set = ~np.isnan(self["p_set"])
        low, high = (_share_of(self["p_nom"], self[share]) for share in ("p_min_pu", "p_max_pu"))
        return np.where(is_set, self["p_set"], low), np.where(is_set, self["p_set"], high)


def _share_of(size: float, share: Quantity) -> Quantity:
    """No share of an endless size is nothing."""
    return np.where(share == 0, 0.0, size) * share


def _all_equal(values: Any, wanted: float) -> bool:
    if math.isnan(wanted):
        return bool(np.isnan(values).all())
    return bool(np.all(values == wanted))


class Components:
    def __init__(self, network: Any, translation: Translation) -> None:
        """All of the network's snapshots are planned."""
        self._network = network
        self._translation = translation

    def of(self, table: str) -> Iterator[Component]:
        """Those that are active."""
        tables = self._network.components[table]
        for name, attributes in tables.static.to_dict("index").items():
            if not attributes.get("active", True):
                continue
            for attribute, series in tables.dynamic.items():
                if name in series and attribute in attributes:
                    attributes[attribute] = series[name].to_numpy(dtype=float)
            yield Component(table, str(name), attributes, self._translation)

    def refuse_the_unmodelled(self) -> None:
        for table, rules in _UNMODELLED.items():
            components = list(self.of(table))
            for attribute, (usual, fix) in rules.items():
                names = [
                    each.name for each in components if not _all_equal(each.attributes.get(attribute, usual), usual)
                ]
                if names:
                    self._translation.refuse(f"{attribute} is not modelled ({table} {listed(names)}); {fix}")
        for table in ("global_constraints", "processes"):
            if len(getattr(self._network, table, ())) and (names := [each.name for each in self.of(table)]):
                self._translation.refuse(f"{table} are not modelled ({listed(names)}); remove them")
        for table in (
            "generators",
            "loads",
            "storage_units",
            "stores",
            "shunt_impedances",
            "lines",
            "transformers",
            "links",
        ):
            for component in self.of(table):
                self._check_buses(component)

    def _check_buses(self, component: Component) -> None:
        for attribute, bus in component.attributes.items():
            if attribute in ("bus", "bus0", "bus1"):
                if bus not in self._network.buses.index:
                    self._translation.refuse(f"{component} is at bus {quoted(str(bus))}, which does not exist")
            elif attribute.startswith("bus") and attribute[3:].isdigit() and isinstance(bus, str) and bus:
                self._translation.refuse(f"{component} has a {attribute}, and a link here has two ends; remove it")
