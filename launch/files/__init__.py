"""Reading grids from the files that people have. No file is ever executed."""

import dataclasses
import os
from pathlib import Path

from ...nodes.bus.messages import AgreementTerms
from ...nodes.dispatch.model.lines import NETWORKS
from ...nodes.framework.text import quoted, suggest
from ..model.topology import Topology, shared_out
from .finding import examples, find
from .syntax.faults import Fault, TopologyError


def load(
    source: Topology | str | Path = "ieee30",
    *,
    partial: bool = False,
    network: str | None = None,
    demand: float | None = None,
    agree: bool | None = None,
    start: str | None = None,
    ac: bool = False,
) -> Topology:
    """Read a topology, a MATPOWER case, a table of generators or an example. Raises TopologyError with every fault.

    A `partial` file describes part of a fleet, so its edges may lead to buses that it does not hold.
    `network` replaces the file's, and `demand` is a total in MW for the buses to share. `agree` turns
    agreement on or off, and `start` replaces that of the horizon. With `ac`, the data that only an AC check reads
    must be sound too.
    """
    if network is not None and network not in NETWORKS:
        raise ValueError(f"no network {quoted(network)}; {suggest(network, NETWORKS)}")
    topology = source if isinstance(source, Topology) else _read(source, partial, demand, start)
    if start is not None and (topology.horizon is None or isinstance(source, Topology)):
        raise ValueError("a start is for a file that has a horizon; give it to `load` with that file")
    if demand is not None and isinstance(source, Topology):
        topology = dataclasses.replace(topology, buses=shared_out(topology.buses, demand))
    if agree is not None:
        topology = dataclasses.replace(topology, agreement=(topology.agreement or AgreementTerms()) if agree else None)
    if network is not None:
        topology = dataclasses.replace(topology, network=next(each for each in NETWORKS if each == network))
    return _with_caveats(topology, ac=ac) if ac or topology.network != "none" else topology


def _with_caveats(topology: Topology, *, ac: bool) -> Topology:
    """Raise the faults in the lines' data that count for this use, and add the notes."""
    caveats = topology.caveats
    lossy = topology.network == "dc-losses"
    if faults := caveats.faults + caveats.resistances * (ac or lossy) + caveats.ac * ac:
        raise TopologyError([Fault(*fault) for fault in faults])
    notes = list(caveats.notes if topology.network != "none" else ())
    if lossy and not any(line.loss_factor for bus in topology.buses.values() for line in bus.lines):
        notes.append("no line has a resistance, so dc-losses gives the same answer as dc")
    return dataclasses.replace(topology, notes=tuple(dict.fromkeys((*topology.notes, *notes))))


def _read(source: str | Path, partial: bool, demand: float | None, start: str | None) -> Topology:
    from .formats.tables.source import split_sheet
    from .topology.document import Request, read
    from .topology.starting import Start

    name, sheet = (source, None) if find(source) else split_sheet(str(source))
    if (path := find(name)) is None:
        what = "this is a folder, not a file" if os.path.isdir(source) else "no such file"
        hint = suggest(str(source), examples()) if not Path(source).suffix else "check the name and the folder"
        raise TopologyError([Fault(str(source), None, f"{what}, and no example {quoted(source)}; {hint}")])
    return read(path, Request(partial, demand, sheet, start=Start(start)))
