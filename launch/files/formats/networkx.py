"""A topology from a networkx graph."""

import dataclasses
from typing import Any

from ....nodes.framework.text import quoted
from ...model.communication import IMPAIRMENTS, Communication
from ...model.topology import Topology
from ..syntax.tree import from_python
from ..topology.caveats import with_caveats
from ..topology.document import read_tree
from ..topology.grid import BUS_KEYS
from ..topology.keywords import graph_edges
from ..topology.lines import ELECTRICAL_KEYS


def from_networkx(
    graph: Any, name: str = "graph", *, ignore: tuple[str, ...] = ("pos", "label"), **keys: Any
) -> Topology:
    """Each node is a bus, named `str(node)`, and its attributes are a bus's keys in a topology file.

    An attribute that is neither such a key nor in `ignore` is an error, since it may be a misspelt one.
    `keys` are the file's other top-level keys, such as `law` and `scenario`. An edge with a line's keys, such
    as `reactance` or `limit`, is a line. Its `delay`, `jitter` and `loss` are those of its messages, and a note names
    any other attribute. In a directed graph that has no lines, a law with the trait `directed` sends only along the
    edges' directions. Any other talks both ways, and its run has a note of that.
    """
    buses = [
        {"bus": str(node)} | {key: value for key, value in data.items() if key in BUS_KEYS or key not in ignore}
        for node, data in graph.nodes(data=True)
    ]
    edges = graph_edges(graph)
    lines = [
        {"from": str(a), "to": str(b)} | own
        for a, b, data in graph.edges(data=True)
        if (own := {key: value for key, value in data.items() if key in ELECTRICAL_KEYS})
    ]
    if lines and keys.get("network") == "none":
        lines = [line for line in lines if line["from"] != line["to"]]
    if lines:
        keys["lines"] = [*lines, *keys.get("lines", ())]

    notes: list[str] = []
    used = {*ELECTRICAL_KEYS, *IMPAIRMENTS, *ignore}
    if unused := {str(key) for _, _, data in graph.edges(data=True) for key in data if key not in used}:
        notes.append(f"these attributes of the edges have no effect: {', '.join(map(quoted, sorted(unused)))}")
    topology = read_tree(from_python({"name": name, "buses": buses, "edges": edges, **keys}, "the graph"), name)
    if graph.is_directed() and (topology.lines or topology.communication):
        notes.append("the graph's directions say only which way a line's flow counts; they do not say who talks")
    elif graph.is_directed() and not all(graph.has_edge(b, a) for a, b in graph.edges()):
        directions = Communication(tuple((edge["from"], edge["to"]) for edge in edges), directed=True, optional=True)
        topology = with_caveats(dataclasses.replace(topology, communication=directions))
    return dataclasses.replace(topology, notes=(*topology.notes, *notes))
