"""The flows that a set of outputs causes, and how they stand against the lines' limits."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from .lines import LOSSY, BusPair, Line, Network, groups_of, shares
from .units import megavoltamperes, megawatts

Array = NDArray[np.floating[Any]]

OVERLOAD = 1e-3  # a line counts as overloaded this far over its limit, and as full this far under
_DENSE = 400  # buses up to which numpy's inverse is quicker than loading scipy's


def _potentials(count: int, first: Any, second: Any, weights: Array) -> Callable[[Array], Array]:
    """Solves a weighted Laplacian, with the first member of each connected group at zero."""
    groups = np.array(groups_of(count, zip(first.tolist(), second.tolist(), strict=True)), dtype=int)
    pinned = np.flatnonzero(groups == np.arange(count))
    rows, columns = np.r_[first, second, first, second], np.r_[first, second, second, first]
    free = (groups[rows] != rows) & (groups[columns] != columns)
    rows, columns = np.r_[rows[free], pinned], np.r_[columns[free], pinned]
    values = np.r_[np.r_[weights, weights, -weights, -weights][free], np.ones(len(pinned))]
    mask = groups != np.arange(count)
    try:
        if count <= _DENSE:
            matrix = np.zeros((count, count))
            np.add.at(matrix, (rows, columns), values)
            inverse = np.linalg.inv(matrix)
            return lambda sources: inverse @ (sources * mask)
        from scipy.sparse import csc_matrix, linalg

        factors = cast(Any, linalg).splu(cast(Any, csc_matrix)((values, (rows, columns)), shape=(count, count)))
        return lambda sources: factors.solve(sources * mask)
    except (np.linalg.LinAlgError, RuntimeError):  # negative reactances that cancel round a loop
        return lambda sources: np.full(count, np.nan)


class Loading:
    """Lines in the input's order, with their flows in MW from `start` to `end`. NaN is a flow that is not known."""

    def __init__(
        self,
        lines: Sequence[Line],
        flows: Array,
        limits: Array,
        floor: float = 0.0,
        *,
        loads: Array | None = None,
        losses: Array | None = None,
    ) -> None:
        """An excess below `floor` MW is rounding, even on a limit of zero.

        Under `network: ac` the flows do not tell the `loads` in MVA or the `losses` in MW, so those are given too.
        """
        self.lines = lines
        self.flows = flows
        self.limits = limits
        self.is_ac = loads is not None
        self.loads: Array = np.abs(flows) if loads is None else loads  # what the limits are held against
        self._losses = losses
        self._floor = floor
        rated = np.isfinite(limits)
        sizes = np.where(rated, np.maximum(limits, floor / OVERLOAD + 1e-100), 1.0)
        # As a share of the limit, and −1 where there is none.
        self.excess: Array = np.where(rated, self.loads - limits, -1.0) / sizes

    @classmethod
    def joined(cls, parts: Sequence["Loading"]) -> "Loading":
        """Several islands' lines as one list, in the input's order."""
        if len(parts) == 1:
            return parts[0]
        lines = [line for part in parts for line in part.lines]
        order = sorted(range(len(lines)), key=lambda n: lines[n].order)

        def in_order(arrays: Iterable[Array]) -> Array:
            return np.concatenate([np.zeros(0), *arrays])[order]

        is_ac = any(part.is_ac for part in parts)
        return cls(
            [lines[n] for n in order],
            in_order(part.flows for part in parts),
            in_order(part.limits for part in parts),
            max((part._floor for part in parts), default=0.0),
            loads=in_order(part.loads for part in parts) if is_ac else None,
            losses=in_order(part.losses for part in parts) if is_ac else None,
        )

    def unknown(self) -> "Loading":
        """The same lines with no flows. An infeasible island has no dispatch, so there are none to report."""
        nothing = np.full(len(self.lines), np.nan)
        return Loading(self.lines, nothing, self.limits, self._floor, loads=nothing if self.is_ac else None)

    @property
    def losses(self) -> Array:
        """The MW that each line loses at its flow."""
        if self._losses is not None:
            return self._losses
        return np.array([line.loss_factor for line in self.lines], dtype=float) * self.flows**2

    @property
    def overloads(self) -> int:
        return int((self.excess > OVERLOAD).sum())

    @property
    def full(self) -> int:
        """How many lines are at or past their limits."""
        return int((self.excess >= -OVERLOAD).sum())

    def ranked(self) -> list[int]:
        """The most loaded first."""
        return np.lexsort((-self.loads, -self.excess.round(3))).tolist()

    def row(self, n: int) -> dict[str, Any]:
        line, flow = self.lines[n], float(self.flows[n])
        row = {"from": line.start, "to": line.end, "flow": None if math.isnan(flow) else flow, "limit": line.limit}
        if self.is_ac:
            row["mva"] = None if math.isnan(flow) else float(self.loads[n])
        return row

    def in_words(self, load: float) -> str:
        """A load or a limit, with its unit."""
        return megavoltamperes(load) if self.is_ac else megawatts(load)

    def summary(self) -> dict[str, Any]:
        """The report's fields on overloads."""
        known = not np.isnan(self.flows).any()
        worst = self.row(int(np.nanargmax(self.excess))) if self.overloads else None
        return {"overloads": self.overloads if known else None, "worst_overload": worst}

    def report(self, network: Network) -> dict[str, Any]:
        """The report's fields on lines."""
        rows = [self.row(n) for n in range(len(self.lines))]
        fields: dict[str, Any] = {"network": network, "lines": rows, **self.summary()}
        if network in LOSSY:
            losses: list[float] = self.losses.tolist()
            for row, loss in zip(rows, losses, strict=True):
                row["loss"] = None if math.isnan(loss) else loss
            fields["line_losses"] = None if math.isnan(sum(losses)) else math.fsum(losses)
        return fields

    def complaint(self) -> str:
        """What is overloaded, or nothing."""
        if not (count := self.overloads):
            return ""
        n = int(np.nanargmax(self.excess))
        worst = f"{self.lines[n]} with {self.in_words(self.loads[n])} on a limit of {self.in_words(self.limits[n])}"
        return f"overloads line {worst}" if count == 1 else f"overloads {count} lines, the worst {worst}"


class PowerFlow:
    """One island's DC power flow. Any imbalance is spread evenly over its buses."""

    def __init__(self, buses: Sequence[str], edges: Mapping[BusPair, Sequence[Line]]) -> None:
        index = {name: n for n, name in enumerate(buses)}
        self.buses = buses
        self.edges = edges
        self._count = len(buses)
        self.links = [pair for pair, lines in edges.items() if not any(line.susceptance for line in lines)]
        link_index = {pair: n for n, pair in enumerate(self.links)}
        placed = sorted(
            (
                (line, link_index.get(pair, -1), share if line.start == pair[0] else -share)
                for pair, lines in edges.items()
                for line, share in zip(lines, shares(lines), strict=True)
            ),
            key=lambda entry: entry[0].order,
        )
        self.lines = lines = [entry[0] for entry in placed]
        self._link, self._share = np.array([e[1] for e in placed], dtype=int), np.array([e[2] for e in placed])
        self._limits = np.array([math.inf if line.limit is None else line.limit for line in lines], dtype=float)
        ends = np.array([(index[line.start], index[line.end]) for line in lines], dtype=int).reshape(-1, 2)
        self._start, self._end = ends.T
        self._b = np.array([line.susceptance for line in lines], dtype=float)
        self._shift = np.radians([line.shift for line in lines])
        wired = self._b != 0
        self._angles = _potentials(len(buses), self._start[wired], self._end[wired], self._b[wired])
        self._shifted = self._exports(self._start, self._end, self._b * self._shift)
        if self.links:  # they join zones, within each of which angles decide
            self._from, self._to = np.array([(index[a], index[b]) for a, b in self.links], dtype=int).T
            self._zone = np.array(groups_of(len(buses), ends[wired].tolist()), dtype=int)
            zones = self._zone[self._from], self._zone[self._to]
            self._pressures = _potentials(len(buses), *zones, np.ones(len(self.links)))

    def _exports(self, first: Any, second: Any, flows: Array) -> Array:
        """Each bus's total export, where `flows` run from the buses `first` to the buses `second`."""
        return np.bincount(first, flows, self._count) - np.bincount(second, flows, self._count) + 0.0

    def loading(self, injections: Sequence[float], chosen: Mapping[BusPair, float] | None = None) -> Loading:
        """The flows that these MW into each bus cause. `chosen` are the links' flows, where somebody chose them."""
        power = np.array(injections, dtype=float)
        rounding = 1e-7 * float(np.abs(np.nan_to_num(power)).sum()) + 1e-9
        power -= power.mean()
        return Loading(self.lines, self._flows(power, chosen or {}), self._limits, rounding)

    @property
    def has_choice(self) -> bool:
        """Whether links close a loop, so that the injections alone do not settle the flows."""
        return bool(self.links) and len(self.links) >= len(set(self._zone.tolist()))

    def _flows(self, power: Array, chosen: Mapping[BusPair, float]) -> Array:
        """Each line's flow. Links first carry what their zones lack, and angles then spread the rest."""
        carried = np.array([*(chosen.get(pair, 0.0) for pair in self.links), 0.0])  # the last stands for no link
        if self.links:
            left = power - self._exports(self._from, self._to, carried[:-1])
            pressure = self._pressures(np.bincount(self._zone, left, self._count) + 0.0)
            carried[:-1] += pressure[self._zone[self._from]] - pressure[self._zone[self._to]]
            power = power - self._exports(self._from, self._to, carried[:-1])
        angles = self._angles(power + self._shifted)
        return self._b * (angles[self._start] - angles[self._end] - self._shift) + self._share * carried[self._link]
