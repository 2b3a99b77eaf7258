"""Where a table is: a CSV file or a workbook's sheet, with what the topology says of its columns."""

import os
import re
from pathlib import Path
from typing import NamedTuple

from .....nodes.framework.text import quoted
from ...finding import find
from ...syntax.tree import Item
from ...syntax.values import Values, normal_key

WORKBOOKS = (".xlsx", ".xlsm")
_SHEET = re.compile(r"(.*?\.xls[xm])\s*#(.*)", re.IGNORECASE | re.DOTALL)


class Source(NamedTuple):
    path: Path
    sheet: str | None
    key: str  # of the topology
    written: str  # as the topology names it
    columns: list[tuple[Item, Item]]
    alone: bool = False  # it was given in place of a topology

    def __str__(self) -> str:
        return str(self.path) + (f"#{self.sheet}" if self.sheet else "")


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
    fields = {"file": item} if item.text is not None else values.fields(item, key, ("file", "columns"))
    if "file" not in fields:
        values.fault(item, f"{key} takes a file's name, or {{file: …, columns: {{…}}}}")
        return None
    written = values.text(fields["file"], "a file name") or ""
    name, sheet = (written, None) if find(written, folder) else split_sheet(written)
    columns = values.pairs(fields["columns"], "columns") if "columns" in fields else []
    path = locate(values, fields["file"].with_text(name), folder)
    return path and Source(path, sheet, key, written, columns, alone=item.line is None)
