"""A workbook's sheet as rows of text, as a CSV file would hold them."""

import datetime
import io
import re
import warnings
import zipfile
from typing import Any, NamedTuple, cast

from .....nodes.dispatch.model.written_units import parse_unit
from .....nodes.framework.text import quoted, suggest
from ...syntax.decoding import read_bytes
from ...syntax.faults import Log, TopologyError
from .source import Source
from .stamps import DAY_ZERO

MAX_EXPANDED = 100 << 20  # bytes
MAX_CELLS = 5_000_000

Rows = list[tuple[int, list[str]]]  # each with its line


class Sheet(NamedTuple):
    rows: Rows
    day_zero: float = DAY_ZERO


def read_sheet(source: Source, log: Log, most: int) -> Sheet:
    """It reads no further than `most` rows. Hidden rows are read like any other, and hidden sheets only by name."""
    data = read_bytes(source.path, log)
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings(action="ignore"):
            if sum(member.file_size for member in archive.infolist()) > MAX_EXPANDED:
                log.stop(str(source), None, f"it expands past the limit of {MAX_EXPANDED >> 20} MB")
            return _rows(data, archive, source, log, most)
    except TopologyError:
        raise
    except Exception:  # damage surfaces from zipfile, zlib, the XML parser or openpyxl
        log.stop(str(source), None, "it is not a workbook that can be read; save it as .xlsx, with no password")


def _open(data: bytes, source: Source, log: Log, *, saved_values: bool) -> Any:
    import openpyxl

    book = cast(Any, openpyxl).load_workbook(io.BytesIO(data), read_only=True, data_only=saved_values, keep_links=False)
    sheets = {str(sheet.title): sheet for sheet in book.worksheets}
    wanted = (source.sheet or "").casefold()
    names = [name for name in sheets if name.strip().casefold() == wanted]
    if not wanted:
        names = [name for name, sheet in sheets.items() if next(sheet.iter_rows(), None)] or list(sheets)[:1]
        shown = [name for name in names if sheets[name].sheet_state == "visible"]
        if len(shown) == 1 < len(names):
            log.note(f"{source}: only the sheet {quoted(shown[0])} was read, since the others are hidden")
            names = shown
    if len(names) != 1:
        listed = ", ".join(map(quoted, list(sheets)[:20]))
        why = f"it has no such sheet; {suggest(wanted, sheets)}" if wanted else f"it has the sheets {listed}"
        log.stop(str(source), None, why + f"; name one, as in {source.path.name}#{(names or [''])[0]}" * (not wanted))
    sheets[names[0]].reset_dimensions()  # some programs write them wrongly
    return sheets[names[0]]


def _rows(data: bytes, archive: zipfile.ZipFile, source: Source, log: Log, most: int) -> Sheet:
    from openpyxl.utils import range_boundaries

    sheet, rows, count = _open(data, source, log, saved_values=True), dict[int, list[str]](), 0
    xml = archive.read(sheet._worksheet_path)  # a sheet that is read as a stream does not tell its merged cells
    unsaved: set[tuple[int, int]] = set()
    epoch: datetime.datetime = sheet.parent.epoch

    def spend(cells: int) -> None:
        nonlocal count
        if (count := count + cells) > MAX_CELLS:
            log.stop(str(source), None, f"it has more than the limit of {MAX_CELLS:,} cells")

    for line, cells in enumerate(sheet.iter_rows(), 1):
        spend(len(cells) or 1)
        if any(texts := [_text(cell, epoch) for cell in cells]):
            rows[line] = texts
        if len(rows) == most:
            return Sheet(sorted(rows.items()))
        unsaved.update((line, n) for n, cell in enumerate(cells) if cell.value is None and cell.data_type == "n")
    if unsaved and re.search(rb"<(\w+:)?f[ >/]", xml):
        for line, cells in enumerate(_open(data, source, log, saved_values=False).iter_rows(), 1):
            for n in (n for n, cell in enumerate(cells) if cell.data_type == "f" and (line, n) in unsaved):
                why = f"the formula in {cells[n].coordinate} has no saved value; open the workbook and save it again"
                log.stop(str(source), line, why)
    for area in re.findall(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)""", xml):
        left, top, right, bottom = cast(tuple[int, int, int, int], range_boundaries(area.decode()))
        if (first := rows.get(top, [])[left - 1 : left]) and first[0]:
            spend((bottom - top + 1) * right)
            for line in range(top, bottom + 1):  # a title stays one cell, and a value holds for each that it covers
                if line in rows and (first[0][-1].isdigit() or left == right):
                    rows[line] += [""] * (right - len(rows[line]))
                    rows[line][left - 1 : right] = first * (right - left + 1)
    if re.search(rb"""<(?:\w+:)?(?:row|col) [^>]*hidden=["'](?:1|true)""", xml):
        log.note(f"{source}: it has hidden rows or columns, which were read like the others")
    return Sheet(sorted(rows.items()), (epoch - datetime.datetime(1970, 1, 1)).total_seconds())


def _text(cell: Any, epoch: datetime.datetime) -> str:
    value = cell.value
    if isinstance(value, datetime.datetime) and value - epoch < datetime.timedelta(days=8):
        # A clock time of 24:00 or more comes as a date just after the epoch, which in 1900 openpyxl puts a day late.
        value = value - epoch - datetime.timedelta(days=epoch.year < 1900)
    if isinstance(value, datetime.datetime | datetime.time):
        moment = value if isinstance(value, datetime.datetime) else datetime.datetime.combine(datetime.date.min, value)
        text = (moment + datetime.timedelta(milliseconds=500)).isoformat(" ", "seconds")
        return text if value is moment else text[-8:]
    if isinstance(value, datetime.timedelta):
        seconds = round(value.total_seconds())
        return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    if isinstance(value, int | float) and not isinstance(value, bool):
        shown = str(cell.number_format or "")
        if "%" in re.sub(r'"[^"]*"|\\.', "", shown):
            return f"{100 * value:{'+' * shown.startswith('+')}.15g}%"
        return _with_format_unit(value, shown.split(";")[0])
    return "" if value is None else str(value).strip().strip("\u200b\ufeff")


def _with_format_unit(value: float, number_format: str) -> str:
    """A number with any unit that its format shows, quoted or escaped. Each comma after the digits shows thousands."""
    if number_format != "General":
        pieces = re.findall(r'"([^"]*)"|\\(.)|\[\$([^]-]*)[^]]*]|([$€£/]|[kKMG]?Wh?)', number_format)
        words = "".join(map("".join, pieces)).strip()
        unit = parse_unit(words)
        if unit and (unit.kind in ("power", "energy") or unit.order):
            thousands = re.search(r"[0#](,+)(?![0#,])", number_format)
            return f"{value / 1000 ** len(thousands[1] if thousands else ''):.15g} {words}"
    return f"{value:.15g}"
