"""A `law` key, of the fleet or of one bus, and the classes that a topology names. Nothing is imported here."""

import os
import re
from pathlib import Path

from msgspec.structs import replace

from ....nodes.dispatch.laws import DEFAULT_LAW, LAWS
from ....nodes.dispatch.laws.law import POSITIVE, Law
from ...model.topology import LawSpec
from ..formats.tables.source import locate
from ..syntax.tree import Item
from ..syntax.values import Fields, Values, normal_key

_OF_ANY_LAW = ("gain", "price_cap")


def read_source(values: Values, item: Item, folder: Path) -> str:
    """`file.py:Class` with the file's full path, or `module:Class`."""
    place, _, name = (values.text(item, "class") or "").rpartition(":")
    if not name.isidentifier() or not (place.endswith(".py") or re.fullmatch(r"\w+(\.\w+)*", place)):
        values.fault(item, "write a class as file.py:ClassName, or package.module:ClassName")
    elif place.endswith(".py") and (path := locate(values, item.with_text(place), folder)):
        place = os.path.abspath(path)
    return f"{place}:{name}"


def read_law(values: Values, item: Item, base: LawSpec, folder: Path) -> LawSpec:
    """Where it names the `base` law, or none, it amends that one's parameters."""
    law, given = _read(values, item, base, folder)
    if law.name == base.name and law.source == base.source and not _names_a_class(item):
        return replace(base, parameters=base.parameters | given)
    return replace(law, parameters=given)


def read_bus_law(values: Values, item: Item, fleet: LawSpec, folder: Path) -> LawSpec:
    """It has no name if it only gives the fleet's law other parameters."""
    law, given = _read(values, item, fleet, folder)
    if law.kind and law.kind.traits.coordinator:
        values.fault(item, f"the {law.name} law has one price for every bus, so no bus can have it as its own")
    if law is fleet:
        return LawSpec("", given)
    return replace(law, parameters=given)


def with_price_cap(values: Values, item: Item, law: LawSpec, law_item: Item | None) -> LawSpec:
    """The top-level `price_cap`, which may stand under `law` instead."""
    for key, value in (law_item and law_item.pairs) or ():
        if normal_key(key.text or "") == "price_cap":
            values.fault(value, "price_cap is given twice, here and at the top; remove one")
    return replace(law, parameters=law.parameters | _numbers(values, {"price_cap": item}, law))


def _names_a_class(item: Item) -> bool:
    return ":" in (item.text or "") or any(normal_key(key.text or "") == "class" for key, _ in item.pairs or ())


def _read(values: Values, item: Item, base: LawSpec, folder: Path) -> tuple[LawSpec, dict[str, object]]:
    """The law that it names, or else `base` itself, and the parameters that it gives."""
    if item.text is not None:
        key = "class" if _names_a_class(item) else "name"
        item = item.with_pairs([(item.with_text(key), item)])
    fields = values.fields(item, "the law", None)
    law = base
    if "class" in fields:
        source = read_source(values, fields["class"], folder)
        name = values.name(fields["name"], "the law's name") if "name" in fields else None
        law = LawSpec(name or source.rpartition(":")[2], source=source)
    elif "name" in fields:
        law = LawSpec(values.choice(fields["name"], "name", tuple(LAWS)) or (base.name if base.kind else DEFAULT_LAW))
    if law.kind:
        fields = values.fields(item, f"the {law.name} law", ("name", *law.kind.traits.parameters))
        fields.pop("name", None)
        return law, _numbers(values, fields, law)
    own = [pair for pair in item.pairs or () if normal_key(pair[0].text or "") not in ("class", "name")]
    numbers = _numbers(values, {key: fields[key] for key in _OF_ANY_LAW if key in fields}, law)
    return law, values.free(item.with_pairs(own)) | numbers


def _numbers(values: Values, fields: Fields, law: LawSpec) -> dict[str, object]:
    ranges = (law.kind or Law).traits.parameters
    return {key: values.number(item, key, None, *ranges.get(key, POSITIVE)) for key, item in fields.items()}
