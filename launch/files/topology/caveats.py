"""The faults and notes that count only under the network model and the communication that are finally chosen."""

import dataclasses
from collections.abc import Sequence

from ....nodes.framework.text import quoted
from ...model.graphs import islands
from ...model.topology import Topology, channels_of
from ..syntax.faults import Fault, TopologyError


def with_caveats(topology: Topology, *, ac: bool = False) -> Topology:
    """Raise the faults in the lines' data that count for this use, and add the notes."""
    if topology.network != "none":
        topology = topology.both_ways(f"`network: {topology.network}`")
    if topology.agreement:
        topology = topology.both_ways("agreement")
    if topology.communication:
        topology = _with_communication_checked(topology)
    if topology.impairments:
        topology = _with_idle_impairments_noted(topology)
    if topology.network == "none" and not ac:
        return topology
    caveats = topology.caveats
    lossy = topology.network == "dc-losses"
    ac = ac or topology.network == "ac"
    if faults := caveats.faults + caveats.resistances * (ac or lossy) + caveats.ac * ac:
        raise TopologyError([Fault(*fault) for fault in faults])
    if topology.network == "none":
        return topology
    notes = list(caveats.notes)
    if lossy and not any(line.loss_factor for line in topology.lines):
        notes.append("no line has a resistance, so dc-losses gives the same answer as dc")
    if edges := _bypasses(topology):
        more = f" (and {len(edges) - 1} more)" if len(edges) > 1 else ""
        notes.append(
            f"the edge between {' and '.join(map(quoted, edges[0]))}{more} has no line, so it carries unlimited power "
            "round the lines beside it; list it under `lines` with a limit, which is 0 if it is only for messages"
        )
    return _noted(topology, notes)


def _with_communication_checked(topology: Topology) -> Topology:
    import networkx

    if topology.network != "none":
        raise ValueError(
            f"under `network: {topology.network}` a bus must talk to those that its lines reach; "
            "remove `communication`, or ignore the lines with `network: none`"
        )
    if topology.directed and topology.agreement:
        raise ValueError("agreement needs every edge to carry messages both ways; remove `directed`, or the agreement")
    notes: list[str] = []
    if topology.lines:
        notes.append("under `communication` the fleet knows nothing of the lines, so it reports no flows or overloads")
    talking: networkx.DiGraph[str] = networkx.DiGraph(topology.edges)
    if set(talking) <= topology.buses.keys():  # or it is a part of a fleet, which cannot be judged
        talking.add_nodes_from(topology.buses)
        groups = networkx.number_weakly_connected_components(talking)
        if groups > len(islands(topology.buses)):
            notes.append(f"the buses talk in {groups} groups, and each balances alone, where `solve` pools them")
        if topology.directed and networkx.number_strongly_connected_components(talking) > groups:
            notes.append("some buses have no path to others along the edges' directions, which most laws need")
    return _noted(topology, notes)


def _with_idle_impairments_noted(topology: Topology) -> Topology:
    channels = channels_of(topology.buses, topology.communication, topology.scenario)
    idle = [pair for pair in topology.impairments if pair not in channels]
    if not idle:
        return topology
    first, second = map(quoted, idle[0])
    return _noted(topology, [f"bus {first} sends nothing to bus {second}, so that edge's delay or loss has no effect"])


def _noted(topology: Topology, notes: Sequence[str]) -> Topology:
    return dataclasses.replace(topology, notes=tuple(dict.fromkeys((*topology.notes, *notes))))


def _bypasses(topology: Topology) -> list[tuple[str, str]]:
    """The edges that have no line and lie on a loop with one, so that power can go round that line."""
    wired = {frozenset((line.start, line.end)) for line in topology.lines}
    edges = topology.edges
    if not wired or all(frozenset(edge) in wired for edge in edges):
        return []
    import networkx

    looped: set[frozenset[str]] = set()
    for group in networkx.biconnected_component_edges(networkx.Graph(edges)):
        mesh = set(map(frozenset, group))
        if mesh & wired:
            looped |= mesh - wired
    return [edge for edge in edges if frozenset(edge) in looped]
