"""The `communication` key, and the delay, jitter and loss that an edge may have."""

from ....nodes.bus.messages import MAX_NEIGHBOURS
from ....nodes.dispatch.model.lines import BusPair
from ....nodes.framework.text import quoted
from ...model.communication import SHAPES, Communication
from ..syntax.tree import Item
from ..syntax.values import Values
from .grid import Grid

_MAX_EDGES = 1_000_000


def read_communication(values: Values, grid: Grid, item: Item) -> Communication | None:
    """None for `false`, which takes a case's away. An edge's own delay and loss go into `grid.impairments`."""
    if (item.text or "").strip().lower() == "false":
        return None
    fields = {"edges": item}
    if item.pairs is not None:
        fields = values.fields(item, "communication", ("edges", "directed"))
    directed = "directed" in fields and values.flag(fields["directed"], "directed")
    edges = fields.get("edges")
    if edges is None:
        values.fault(item, "communication needs `edges`: pairs like [[a, b], [b, c]], or a shape such as ring")
        return None
    if edges.text is not None:
        shape = values.choice(edges, "communication", SHAPES)
        _check_size(values, edges, shape, len(grid.drafts))
        return Communication(shape or "ring", directed)

    pairs: dict[BusPair, None] = {}
    counts: dict[str, int] = {}
    for entry in values.items(edges, "the edges of communication"):
        pair = grid.read_edge(entry)
        if pair is None or pair in pairs or (pair[::-1] in pairs and not directed):
            continue
        is_new = pair[::-1] not in pairs
        pairs[pair] = None
        for name in pair:
            counts[name] = counts.get(name, 0) + is_new
            if is_new and counts[name] == MAX_NEIGHBOURS + 1:
                values.fault(entry, f"bus {quoted(name)} has more than the limit of {MAX_NEIGHBOURS:,} edges")
    return Communication(tuple(pairs), directed)


def _check_size(values: Values, item: Item, shape: str | None, buses: int) -> None:
    if shape in ("star", "complete") and buses - 1 > MAX_NEIGHBOURS:
        why = f"would give a bus more than the limit of {MAX_NEIGHBOURS:,} edges"
    elif shape == "complete" and buses * (buses - 1) // 2 > _MAX_EDGES:
        why = f"would have more than the limit of {_MAX_EDGES:,} edges"
    else:
        return
    values.log.stop(item.file, item.line, f"a {shape} graph of {buses:,} buses {why}; use ring, or list the edges")
