"""The faults and notes that count only under the network model which is finally chosen."""

import dataclasses

from ....nodes.framework.text import quoted
from ...model.topology import Topology
from ..syntax.faults import Fault, TopologyError


def with_caveats(topology: Topology, *, ac: bool = False) -> Topology:
    """Raise the faults in the lines' data that count for this use, and add the notes."""
    if topology.network == "none" and not ac:
        return topology
    caveats = topology.caveats
    lossy = topology.network == "dc-losses"
    ac = ac or topology.network == "ac"
    if faults := caveats.faults + caveats.resistances * (ac or lossy) + caveats.ac * ac:
        raise TopologyError([Fault(*fault) for fault in faults])
    if topology.network == "none":
        return topology
    notes = [*topology.notes, *caveats.notes]
    if lossy and not any(line.loss_factor for line in topology.lines):
        notes.append("no line has a resistance, so dc-losses gives the same answer as dc")
    if edges := _bypasses(topology):
        more = f" (and {len(edges) - 1} more)" if len(edges) > 1 else ""
        notes.append(
            f"the edge between {' and '.join(map(quoted, edges[0]))}{more} has no line, so it carries unlimited power "
            "round the lines beside it; list it under `lines` with a limit, which is 0 if it is only for messages"
        )
    return dataclasses.replace(topology, notes=tuple(dict.fromkeys(notes)))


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
