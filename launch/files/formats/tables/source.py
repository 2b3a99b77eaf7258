"""Where a table is: a CSV file or a workbook's sheet, with what the topology says of its columns."""

import json
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from .....nodes.dispatch.model.local_time import Zone
from .....nodes.dispatch.model.written_zones import parse_zone
from .....nodes.framework.text import quoted
from ...finding import find
from ...syntax.tree import Item
from ...syntax.values import Values, normal_key

OVER_TIME = ("forecast", "demand_profile")  # the tables whose rows are times
WORKBOOKS = (".xlsx", ".xlsm")
# What a row that sums the others is called.
TOTAL = re.compile(r"(grand |sub)?totals?:?|sum:?|summe|gesamt|totaal|totale|suma", re.IGNORECASE)
_CHOICES = {"stamps": ("start", "end", "change"), "dates": ("day-first", "month-first"), "decimal": ("comma", "point")}
_SHEET = re.compile(r"(.*?\.xls[xm])\s*#(.*)", re.IGNORECASE | re.DOTALL)


class Source(NamedTuple):
    path: Path
    sheet: str | None
    key: str  # of the topology
    written: str  # as the topology names it
    columns: list[tuple[Item, Item]]
    alone: bool = False  # it was given in place of a topology
    header: int = 0  # the line that holds the headings, if the topology says
    where: Sequence[tuple[Item, Item]] = ()  # a row is kept if it has these values under these headings
    zone: Zone | None = None
    stamps: str | None = None  # whether a time is its row's start, its end, or a change that holds until the next
    dates: str | None = None  # whether the day or the month comes first
    decimal: str | None = None  # the mark before a number's decimals; the other then groups its thousands
    siblings: Sequence["Source"] = ()  # all the tables that its key lists, with this one, if there are several

    def __str__(self) -> str:
        return str(self.path) + (f"#{self.sheet}" if self.sheet else "")

    def line(self, columns: Mapping[str, str] = {}, where: Mapping[str, str] = {}, **keys: str | int) -> str:
        """The topology's line for this table, with these keys added to those that it has, for the user to paste."""
        entry = self._entry(columns, where, keys)
        if self.siblings:
            alone = self._replace(siblings=())
            entry = f"[{', '.join(entry if each == alone else each._entry({}, {}, {}) for each in self.siblings)}]"
        return f"{self.key}: {entry}"

    def _entry(self, columns: Mapping[str, str], where: Mapping[str, str], keys: Mapping[str, str | int]) -> str:
        own = {"header": self.header, "timezone": self.zone} | {key: getattr(self, key) for key in _CHOICES}
        parts = [f"{key}: {_yaml(str(value))}" for key, value in {"file": self.written, **own, **keys}.items() if value]
        for key, new, old in (("where", where, self.where), ("columns", columns, self.columns)):
            pairs = {name: _yaml(value) for name, value in new.items()}
            pairs |= {name.text or "": _as_given(value) for name, value in old if name.text not in new}
            if pairs:
                parts.append(f"{key}: {{{', '.join(f'{_yaml(name)}: {value}' for name, value in pairs.items())}}}")
        return f"{{{', '.join(parts)}}}"


def _as_given(item: Item) -> str:
    if item.items is None:
        return _yaml(item.text or "")
    return f"[{', '.join(map(_as_given, item.items))}]"


def _yaml(text: str) -> str:
    is_word = re.fullmatch(r"\w[\w./-]*", text) and text.lower() != "null"
    return text if is_word else json.dumps(text, ensure_ascii=False)


def split_sheet(text: str) -> tuple[str, str | None]:
    return (found[1], found[2].strip()) if (found := _SHEET.fullmatch(text)) else (text, None)


def is_table(item: Item) -> bool:
    """A mapping names a table by its `file`, which is text, where a bus called `file` would be a mapping."""
    return item.text is not None or any(
        normal_key(key.text or "") == "file" and value.text and not value.empty for key, value in item.pairs or ()
    )


def locate(values: Values, item: Item, folder: Path) -> Path | None:
    if (text := values.text(item, "a file name")) is None:
        return None
    if path := find(text, folder) or find(text.replace("\\", "/"), folder):
        return path
    values.fault(item, f"there is no file {quoted(text)}; its path is relative to {os.path.abspath(folder)}")
    return None


def source_of(values: Values, item: Item, key: str, folder: Path) -> Source | None:
    known = ("file", "columns", "header", "where")
    if key in OVER_TIME:
        known += ("timezone", *_CHOICES)
    fields = {"file": item} if item.text is not None else values.fields(item, key, known)
    if "file" not in fields:
        values.fault(item, f"{key} takes a file's name, or {{file: …, columns: {{…}}}}")
        return None
    written = values.text(fields["file"], "a file name") or ""
    name, sheet = (written, None) if find(written, folder) else split_sheet(written)
    columns = values.pairs(fields["columns"], "columns") if "columns" in fields else []
    path = locate(values, fields["file"].with_text(name), folder)
    header = values.number(fields.get("header"), "the header's line", low=1)
    where = values.pairs(fields["where"], "where") if "where" in fields else []
    zone = None
    if "timezone" in fields:
        try:
            zone = parse_zone(values.text(fields["timezone"], "timezone") or "")
        except ValueError:
            values.fault(fields["timezone"], "this is no time zone; write one like Europe/Berlin, UTC or UTC+1")
    chosen = {key: normal_key(fields[key].text or "").replace("_", "-") for key in _CHOICES if key in fields}
    for name, word in chosen.items():
        if word not in _CHOICES[name]:
            values.fault(fields[name], f"{name} is {' or '.join(_CHOICES[name])}, and not {quoted(word)}")
    if path is None:
        return None
    source = Source(path, sheet, key, written, columns, item.line is None, int(header or 0), where, zone)
    return source._replace(stamps=chosen.get("stamps"), dates=chosen.get("dates"), decimal=chosen.get("decimal"))
