"""What makes, takes and stores power in a pandapower network.

As in its optimal power flow, an ext_grid is always dispatched, a gen unless `controllable` is false, and an sgen, a
load or a storage only if that is true. What is not dispatched keeps to its `p_mw`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .....nodes.dispatch.model.generator import LIMIT
from ..translation import Keys, Quantity, Translation
from .costs import Costs
from .profiles import Profiles


@dataclass
class _Element:
    """One row of a table, less its empty cells, and with a time series in place of any value that has one."""

    table: str
    index: int
    bus: str
    cells: Keys
    has_profile: bool  # of its power

    def __str__(self) -> str:
        return f"{self.table} {self.index}"

    def get(self, column: str, default: Any = None) -> Any:
        return self.cells.get(column, default)

    def scaled(self, column: str) -> Quantity:
        return self.get(column, 0.0) * self.get("scaling", 1.0)

    def limits(self) -> tuple[Quantity, Quantity]:
        """On its power. pandapower's own stand-in for no limit counts as none."""
        low, high = self.get("min_p_mw", -math.inf), self.get("max_p_mw", math.inf)
        return np.where(low <= -LIMIT, -math.inf, low), np.where(high >= LIMIT, math.inf, high)

    def reactive_limits(self) -> Keys:
        """On the Mvar that it gives, where a load's and a storage's own are on what they take."""
        low, high = self.get("min_q_mvar", -math.inf), self.get("max_q_mvar", math.inf)
        if self.table in ("load", "storage"):
            low, high = -high, -low
        return {
            "reactive_min": -math.inf if low <= -LIMIT else low,
            "reactive_max": math.inf if high >= LIMIT else high,
        }


class Assets:
    def __init__(self, net: Any, translation: Translation, ids: dict[int, str], profiles: Profiles) -> None:
        """`ids` has the id of each bus that is kept."""
        self._net = net
        self._translation = translation
        self._ids = ids
        self._profiles = profiles
        self._costs = Costs(net, translation)

    def add_all(self) -> None:
        for table, add in {
            "ext_grid": self._add_ext_grid,
            "gen": self._add_gen,
            "sgen": self._add_sgen,
            "load": self._add_load,
            "storage": self._add_storage,
            "motor": self._add_motor,
            "ward": self._add_ward,
            "xward": self._add_ward,
            "asymmetric_load": self._add_asymmetric,
            "asymmetric_sgen": self._add_asymmetric,
        }.items():
            for element in self._elements(table):
                add(element)
        for element in self._elements("dcline", "from_bus"):
            self._add_dcline(element)
        self._costs.note_unused()

    def _elements(self, table: str, bus_column: str = "bus") -> Iterator[_Element]:
        """Those in service."""
        frame = self._net[table]
        for index, row, filled in zip(frame.index, frame.to_dict("records"), frame.notna().to_numpy(), strict=True):
            if row[bus_column] not in self._net.bus.index:
                self._translation.refuse(f"{table} {index} is at bus {row[bus_column]}, which does not exist")
            if not row["in_service"] or row[bus_column] not in self._ids:
                continue
            cells = {column: row[column] for column in frame.columns[filled]}
            series = {
                column: self._profiles[key] for column in row if (key := (table, index, column)) in self._profiles
            }
            if "p_mw" in row and "p_mw" not in cells | series:
                self._translation.refuse(f"{table} {index} has no p_mw; give a number")
            yield _Element(table, index, self._ids[row[bus_column]], cells | series, "p_mw" in series)

    def _dispatch(self, element: _Element, low: Quantity, high: Quantity) -> None:
        cost = self._costs.take(element.table, element.index)
        if cost.get("quadratic", 0.0) < 0 and np.any(low < high):
            self._translation.refuse(f"the cost of {element} is concave as pandapower takes it; turn the sign of cp2")
        self._translation.add_generator(element.bus, low, high, cost, **element.reactive_limits())

    def _dispatch_source(self, element: _Element) -> None:
        """A source with a profile can give no more than that."""
        low, high = element.limits()
        if element.has_profile:
            high = np.minimum(high, element.scaled("p_mw"))
            low = np.minimum(element.get("min_p_mw", 0.0), high)
            self._translation.note(f"a controllable {element.table}'s profile is the most that it can give")
        self._dispatch(element, low, high)

    def _add_ext_grid(self, element: _Element) -> None:
        self._translation.hold_voltage(element.bus, element.get("vm_pu", 1.0), reference=True)
        if element.get("controllable"):
            self._translation.free_voltage(element.bus)
        self._dispatch(element, *element.limits())

    def _add_gen(self, element: _Element) -> None:
        self._translation.hold_voltage(element.bus, element.get("vm_pu", 1.0), reference=element.get("slack", False))
        if element.get("controllable", True):
            if element.get("slack"):
                self._translation.free_voltage(element.bus)
            self._dispatch_source(element)
            return
        self._translation.fix_voltage(element.bus, element.get("vm_pu", 1.0))
        if np.any(element.get("scaling", 1.0) != 1):
            self._translation.note("a gen's scaling does not count, as in pandapower's optimal power flow")
        self._dispatch(element, element.get("p_mw", 0.0), element.get("p_mw", 0.0))

    def _add_sgen(self, element: _Element) -> None:
        if element.get("controllable"):
            self._dispatch_source(element)
            return
        power = np.clip(element.get("p_mw", 0.0), *element.limits()) * element.get("scaling", 1.0)
        self._translation.add_generator(element.bus, power, power, {})
        self._translation.add_reactive_demand(element.bus, -element.scaled("q_mvar"))

    def _add_load(self, element: _Element) -> None:
        if any(value for column, value in element.cells.items() if column.startswith("const_")):
            self._translation.note("loads take the same power at any voltage, as in pandapower's optimal power flow")
        if not element.get("controllable"):
            self._translation.add_demand(element.bus, element.scaled("p_mw"), element.scaled("q_mvar"))
            return
        low, high = element.limits()
        if element.has_profile:
            high = np.minimum(high, element.scaled("p_mw"))
            low = np.minimum(element.get("min_p_mw", 0.0), high)
            self._translation.note("a controllable load's profile is the most that it can take")
        self._dispatch(element, -high, -low)

    def _add_storage(self, element: _Element) -> None:
        if self._translation.horizon is None:
            self._translation.note("with no time series, a storage's energy does not count, as in pandapower")
            self._add_load(element)
        elif element.get("controllable", True):
            self._add_battery(element)
        else:
            self._add_load(element)

    def _add_battery(self, element: _Element) -> None:
        translation = self._translation
        if element.get("controllable"):
            low, high = element.limits()
        else:  # SimBench's limits let a storage only discharge
            low, high = -element.get("sn_mva", math.inf), element.get("sn_mva", math.inf)
            translation.note(
                "a storage is a battery to plan, of sn_mva both ways; to have it keep to its p_mw or profile, "
                "set its controllable to False"
            )
        energy = element.get("max_e_mwh", math.inf)
        if np.ndim(low) or np.ndim(high) or not (-math.inf < low <= 0 <= high < math.inf and energy < math.inf):
            translation.refuse(
                f"{element} needs a max_e_mwh and steady limits on its power to be planned: sn_mva or, if it is "
                "controllable, a min_p_mw of 0 or less and a max_p_mw of 0 or more"
            )
            return
        if not high:
            translation.note("a controllable storage whose max_p_mw is 0 cannot charge")
        if element.get("self-discharge_percent_per_day"):
            translation.note("a storage's self-discharge is left out")
        efficiency = element.get("efficiency_percent", 1.0)
        if efficiency > 1:  # SimBench gives a share under that heading
            efficiency /= 100
        if efficiency < 1:
            translation.note("a storage's efficiency_percent counts once as it charges, and again as it discharges")
        least = element.get("min_e_mwh", 0.0)
        translation.add_battery(
            element.bus,
            power=float(-low),
            charge_power=float(high),
            energy=energy,
            min_energy=least,
            initial=max(energy * element.get("soc_percent", 50.0) / 100, least),
            charge_efficiency=efficiency,
            discharge_efficiency=efficiency,
        )

    def _add_motor(self, element: _Element) -> None:
        shaft = element.scaled("pn_mech_mw") * element.get("loading_percent", 100.0)
        power = shaft / element.get("efficiency_percent", 100.0)
        self._translation.add_demand(element.bus, power, power * math.tan(math.acos(element.get("cos_phi", 1.0))))

    def _add_ward(self, element: _Element) -> None:
        """Its constant power. Its impedances are among the grid's shunts and branches."""
        self._translation.add_demand(element.bus, element.get("ps_mw", 0.0), element.get("qs_mvar", 0.0))

    def _add_asymmetric(self, element: _Element) -> None:
        sign = 1 if element.table == "asymmetric_load" else -1
        power = sum(element.scaled(f"p_{phase}_mw") for phase in "abc")
        reactive = sum(element.scaled(f"q_{phase}_mvar") for phase in "abc")
        self._translation.add_demand(element.bus, sign * power, sign * reactive)
        self._translation.note(
            f"an {element.table} counts as the sum of its phases, as in pandapower's runpp; its rundcopp leaves it out"
        )

    def _add_dcline(self, element: _Element) -> None:
        if element.get("to_bus") not in self._ids:
            return
        if element.get("loss_percent") or self._costs.has("dcline", element.index):
            self._translation.refuse(f"{element} has a loss_percent or a cost, which a link cannot; set it to 0")
        most = element.get("max_p_mw", math.inf)
        start, end = element.bus, self._ids[element.get("to_bus")]
        if element.get("p_mw", 0.0) <= 0:  # its setpoint's sign is its direction
            start, end = end, start
        if element.get("loss_mw"):
            self._translation.refuse(f"{element} has a loss_mw, which a link cannot; make it a load, and set it to 0")
        self._translation.add_link(str(element), start, end, 0.0, most)
