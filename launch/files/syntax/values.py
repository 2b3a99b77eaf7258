"""Typed values from a tree of text. A bad value is logged and stood in for, so that reading goes on."""

import functools
import re
from collections.abc import Mapping, Sequence
from typing import Any

from ....nodes.bus.data import check_id, in_range
from ....nodes.dispatch.model.generator import LIMIT
from ....nodes.dispatch.model.units import MEGAWATT_HOURS, MEGAWATTS
from ....nodes.dispatch.model.written_units import has_own_unit, parse_money, same_currency
from ....nodes.framework.parsing import to_flag
from ....nodes.framework.text import parse_number, quoted, suggest
from .faults import Log
from .scale import Kind
from .tree import Item

Fields = dict[str, Item]

_SPELLINGS = {"neighbors": "neighbours"}


@functools.lru_cache(maxsize=256)
def normal_key(text: str) -> str:
    key = re.sub(r"[\s_-]+", "_", text.replace("\u200b", "").strip().lower())
    return _SPELLINGS.get(key, key)


class Values:
    def __init__(self, log: Log) -> None:
        self.log = log

    def fault(self, item: Item, message: str) -> None:
        self.log.add(item.file, item.line, message)

    def pairs(self, item: Item, what: str) -> list[tuple[Item, Item]]:
        if item.pairs is None and not item.empty:
            self.fault(item, f"{what} must be written as keys with values, like {{key: value}}")
        pairs = item.pairs or []
        for key, _ in pairs:
            if key.text is None:
                self.fault(key, f"a key in {what} must be plain text")
        return [pair for pair in pairs if pair[0].text is not None]

    def fields(self, item: Item, what: str, known: Sequence[str] | None) -> Fields:
        """A mapping's values by key, less the empty ones. With no `known` keys, any is taken."""
        found: Fields = {}
        lines: dict[str, int | None] = {}
        for key, value in self.pairs(item, what):
            text = key.text or ""
            name = text if known and text in known else normal_key(text)
            if name in lines:
                first = f", first on line {lines[name]}" if lines[name] else ""
                self.fault(key, f"{quoted(name)} is given twice in {what}{first}; remove one")
            elif known is not None and name not in known:
                fix = suggest(name, known)
                if value.empty and re.match(r"\d", text):
                    fix = "inside { } a comma ends a value, so write a decimal point"
                elif value.empty and ":" in text:
                    fix = "put a space after the colon"
                self.fault(key, f"unknown key {quoted(text)} in {what}; {fix}")
            elif not value.empty:
                found[name] = value
            lines[name] = key.line
        return found

    def items(self, item: Item | None, what: str) -> list[Item]:
        if item is None:
            return []
        if item.items is None:
            self.fault(item, f"{what} must be a list, like [a, b] or lines that start with -")
        return item.items or []

    def text(self, item: Item, what: str) -> str | None:
        if item.text is None:
            self.fault(item, f"{what} must be a single value, not a list or a mapping")
            return None
        return item.text.strip()

    def choice(self, item: Item | None, what: str, choices: Sequence[str]) -> str | None:
        text = item and self.text(item, what)
        if item is None or text is None:
            return None
        word = normal_key(text).replace("_", "-")
        if word not in choices:
            self.fault(item, f"{quoted(text)} is not known; {suggest(word, choices)}")
            return None
        return word

    def name(self, item: Item, what: str) -> str | None:
        text = self.text(item, what)
        try:
            return None if text is None else check_id(text)
        except ValueError as error:
            self.fault(item, f"{what}: {error}")
            return None

    def number(
        self,
        item: Item | None,
        what: str,
        units: Mapping[str, float] | None = None,
        low: float = -LIMIT,
        high: float = LIMIT,
        infinite: float | None = None,
    ) -> float | None:
        """`infinite` is the one infinity that is allowed."""
        if item is None or (text := self.text(item, what)) is None:
            return None
        try:
            value = parse_number(text, units, decimal_comma=item.decimal_comma)
            if value == infinite:
                return value
            in_range("it", value, low, high)
        except ValueError as error:
            self.fault(item, f"{what}: {error}")
            return None
        if units is MEGAWATTS or units is MEGAWATT_HOURS:
            self.weigh(item, what, "power" if units is MEGAWATTS else "energy", value)
        return value

    def weigh(self, item: Item, what: str, kind: Kind, value: float, *, column: bool = False) -> None:
        """Keep a quantity's size, so that one with no unit can be compared with the rest."""
        text = (item.text or "").strip()
        stated = has_own_unit(text) or bool(item.unit and item.unit.order) if kind == "price" else text[-1:].isalpha()
        if stated:
            self.log.scales.with_unit(kind, value, text)
        elif not item.derived:
            place = f"{item.file}:{item.line}" if item.line and not column else item.file
            self.log.scales.without_unit(kind, value, place, what, column=column)

    def money(self, item: Item, what: str, order: int) -> float | None:
        """A cost's term of this order."""
        if (text := self.text(item, what)) is None:
            return None
        try:
            value, currency = parse_money(text, order, item.unit, decimal_comma=item.decimal_comma)
            in_range("it", value)
        except ValueError as error:
            self.fault(item, f"{what}: {error}")
            return None
        seen = self.log.currencies
        if currency and currency not in seen:
            if other := next((each for each in seen if not same_currency(each, currency)), None):
                self.fault(item, f"costs are in both {other} and {currency}; convert them to one currency")
            seen.append(currency)
        return value

    def share(self, item: Item, what: str, low: float = -LIMIT, high: float = LIMIT) -> float | None:
        """`0.95` or `95%`."""
        return self.number(item, what, {"%": 0.01}, low, high)

    def flag(self, item: Item, what: str) -> bool:
        try:
            return to_flag(self.text(item, what) or "")
        except ValueError as error:
            self.fault(item, f"{what}: {error}")
            return True

    def free(self, item: Item) -> Any:
        """A value for a user's own code: what JSON would read as a number or a flag is one, and the rest is text."""
        if item.items is not None:
            return [self.free(element) for element in item.items]
        if item.text is None:
            found: dict[str, Any] = {}
            for key, value in self.pairs(item, "parameters"):
                if (name := (key.text or "").strip()) in found:
                    self.fault(key, f"{quoted(name)} is given twice; remove one")
                found[name] = self.free(value)
            return found
        text = item.text
        if item.empty or not item.bare:
            return None if item.empty else text
        if text.lower() in ("true", "false"):
            return text.lower() == "true"
        if re.fullmatch(r"-?(0|[1-9][0-9]{0,17})", text):
            return int(text)
        return (
            float(text)
            if re.fullmatch(r"-?(0|[1-9][0-9]{0,17})?(\.[0-9]+|(?<=[0-9]))([eE][-+]?[0-9]{1,2})?", text)
            else text
        )
