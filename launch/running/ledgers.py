"""The ledgers that go with a topology's buses. A fleet with no dated horizon has none."""

import math
from collections.abc import Collection, Iterator
from typing import Any

import msgspec

from ...broker.topics import escape
from ...nodes.dispatch.model.horizon import Horizon
from ...nodes.dispatch.model.spans import Spans
from ...nodes.feeds.learned import LOOK_BACK
from ...nodes.ledger.spec import Learned, LedgerSpec
from ..model.topology import Topology


def ledger_nodes(topology: Topology, buses: Collection[str], *, emulate: bool) -> list[Any]:
    """For those of these buses that have a meter at their connection or learn a series, as a worker takes them."""
    horizon = topology.horizon
    assert horizon
    sites = topology.wiring.sites if topology.wiring and topology.telemetry == "full" else {}
    specs: list[LedgerSpec] = []
    for name in topology.buses:
        learned = tuple(_learned(topology, name, horizon)) if name in buses else ()
        if learned or (name in sites and name in buses):
            specs.append(LedgerSpec(name, horizon, name in sites, sites.get(name, ()), learned, emulate))
    return [{"role": "ledger", "spec": msgspec.to_builtins(spec)} for spec in specs]


def rights(topology: Topology, name: str) -> tuple[list[str], list[str]]:
    """The topics that a bus's login must also publish on and listen to, if it has a ledger."""
    sites = topology.wiring.sites if topology.wiring else {}
    learns = any(origin.learned for origin in topology.origins.get(name, {}).values())
    if not learns and name not in sites:
        return [], []
    root = escape(topology.name)
    bus = f"{root}/bus/{escape(name)}"
    node = escape(f"ledger-{name}")
    both = [f"{root}/node/{node}/#", f"{root}/process/{escape(f'node-ledger-{name}')}/+", f"{bus}/ledger"]
    written = [*both, f"{bus}/get"]
    if learns:
        written.append(f"{bus}/set/#")
    read = [*both, f"{bus}/reply", f"{bus}/state"]
    for each in name, *sites.get(name, ()):
        read += [f"{root}/bus/{escape(each)}/{level}" for level in ("status", "devices")]
    return written, read


def _learned(topology: Topology, name: str, horizon: Horizon) -> Iterator[Learned]:
    origins = topology.origins.get(name, {})
    for place in None, *range(len(topology.buses[name].own_generators)):
        origin = origins.get(Learned(place).setting)
        if origin and origin.learned:
            yield Learned(place, _seed(origin.history, horizon))


def _seed(history: Spans | None, horizon: Horizon) -> tuple[tuple[float, float], ...]:
    """The last intervals of a table that lie before the start."""
    if not history:
        return ()
    end = min(horizon.interval, math.ceil((history.end - horizon.begins(0)) / horizon.step))
    intervals = range(end - math.ceil(LOOK_BACK / horizon.step), end)
    means = history.means(horizon.begins(intervals.start), horizon.step, len(intervals))
    return tuple((horizon.begins(t), mean) for t, mean in zip(intervals, means, strict=True) if mean is not None)
