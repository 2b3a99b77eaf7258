"""The costs of a pandapower network's elements, as its optimal power flow takes them.

It counts a load or a store as a generator of negative power, and turns the sign of every term of its cost.
"""

from typing import Any

from ..translation import Keys, Translation, listed

_CONSUMERS = "load", "storage"
_TERMS = {"constant": "cp0_eur", "linear": "cp1_eur_per_mw", "quadratic": "cp2_eur_per_mw2"}
_REACTIVE_TERMS = ["cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2"]


class Costs:
    def __init__(self, net: Any, translation: Translation) -> None:
        self._translation = translation
        self._given: dict[tuple[str, int], Keys] = {}
        self._none_given = not len(net.poly_cost) and not len(net.pwl_cost)
        if self._none_given:
            translation.note("the network has no costs, so each MWh that is dispatched costs 1, as in pandapower")
        for row in net.poly_cost.to_dict("records"):
            self._add_polynomial(row, with_constant=not len(net.pwl_cost))
        for row in net.pwl_cost.to_dict("records"):
            if row["power_type"] == "p":
                self._add_pieces(row)
        if net.poly_cost[_REACTIVE_TERMS].to_numpy().any() or (net.pwl_cost.power_type == "q").any():
            translation.note("the costs of reactive power are left out")

    def take(self, table: str, index: int) -> Keys:
        """The `cost` of an element that is dispatched, as a generator's."""
        if self._none_given:
            return {"linear": 1.0}
        return self._given.pop((table, index), {})

    def has(self, table: str, index: int) -> bool:
        return any(self._given.get((table, index), {}).values())

    def note_unused(self) -> None:
        if unused := [f"{table} {index}" for (table, index) in self._given if self.has(table, index)]:
            self._translation.note(f"{listed(unused)}: not dispatched as a generator, so its cost does not count")

    def _add(self, row: Keys, cost: Keys) -> None:
        element = row["et"], int(row["element"])
        if element in self._given:
            self._translation.refuse(f"{element[0]} {element[1]} has two costs; remove one")
        self._given[element] = cost

    def _add_polynomial(self, row: Keys, *, with_constant: bool) -> None:
        sign = -1 if row["et"] in _CONSUMERS else 1
        cost = {term: sign * row[column] for term, column in _TERMS.items()}
        if sign < 0 and (cost["constant"] or cost["quadratic"]):
            self._translation.note(f"a {row['et']}'s cp0 and cp2 count with their signs turned, as in pandapower")
        if cost["constant"] and not with_constant:
            self._translation.note("beside piecewise costs, cp0 does not count, as in pandapower")
            del cost["constant"]
        self._add(row, cost)

    def _add_pieces(self, row: Keys) -> None:
        """Each piece is a lower power, an upper power and a price."""
        sign = -1 if row["et"] in _CONSUMERS else 1
        pieces = row["points"]
        if sign < 0 and len(pieces) > 1:
            self._translation.note(f"the pieces of a {row['et']}'s cost are over the power it gives, as in pandapower")
        power, _, price = pieces[0]
        points = [[power, sign * price * power]]
        for lower, upper, price in pieces:
            if lower != points[-1][0]:
                self._translation.refuse(f"the pieces of the cost of {row['et']} {row['element']} do not meet")
            points.append([upper, points[-1][1] + sign * price * (upper - lower)])
        self._add(row, {"points": points})
