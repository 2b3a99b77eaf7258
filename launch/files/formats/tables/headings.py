"""One heading as a meaning and a unit, and the units that titles give."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .....nodes.dispatch.model.written_units import Unit, parse_unit
from .....nodes.dispatch.model.written_zones import without_zone
from .fuel import without_heat_unit
from .vocabulary import CLOCK_KEYS, IGNORE, LETTERS, TERMS, Doubt, Vocabulary

_BRACKETS = re.compile(r"(.*?)\s*[(\[](.*)[)\]]", re.DOTALL)
_BREAK = re.compile(r"[\s_,]+|(?=[/$€£₹¥%])|(?<=[a-z])(?=[kMG]Wh?$)")
_IN_TITLE = re.compile(
    r"(?P<money>(?:[^\s\d,;:(\[/]+\s*)?(?:/|\bper\s)\s*[kMG]Wh\b)"
    r"|(?P<size>\d\s*)?(?<![/\w])(?P<power>[kMG]Wh?|(?:kilo|mega|giga)?watts?|(?<=in )Wh?|(?<=: )Wh?"
    r"|(?<=in )p\.?u|per[ -]unit)(?![\w^²])",
    re.IGNORECASE,
)
_LIKE_A_UNIT = re.compile(
    r"[(\[]([^()\[\]]*(?:/|W|hp)[^()\[\]]*)[)\]]\s*$"
    r"|(?<![A-Za-z])((?i:[kmg]wh?(?![a-z])|wh(?![a-z])|[km]va\b|[mg]j\b|mmbtu|therms?\b)[^\s)\]]*|[$€£¢]\S*/[^\s)\]]*"
    r"|(?i:[km]?varh|[km]?btu|kcal|amps?|amperes?|volts?|joules?|m[3³])\b|[кМ]?Втч?|(?<=[(\[])[km]?[AVJ](?=[)\]]))"
)
_SCALE = re.compile(
    r"(?i)(?<![\w.])[x×*/]\s*10+\b|\b(?:thousands?|millions?|cents?|pence|ct)\b|['’]000|10\^"
    r"|(?<=[(\[])(?:10+|0[.,]0*1|1/10+)(?=\s*(?:[kmg]?wh?|\S+/[km]wh)[)\]]$)"
)
_LIKE_A_COIN = re.compile(r"(?i)(?<=[(\[])(?:[^\s()\[\]/]+\s*/\s*[km]wh|(?:[pc¢]|[oöø]re)(?=[)\]]))")
_RAPPEN_OR_RUPIAH = re.compile(r"\bRp\.\s*/")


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


def units_in(text: str, kinds: Sequence[str]) -> list[Unit]:
    """Each unit of these kinds that stands anywhere in a heading, whatever words are beside it.

    One after a number is a size, as in `5 kW roof`. One before `per` is only a part of some other unit.
    """
    words = re.findall(r"[^\s_,;:()\[\]]+", text[:200])
    found: list[Unit] = []
    start = 0
    while start < len(words):
        for end in range(min(start + 4, len(words)), start, -1):
            phrase = " ".join(words[start:end])
            unit = parse_unit(phrase) if re.search(r"(?i)w|%|^p\.?u\.?$", phrase) else None
            is_part = re.match(r"(?i)per$|/", "".join(words[end : end + 1])) or words[max(start - 1, 0)].endswith("/")
            is_size = re.search(rf"(?<![\w.])[\d.]+\s+{re.escape(words[start])}", text)
            if unit and unit.kind in kinds and not is_part and not is_size:
                found.append(unit)
                start = end - 1
                break
        start += 1
    # A lone W may be the west, so it yields to any other.
    return list(dict.fromkeys([unit for unit in found if unit != parse_unit("W")] or found))


def name_and_unit(text: str) -> tuple[str, Unit | None]:
    return next(((name, unit) for name, unit in splits(text) if unit), (text, None))


def odd_unit(text: str, unit: Unit | None = None) -> str | None:
    """Words in a heading that look like a unit or a multiplier, and that its `unit` does not account for."""
    scale = _SCALE.search(text)
    if scale and not (unit and unit.coin not in (None, 1.0)):
        return scale[0]
    if unit and unit.kind == "money" and unit.coin is None:  # such as mills/kWh, of which only /kWh was understood
        coin = _LIKE_A_COIN.search(text)
        return coin and coin[0]
    if _RAPPEN_OR_RUPIAH.search(text):
        return "Rp."
    found = None if unit else _LIKE_A_UNIT.search(text)
    return found and (found[1] or found[2])


def is_about_money(text: str) -> bool:
    """Whether a heading has a price's unit, or a word for cost."""
    priced = any(unit and unit.kind == "money" and unit.order is not None for _, unit in splits(text))
    return priced or re.search(r"(?i)cost|price|[$€£]|o&m", text) is not None


def read_heading(text: str, vocabulary: Vocabulary) -> Heading:
    own = {plain(key): key for key in vocabulary.keys}
    costs = TERMS[0] in vocabulary.keys
    if "timestamp" in own and (zoneless := without_zone(text)) != text and plain(zoneless):
        heading = read_heading(zoneless, vocabulary)
        if heading.meaning in CLOCK_KEYS:
            return heading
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
