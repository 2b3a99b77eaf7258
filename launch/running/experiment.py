"""All that decides a simulated run, checked and tuned, before any node is made."""

import dataclasses
import math
import operator
import statistics
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, cast

from ...broker.virtual import Network
from ...nodes.bus.data import in_range
from ...nodes.dispatch.model.generator import LIMIT
from ...nodes.dispatch.model.units import MEGAWATTS
from ...nodes.framework.text import SECONDS, parse_number
from ..files import load
from ..files.topology.keywords import LawChoice, with_keys
from ..model.topology import Topology, paced
from ..study.tuning import TunedFleet, override, plan
from .scenario import time_limit

Quantity = float | str  # text may have a unit, as in a file
Steps = Iterable[Mapping[str, Any]]

_SHARE = {"%": 0.01}
_MAX_SEED = 1 << 256


class Experiment(NamedTuple):
    given: Topology  # with the run's options, and with its grid as it is, whoever talks
    planned: TunedFleet
    network: Network
    duration: float | None
    open_ended: bool  # it stops at the first verdict after the scenario
    notes: tuple[str, ...]  # on what the options assume, or leave without effect

    @property
    def end(self) -> float:
        return self.duration or time_limit(self.planned.topology)


def set_up(
    topology: Topology | str | Path = "ieee30",
    *,
    law: LawChoice | None = None,
    gain: Quantity | None = None,
    period: Quantity | None = None,
    network: str | None = None,
    communication: object = None,
    duration: Quantity | None = None,
    until_settled: bool = False,
    scenario: bool | Steps = True,
    delay: Quantity | None = None,
    jitter: Quantity | None = None,
    loss: Quantity | None = None,
    seed: int | None = None,
    demand: Quantity | None = None,
    pace: Quantity | None = None,
    agree: bool | None = None,
    start: str | None = None,
    ac: bool = False,
) -> Experiment:
    """The keywords are those of `simulate`. Raises ValueError for any that is unsound."""
    faults = Network(
        delay=quantity("the delay", delay, SECONDS, 0.0) or 0.0,
        jitter=quantity("the jitter", jitter, SECONDS, 0.0) or 0.0,
        loss=quantity("the loss", loss, _SHARE, 0.0, 1.0) or 0.0,
        seed=_seed(seed),
    )
    if gain is not None and isinstance(law, Mapping) and "gain" in law:
        raise ValueError("the gain is given twice, as `gain` and in the law; leave out one of the two")
    demand = quantity("the demand", demand, MEGAWATTS)
    duration = quantity("the duration", duration, SECONDS)
    given = load(topology, network=network, demand=demand, agree=agree, start=start, ac=ac)
    notes_of_the_file = topology.notes if isinstance(topology, Topology) else given.notes
    own_steps = _own_steps(scenario)
    if communication is not None or own_steps:
        given = with_keys(given, communication=communication, scenario=own_steps or None)
    if own_steps and duration is not None:
        given = _with_late_steps_noted(given, duration)
    given = prepare(
        given,
        law,
        quantity("the gain", gain),
        quantity("the period", period, SECONDS),
        bool(scenario if own_steps is None else own_steps),
        duration,
        quantity("the pace", pace, SECONDS),
    )
    if duration is None and not until_settled:
        duration = given.duration
    if not given.buses and (duration is None or until_settled):
        raise ValueError("with no buses there is nothing to settle; give a --duration")
    faults = dataclasses.replace(faults, adjustable=given.has_impaired_edges)
    planned = plan(given, _typical(given, faults, "delay") + _typical(given, faults, "jitter") / 2)
    new_notes = [note for note in planned.topology.notes if note not in notes_of_the_file]
    notes = (*new_notes, *_unused(given, gain=gain, period=period), *_notes(given, faults))
    return Experiment(given, planned, faults, duration, until_settled or duration is None, notes)


def _own_steps(scenario: Any) -> object:
    """None for true or false. Text or a lone mapping is left for the reader to judge."""
    if not isinstance(scenario, Iterable):
        return None
    steps = cast(Iterable[object], scenario)
    return steps if isinstance(scenario, str | Mapping) else list(steps)


def _with_late_steps_noted(topology: Topology, duration: float) -> Topology:
    late = [step.at for step in topology.scenario if step.at >= duration]
    if not late:
        return topology
    note = f"the run ends at {duration:g} s, so the scenario is not played from its step at {min(late):g} s on"
    return dataclasses.replace(topology, notes=(*topology.notes, note))


def prepare(
    source: Topology | str | Path,
    law: LawChoice | None,
    gain: float | None,
    period: float | None,
    scenario: bool,
    duration: float | None,
    pace: float | None = None,
) -> Topology:
    """A topology with a run's options applied. A step at the run's very end is not played."""
    topology = override(load(source, feeds=False), law, gain, period)
    if pace is not None:
        topology = paced(topology, in_range("the pace", pace, 1e-3))
    end = math.inf if duration is None else in_range("the duration", duration, 1e-6)
    steps = tuple(step for step in topology.scenario if scenario and step.at < end)
    return dataclasses.replace(topology, scenario=steps, duration=topology.duration if scenario else None)


def quantity(
    what: str, value: Any, units: Mapping[str, float] | None = None, low: float = -LIMIT, high: float = LIMIT
) -> float | None:
    """From any kind of number, or from text with a unit."""
    if value is None:
        return None
    try:
        number = parse_number(value, units) if isinstance(value, str) else float(value)
    except TypeError:
        raise ValueError(f"{what} must be a number, not {type(value).__name__}") from None
    except (ValueError, OverflowError) as error:
        raise ValueError(f"{what}: {error}") from None
    return in_range(what, number, low, high)


def _seed(value: Any) -> int:
    if value is None:
        return 0
    try:
        is_whole = isinstance(value, str) or (isinstance(value, float) and value.is_integer())
        seed = int(value) if is_whole else operator.index(cast(int, value))
    except (TypeError, ValueError):
        raise ValueError(f"the seed must be a whole number, not {value!r}") from None
    if abs(seed) >= _MAX_SEED:
        raise ValueError("the seed must have at most 256 bits")
    return seed


def _typical(topology: Topology, network: Network, fault: str) -> float:
    """The edges' mean, at the time when that is highest. A law tuned for the one slowest edge would creep."""
    common: float = getattr(network, fault)
    edges = [frozenset(edge) for edge in topology.edges]
    if not (network.adjustable and edges):
        return common
    own = {frozenset(edge): each[fault] for edge, each in topology.impairments.items() if fault in each}
    means = [statistics.fmean(own.get(edge, common) for edge in edges)]
    for step in topology.scenario:
        if step.kind != "edge" or step.setting != fault:
            continue
        if step.target:
            own[frozenset((step.target, step.other))] = step.value
        else:
            own = {}
            common = step.value
        means.append(statistics.fmean(own.get(edge, common) for edge in edges))
    return max(means)


def _unused(topology: Topology, *, gain: object, period: object) -> list[str]:
    """A note for each of these options that was given, where every bus has a value of its own."""
    buses = topology.buses.values()
    with_own_gain = {name for name, law in topology.laws.items() if "gain" in law.parameters}
    kind = topology.law.kind
    unused: list[str] = []
    if gain is not None and all(bus.gain or bus.id in with_own_gain for bus in buses):
        unused.append("gain")
    if period is not None and all(bus.period for bus in buses) and not (kind and kind.traits.coordinator):
        unused.append("period")
    return [f"every bus has a {name} of its own, so the {name} that you gave has no effect" for name in unused if buses]


def _notes(topology: Topology, network: Network) -> tuple[str, ...]:
    if not (network.delay or network.jitter or network.loss or network.adjustable):
        return ()
    notes: list[str] = []
    law = topology.law
    if law.kind and law.kind.traits.coordinator:
        notes.append(f"delay and loss have no effect on the {law.name} law, whose coordinator hears every bus at once")
    if topology.nodes:
        notes.append("delay and loss act only on the edges between buses, and not on the topics of your own nodes")
    elif not topology.edges:
        notes.append("delay and loss have no effect, since they act on edges and this fleet has none")
    return tuple(notes)
