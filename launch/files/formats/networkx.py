"""A topology from a networkx graph."""

from typing import Any

from ...model.topology import Topology
from ..syntax.tree import from_python
from ..topology.document import read_tree
from ..topology.grid import BUS_KEYS
from ..topology.lines import ELECTRICAL_KEYS


def from_networkx(
    graph: Any, name: str = "graph", *, ignore: tuple[str, ...] = ("pos", "label"), **keys: Any
) -> Topology:
    """Each node is a bus, named `str(node)`, and its attributes are a bus's keys in a topology file.

    An attribute that is neither such a key nor in `ignore` is an error, since it may be a misspelt one.
    `keys` are the file's other top-level keys, such as `law` and `scenario`. An edge with a line's keys, such
    as `reactance` or `limit`, is a line; its other attributes are passed over.
    """
    buses = [
        {"bus": str(node)} | {key: value for key, value in data.items() if key in BUS_KEYS or key not in ignore}
        for node, data in graph.nodes(data=True)
    ]
    edges = [[str(a), str(b)] for a, b in graph.edges() if a != b]
    lines = [
        {"from": str(a), "to": str(b)} | own
        for a, b, data in graph.edges(data=True)
        if (own := {key: value for key, value in data.items() if key in ELECTRICAL_KEYS})
    ]
    if lines and keys.get("network") == "none":
        lines = [line for line in lines if line["from"] != line["to"]]
    if lines:
        keys["lines"] = [*lines, *keys.get("lines", ())]
    return read_tree(from_python({"name": name, "buses": buses, "edges": edges, **keys}, "the graph"), name)
