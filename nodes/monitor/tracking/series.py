"""A run as numpy arrays, sampled at each of the tracker's ticks."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...dispatch.model.lines import LOSSY
from ...framework.optional import library
from ...framework.text import natural
from .report import Report
from .tracker import Tracker

Array = NDArray[np.float64]

_MAX_STATES = 256  # names, over a whole run


class Sample(NamedTuple):
    """Rows follow the order of `Tracker.buses`. NaN is a value that is not known."""

    time: float
    prices: Array
    outputs: Array
    totals: Array  # cost, optimal cost, mismatch
    lines: Array  # a row each of flows, limits and losses, in the order of `Tracker.lines`
    setpoints: Array  # each bus's output, and empty where the fleet agrees on none
    setpoint_mismatch: float | None
    demand: float  # the fleet's size in MW, which a mismatch is measured against
    observed: Sequence[Mapping[str, float | None] | None] = ()  # by each bus's law, if any law observes
    voltages: Array = np.zeros(0)  # empty unless the network is `ac`


def _lines(tracker: Tracker) -> Array:
    table = np.full((3, len(tracker.lines)), np.nan)
    if loading := tracker.loading:
        columns = [tracker.lines[line.order][0] for line in loading.lines]
        table[:2, columns] = loading.flows, loading.limits
        if tracker.network in LOSSY:
            table[2, columns] = loading.losses
    return table


def _setpoints(tracker: Tracker) -> Array:
    if not tracker.terms:
        return np.zeros(0)
    followed = tracker.setpoints.followed()
    return np.array([followed[name].output if name in followed else None for name in tracker.buses], dtype=float)


def _voltages(tracker: Tracker) -> Array:
    if tracker.network != "ac":
        return np.zeros(0)
    known = {
        bus.id: bus.state.ac for island in tracker.islands if island.verdict != "infeasible" for bus in island.buses
    }
    return np.array([state.voltage if (state := known.get(name)) else None for name in tracker.buses], dtype=float)


def sample(tracker: Tracker, *, lines: bool = True) -> Sample:
    buses = tracker.buses.values()
    gone = [None if bus.status.demand is None or bus.presence == "unseen" else 0.0 for bus in buses]
    observed = [bus.state.observed if bus.live else None for bus in buses]
    return Sample(
        tracker.time,
        np.array([bus.state.price if bus.live else None for bus in buses], dtype=float),
        np.array([b.state.output if b.live else x for b, x in zip(buses, gone, strict=True)], dtype=float),
        np.array([tracker.cost, tracker.optimal_cost, tracker.mismatch], dtype=float),
        _lines(tracker) if lines else np.zeros((3, 0)),
        _setpoints(tracker) if lines else np.zeros(0),
        tracker.setpoints.mismatch if tracker.terms else None,
        tracker.demand,
        observed if any(observed) else (),
        _voltages(tracker) if lines else np.zeros(0),
    )


def stack(rows: Sequence[Array], width: int) -> Array:
    """Rows as a table. A row from before some buses joined is padded with NaN."""
    table = np.full((len(rows), width), np.nan)
    for index, row in enumerate(rows):
        table[index, : len(row)] = row
    return table


def _states(samples: Sequence[Sample], width: int) -> dict[str, Array]:
    tables: dict[str, Array] = {}
    for row, each in enumerate(samples):
        for column, observed in enumerate(each.observed):
            for name, value in (observed or {}).items():
                if name not in tables and len(tables) < _MAX_STATES:
                    tables[name] = np.full((len(samples), width), np.nan)
                if name in tables:
                    tables[name][row, column] = value
    return tables


@dataclass(frozen=True)
class Run:
    """`prices` and `outputs` have a row for each of `time` and a column for each of `buses`.

    `flows` has a column for each of `lines`, which are pairs of buses, and `limits` likewise, as has `losses`
    under `dc-losses` and `ac`. Under `ac`, `voltages` is shaped like `prices`. Under agreement, `setpoints` is shaped
    like `outputs` and `setpoint_mismatch` like `mismatch`. What does not apply is empty. `states` has a table like
    `prices` for each name that a law's `observe` gave.
    """

    report: Report
    buses: list[str]
    time: Array
    prices: Array
    outputs: Array
    cost: Array
    optimal_cost: Array
    mismatch: Array
    lines: list[tuple[str, str]] = field(default_factory=list[tuple[str, str]])
    flows: Array = field(default_factory=lambda: np.zeros((0, 0)))
    limits: Array = field(default_factory=lambda: np.zeros((0, 0)))
    setpoints: Array = field(default_factory=lambda: np.zeros((0, 0)))
    setpoint_mismatch: Array = field(default_factory=lambda: np.zeros(0))
    losses: Array = field(default_factory=lambda: np.zeros((0, 0)))
    demand: Array = field(default_factory=lambda: np.zeros(0))
    states: dict[str, Array] = field(default_factory=dict[str, Array])
    voltages: Array = field(default_factory=lambda: np.zeros((0, 0)))

    @property
    def gap(self) -> Array:
        """How far the cost is from the optimal cost, on either side, as a share of that."""
        return _share(self.cost - self.optimal_cost, self.optimal_cost)

    @property
    def imbalance(self) -> Array:
        """The size of the mismatch, as a share of the demand."""
        return _share(self.mismatch, self.demand)

    def to_frame(self) -> Any:
        """A pandas table, with a row for each sample and bus. The fleet's own figures repeat in each bus's row."""
        pandas = library("pandas", "to_frame")
        count = len(self.buses)
        columns: dict[str, Any] = {"time": np.repeat(self.time, count), "bus": self.buses * len(self.time)}
        columns |= {"price": self.prices.ravel(), "output": self.outputs.ravel()}
        if self.setpoints.size:
            columns["setpoint"] = self.setpoints.ravel()
        for name in ("cost", "optimal_cost", "gap", "mismatch"):
            columns[name] = np.repeat(getattr(self, name), count)
        for name, table in self.states.items():
            columns[f"observed_{name}" if name in columns else name] = table.ravel()
        return pandas.DataFrame(columns)

    @classmethod
    def collect(cls, tracker: Tracker, samples: Sequence[Sample], report: Report) -> "Run":
        names = list(tracker.buses)
        samples = list(itertools.dropwhile(lambda early: np.isnan(early.prices).all(), samples))
        order = sorted((n for n, name in enumerate(names) if name in report["buses"]), key=lambda n: natural(names[n]))
        cost, optimal_cost, mismatch = stack([s.totals for s in samples], 3).T
        lines = [tracker.lines[key] for key in sorted(tracker.lines)]
        columns = [n for n, _ in lines]
        flows, limits, losses = (stack([s.lines[row] for s in samples], len(lines))[:, columns] for row in range(3))
        voltages = np.zeros((0, 0))
        if tracker.network == "ac":
            voltages = stack([s.voltages for s in samples], len(names))[:, order]
        return cls(
            report=report,
            buses=[names[n] for n in order],
            time=np.array([s.time for s in samples]),
            prices=stack([s.prices for s in samples], len(names))[:, order],
            outputs=stack([s.outputs for s in samples], len(names))[:, order],
            cost=cost,
            optimal_cost=optimal_cost,
            mismatch=mismatch,
            lines=[(line.start, line.end) for _, line in lines],
            flows=flows,
            limits=limits,
            setpoints=stack([s.setpoints for s in samples], len(names))[:, order]
            if tracker.terms
            else np.zeros((0, 0)),
            setpoint_mismatch=np.array([s.setpoint_mismatch for s in samples if tracker.terms], dtype=float),
            losses=losses if tracker.network in LOSSY else np.zeros((0, 0)),
            voltages=voltages,
            demand=np.array([s.demand for s in samples]),
            states={name: table[:, order] for name, table in _states(samples, len(names)).items()},
        )


def _share(part: Array, whole: Array) -> Array:
    """NaN where the whole is zero or not known."""
    return np.abs(part) / np.where(whole == 0, np.nan, np.abs(whole))
