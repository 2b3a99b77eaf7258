"""One heading as a meaning and a unit, and the units that titles give."""

import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from .....nodes.dispatch.model.written_units import Unit, parse_unit
from .fuel import without_heat_unit
from .vocabulary import IGNORE, LETTERS, TERMS, Doubt, Vocabulary

_BRACKETS = re.compile(r"(.*?)\s*[(\[](.*)[)\]]", re.DOTALL)
_BREAK = re.compile(r"[\s_,]+|(?=[/$€£₹¥%])|(?<=[a-z])(?=[kMG]Wh?$)")
_IN_TITLE = re.compile(
    r"(?P<money>(?:[^\s\d,;:(\[/]+\s*)?(?:/|\bper\s)\s*[kMG]Wh\b)"
    r"|(?P<size>\d\s*)?(?<![/\w])(?P<power>[kMG]Wh?|(?:kilo|mega|giga)?watts?|(?<=in )Wh?|(?<=: )Wh?"
    r"|(?<=in )p\.?u|per[ -]unit)(?![\w^²])",
    re.IGNORECASE,
)


class Heading(NamedTuple):
    name: str
    meaning: str | Doubt | None  # None is not known
    unit: Unit | None = None


def plain(text: str) -> str:
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", text[:200]).lower()))


def splits(text: str) -> Iterator[tuple[str, Unit | None]]:
    """Each way to read a heading as a name and a unit, the whole of it first."""
    text = text.strip()[:200]
    if found := _BRACKETS.fullmatch(text):
        if unit := parse_unit(found[2]):
            yield found[1], unit
    elif not re.search(r"[/%$€£₹¥]", text):
        yield text, None
    cuts = [cut for cut in _BREAK.finditer(text) if cut.start()]
    yield from ((text[: cut.start()], unit) for cut in cuts if (unit := parse_unit(text[cut.end() :])))
    yield from ((text[cut.end() :], unit) for cut in cuts[:1] if (unit := parse_unit(text[: cut.start()])))


def is_about_money(text: str) -> bool:
    """Whether a heading has a price's unit, or a word for cost."""
    priced = any(unit and unit.kind == "money" and unit.order is not None for _, unit in splits(text))
    return priced or re.search(r"(?i)cost|price|[$€£]|o&m", text) is not None


def read_heading(text: str, vocabulary: Vocabulary) -> Heading:
    own = {plain(key): key for key in vocabulary.keys}
    costs = TERMS[0] in vocabulary.keys
    bare = without_heat_unit(text)
    if (key := own.get(plain(bare)) or vocabulary.names.get(plain(bare))) in ("heat_rate", "fuel_price"):
        return Heading(plain(bare), key)
    options = list(splits(text))
    for words, unit in options:
        name = plain(words)
        if unit and unit.kind == "foreign":
            continue
        if meaning := own.get(name) or vocabulary.names.get(name):
            return Heading(name, meaning, unit)
        if costs and name in LETTERS:
            return Heading(name, None, unit)
    if any(unit and unit.kind == "foreign" for _, unit in options) and not is_about_money(text):
        return Heading(plain(text), IGNORE)
    if costs and (unit := parse_unit(text)) and unit.kind == "money" and unit.order == 1 and "h" in text.lower():
        return Heading("", TERMS[1], unit)
    # A bracket that is no unit may change the meaning, unless the column is of no use anyway.
    name = plain(found[1]) if (found := _BRACKETS.fullmatch(text.strip()[:200])) else ""
    meaning = vocabulary.names.get(name)
    if meaning == IGNORE or isinstance(meaning, Doubt):
        return Heading(name, meaning)
    return Heading(plain(text), "name" if text.strip() in ("", "#") else None)


def title_units(text: str) -> tuple[list[Unit], list[str]]:
    """The units that a title names, and any sizes in it such as `500 kW`, which name none."""
    units: dict[Unit, None] = {}
    sizes: list[str] = []
    for found in _IN_TITLE.finditer(text[:20_000]):
        words = found["money"] or found["power"]
        unit = parse_unit(words) or parse_unit(re.sub(r"^.*?(?=/|\bper\s)", "", words))
        if unit and found["size"] and not re.search(r"\d{4}\s*$", text[: found.start("power")]):
            sizes += [words] * (unit.kind == "power" and unit.scale != 1)
        elif unit:
            units[unit] = None
    return list(units), sizes
