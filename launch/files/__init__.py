"""Reading grids from the files that people have. No file is ever executed."""

import dataclasses
import os
from collections.abc import Collection
from pathlib import Path

from ...nodes.bus.messages import AgreementTerms
from ...nodes.dispatch.model.lines import NETWORKS
from ...nodes.framework.text import quoted, suggest
from ..model.topology import Topology, shared_out
from .finding import examples, find
from .syntax.faults import Fault, TopologyError
from .topology.caveats import with_caveats


def load(
    source: Topology | str | Path = "ieee30",
    *,
    partial: bool = False,
    network: str | None = None,
    demand: float | None = None,
    agree: bool | None = None,
    start: str | None = None,
    ac: bool = False,
    stand_ins: bool = False,
    feeds: bool | Collection[str] = True,
    state: Path | None = None,
) -> Topology:
    """Read a topology, a MATPOWER case, a table of generators or an example. Raises TopologyError with every fault.

    A `partial` file describes part of a fleet, so its edges may lead to buses that it does not hold.
    `network` replaces the file's, and `demand` is a total in MW for the buses to share. `agree` turns
    agreement on or off, and `start` replaces that of the horizon. With `ac`, the data that only an AC check reads
    must be sound too. With `stand_ins`, a gap in a dated table is filled from another day, as under `start: now`.

    Each feed is asked once, and one that gives nothing and has no fallback raises OSError. `feeds` may name the only
    buses to ask for, or be False. A `state` folder keeps their replies, and since it is a running site's it implies
    `stand_ins`.
    """
    if network is not None and network not in NETWORKS:
        raise ValueError(f"no network {quoted(network)}; {suggest(network, NETWORKS)}")
    if isinstance(source, Topology):
        topology = source
        if demand is not None:
            topology = dataclasses.replace(topology, buses=shared_out(topology.buses, demand))
    else:
        topology = _read(source, partial, demand, start, stand_ins or state is not None)
    if start is not None and (topology.horizon is None or isinstance(source, Topology)):
        raise ValueError("a start is for a file that has a horizon; give it to `load` with that file")
    if agree:
        topology = dataclasses.replace(topology, agreement=topology.agreement or AgreementTerms())
    elif agree is not None:
        topology = dataclasses.replace(topology, agreement=None)
    if network is not None:
        topology = dataclasses.replace(topology, network=network)
    topology = with_caveats(topology, ac=ac)
    if feeds and any(origin.feed for origins in topology.origins.values() for origin in origins.values()):
        from .fetching import with_feeds

        topology = with_feeds(topology, None if feeds is True else feeds, state)
    if topology.network == "ac" or any(bus.ac for bus in topology.buses.values()):
        from ..model.ac_grid import with_ac_data

        return with_ac_data(topology)
    return topology


def _read(source: str | Path, partial: bool, demand: float | None, start: str | None, stand_ins: bool) -> Topology:
    from .formats.tables.source import split_sheet
    from .topology.document import Request, read
    from .topology.starting import Start

    name, sheet = (source, None) if find(source) else split_sheet(str(source))
    if (path := find(name)) is None:
        what = "this is a folder, not a file" if os.path.isdir(source) else "no such file"
        hint = suggest(str(source), examples()) if not Path(source).suffix else "check the name and the folder"
        raise TopologyError([Fault(str(source), None, f"{what}, and no example {quoted(source)}; {hint}")])
    return read(path, Request(partial, demand, sheet, start=Start(start, stand_ins=stand_ins)))
