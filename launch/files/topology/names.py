"""The `name` of a generator, a battery or a load, by which settings, events and the monitor may call it."""

from ....nodes.bus.messages import MAX_ID
from ....nodes.framework.text import quoted
from ..syntax.tree import Item
from ..syntax.values import Values


def read_name(values: Values, item: Item | None, taken: list[str | None], what: str, *, row: bool) -> str | None:
    """`taken` are the names of the bus's other assets of this kind.

    A `row` is of a top-level list or table, where a name may be a mere label. One that will not do is passed over.
    """
    name = item and values.text(item, f"the name of {what}")
    if not item or not name:
        return None
    if name.isdigit():
        why = "a number there means its place on the bus; start it with a letter"
    elif len(name) > MAX_ID or not name.isprintable():
        why = f"a name has up to {MAX_ID} printable characters"
    elif name in taken:
        why = "another of its kind on that bus has the name; rename one"
    else:
        return name
    if not row:
        values.fault(item, f"{what} cannot be named {quoted(name)}, since {why}")
    return None
