"""The nodes that renew a running fleet's forecasts, as plain values for a worker's assignment, and made from those."""

import dataclasses
from collections.abc import Collection
from typing import Any

import msgspec

from ...broker.topics import escape
from ...nodes.bus.data import BusData
from ...nodes.framework.host import Guest
from ..model.topology import Topology


class _Tables(msgspec.Struct, frozen=True):
    """What a bus on its own needs, to read its tables again."""

    source: str
    options: dict[str, Any]  # of `load`
    files: tuple[str, ...]
    digest: str
    data: BusData


def feed_nodes(topology: Topology, buses: Collection[str]) -> list[Any]:
    """One node for all these buses' feeds, since a provider's limits count them together. None if they have none."""
    if not any(origin.feed for bus in buses for origin in topology.origins.get(bus, {}).values()):
        return []
    from ...nodes.feeds.node import FeedsSpec
    from ..files.fetching import fed_series

    assert topology.horizon
    series = fed_series(topology, buses)
    return [{"role": "feeds", "bus": series[0].bus, "spec": msgspec.to_builtins(FeedsSpec(topology.horizon, series))}]


def table_nodes(topology: Topology, bus: str, source: str, options: dict[str, Any]) -> list[Any]:
    """A node that watches the tables of a bus which runs alone. `load` gave the topology from the other two."""
    if not (topology.horizon and topology.horizon.dated and topology.forecast_files):
        return []
    from .rereading import digest_of

    files = topology.forecast_files
    tables = _Tables(source, options, files, digest_of(files), topology.buses[bus])
    return [{"role": "tables", "bus": bus, "spec": msgspec.to_builtins(tables)}]


def forecast_guest(given: Any) -> Guest:
    name = f"{given['role']}-{given['bus']}"
    if given["role"] == "feeds":
        from ...nodes.feeds.node import Feeds, FeedsSpec

        return Guest(name, Feeds(msgspec.convert(given["spec"], FeedsSpec)))
    from .rereading import Rereader

    tables = msgspec.convert(given["spec"], _Tables)
    bus = tables.data.id

    def read() -> Topology:
        from ..files import load

        whole = load(tables.source, **tables.options)
        return dataclasses.replace(whole, buses={name: data for name, data in whole.buses.items() if name == bus})

    alone = Topology("", {bus: tables.data}, forecast_files=tables.files)
    return Guest(name, Rereader(alone, read, [bus], digest=tables.digest))


def rights(topology: Topology, bus: str) -> tuple[list[str], list[str]]:
    """The topics that a bus's login must also publish on and listen to, for the node of its feeds."""
    if not any(origin.feed for origin in topology.origins.get(bus, {}).values()):
        return [], []
    root = escape(topology.name)
    both = [f"{root}/node/{escape(f'feeds-{bus}')}/#", f"{root}/process/{escape(f'node-feeds-{bus}')}/+"]
    return [*both, f"{root}/bus/{escape(bus)}/set/#"], [*both, f"{root}/bus/{escape(bus)}/reply"]
