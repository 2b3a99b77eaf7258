"""Finding the table in a sheet: its header, its rows, and the titles and remarks around it."""

import csv
import io
import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

from .....nodes.dispatch.model.horizon import MAX_SERIES
from .....nodes.dispatch.model.written_units import parse_unit
from .....nodes.framework.text import quoted
from ...syntax.decoding import read_text
from ...syntax.faults import MAX_BUSES, Log
from ...syntax.tree import Item
from .source import WORKBOOKS, Source
from .workbook import Rows, Sheet, read_sheet

_TITLE_ROWS = 50  # the header is looked for this far down
_DECIMAL_COMMA = re.compile(r"[+-]?(?:0?,\d+|[\d.]+,(?:\d{1,2}|\d{4,})|\d{4,},\d+)(?![\d,.]).*")
_DECORATION = re.compile(r"```.*|~~~.*|[-:=|+ ]{3,}")  # a code fence, or a rule under a header
TOTAL = re.compile(r"(grand |sub)?totals?:?|sum:?|summe|gesamt|totaal|totale|suma", re.IGNORECASE)
_SUMMARY = re.compile(rf"(?:{TOTAL.pattern}|average|avg|mean|min(?:imum)?|max(?:imum)?|peak)(?:\W.*)?", re.IGNORECASE)
ERROR = re.compile(r"#(?:N/?[AV]|[A-ZÜ/0]+[!?]|#+)", re.IGNORECASE)  # such as #N/A, #REF! and #DIV/0!
_UNIT_HEADING = re.compile(r"(?i).*(?:units?|uom|unit.of.measure(?:ment)?|einheit|currency)")
_NO_UNIT = re.compile(r"(?i)units?|uom|einheit|utc|local|[-ymdh:./ ]{5,}")  # what may stand first in a row of units
_NUMBER = re.compile(r"[-+$€£]?\.?\d")
_REMARK = re.compile(r".*\bin (?:[kMG]W|kilowatts?|\S+/[kM]Wh)\b.*|(?:source|notes?):\s.*", re.IGNORECASE | re.DOTALL)


class Column(NamedTuple):
    heading: str
    cells: list[str]
    band: str  # what stands over it, in a row of several titles


class Table(NamedTuple):
    file: str
    line: int  # of the header
    columns: list[Column]
    lines: list[int]
    remarks: str
    decimal_comma: bool
    blanks: list[int]  # the lines of empty rows among the others
    day_zero: float  # the wall time from which its day numbers count

    def item(self, row: int, text: str) -> Item:
        item = Item(self.file, self.lines[row], text)
        item.decimal_comma = self.decimal_comma
        return item


def _split(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    for row in reader:
        cells = [cell.strip().strip("\u200b\ufeff") for cell in row]
        if any(cells) or row == [""]:  # that is how some programs write a lone missing value
            yield line, cells
        line = reader.line_num + 1


def _filled(cells: list[str]) -> int:
    return len(cells) - cells.count("")


def _holds_numbers(cells: list[str]) -> bool:
    return 2 * sum(bool(_NUMBER.match(cell)) for cell in cells) > _filled(cells)


def _header(rows: Rows, is_heading: Callable[[str], bool]) -> tuple[int, int, int]:
    """How many known headings the likeliest header has, how many cells, and minus its line.

    With no name to go by, it is the last full row of words before the numbers start.
    """
    usual = Counter(_filled(cells) for _, cells in rows[::-1]).most_common(1)[0][0] if rows else 0
    rows = [(n, cells) for n, cells in rows if any(cells) and not _is_decoration(cells)]
    # A forecast takes any word for a heading, so a title or a row of data must not pass for its header.
    first_data = next((n for n, cells in rows if _filled(cells) >= usual and _holds_numbers(cells)), math.inf)
    wordy = [(n, cells) for n, cells in rows if not all(_NUMBER.match(cell) for cell in cells if cell)]
    wordy = [(n, cells) for n, cells in wordy if n < first_data] or wordy
    scores = [(sum(map(is_heading, filter(None, cells))), -n, _filled(cells)) for n, cells in wordy]
    if first_data < math.inf and all(
        _filled(cells) == 1 for _, cells in rows
    ):  # over a single column, a title is as wide as the header
        headers = [(n, cells) for n, cells in wordy if not _is_units(cells) and not cells[0].startswith("#")]
        scores = [score for score in scores if headers and -score[1] == headers[-1][0]] or scores
    known, line, width = max((s for s in scores if s[2] > 1 or usual <= 2), default=(0, 0, 0))
    if known:
        return known, width, line
    for (line, cells), (_, below) in itertools.pairwise(rows):
        full = _filled(cells) >= max(_filled(below) - 1, 2) and not any(map(_NUMBER.match, cells))
        if full and (any(map(_NUMBER.match, below)) or _filled(cells) == usual == _filled(rows[0][1])):
            return 0, _filled(cells), -line
    return 0, 0, 0


def _sheet(source: Source, log: Log, is_heading: Callable[[str], bool], most: int) -> tuple[Sheet, int, str]:
    """The sheet, read no further than `most` rows; the header's line or 0; and the delimiter."""
    if source.path.suffix.lower() in WORKBOOKS:
        sheet = read_sheet(source, log, most)
        return sheet, -_header(sheet.rows[:_TITLE_ROWS], is_heading)[2], ""
    text = read_text(source.path, log)
    head = "\n".join(text.split("\n", 4 * _TITLE_ROWS)[: 4 * _TITLE_ROWS])
    try:
        found = {d: _header(list(itertools.islice(_split(head, d), _TITLE_ROWS)), is_heading) for d in ",;\t|"}
        delimiter = max(found, key=found.__getitem__)
        return Sheet(list(itertools.islice(_split(text, delimiter), most))), -found[delimiter][2], delimiter
    except csv.Error as error:
        log.stop(str(source), None, f"it is not readable as CSV ({error}); look for a quote that is never closed")


def _is_units(cells: list[str]) -> bool:
    if len(cells) > 1 and _NO_UNIT.fullmatch(cells[0]):
        cells = ["", *cells[1:]]
    units = [parse_unit(cell) for cell in cells if cell.strip("-–[]() ")]
    telling = any(re.search(r"(?i)[kMG]W|^\W?Wh?\W?$|/|p\.?u", cell) for cell in cells[len(cells) > 1 :]) or not units
    return telling and None not in units


def read_table(source: Source, log: Log, is_heading: Callable[[str], bool], expected: str) -> Table:
    """The header is the early row that has the most known headings."""
    file = str(source)
    limit = MAX_SERIES if source.key == "forecast" else 4 * MAX_BUSES
    (rows, day_zero), header_line, delimiter = _sheet(source, log, is_heading, limit + 2 * _TITLE_ROWS)
    if not header_line:
        log.stop(file, 1, f"no header row found; the columns are {expected}")
    if len(rows) == limit + 2 * _TITLE_ROWS:
        log.stop(file, None, f"it has more than the limit of {limit:,} rows; keep only those that you need")
    blanks = _blanks([line for line, _ in rows if line >= header_line])
    explicit = [line for line, cells in rows if not any(cells)]
    blanks += explicit
    rows = [(line, cells) for line, cells in rows if any(cells) and not _is_decoration(cells)]
    above = [cells for line, cells in rows if line < header_line]
    headings, *body = [cells for line, cells in rows if line >= header_line]
    lines = [line for line, _ in rows if line > header_line]
    width = max(n + 1 for n, heading in enumerate(headings) if heading)
    bands = [""] * width
    remarks = [", ".join(filter(None, cells)) for cells in above]
    if above and not above[-1][0].startswith("#"):
        bands = _bands(above[-1], width)
    if body and source.key != "edges" and _is_units(body[0]):
        units, lines = body.pop(0), lines[1:]
        pairs = itertools.zip_longest(headings, units, fillvalue="")
        headings = [_with_unit(name, unit.strip("()[]")) for name, unit in pairs]
    elif above and _filled(above[-1]) > 1 and _is_units(above[-1]):
        bands = [*above[-1], *[""] * width]
    kept: Rows = []
    over_time = source.key in ("forecast", "demand_profile")
    start = min(next(n for n, cell in enumerate(cells) if cell) for cells in (headings, *body))
    for line, cells in zip(lines, body, strict=True):
        text = ", ".join(filter(None, cells))
        comment = text.startswith("#") and _filled(cells) == 1 and not ERROR.fullmatch(text)
        if comment or (_is_prose(cells) and _REMARK.fullmatch(text)):
            remarks.append(text)
        elif over_time and text[0].isalpha() and _SUMMARY.fullmatch(next(filter(None, cells))):
            log.note(
                f"{file}:{line}: the row {quoted(next(filter(None, cells)))} sums up the others, and was passed over"
            )
        elif any(cell for n, cell in enumerate(cells) if n >= width or (n > start and not headings[n])):
            fix = "; with commas between columns, write decimals with a point" if delimiter == "," else ""
            log.add(file, line, f"this row has a value in a column with no heading{fix}")
        elif delimiter and any("\n" in cell for cell in cells):
            log.add(file, line, "a cell runs on over a line break; look for a quote that is never closed")
        else:
            kept.append((line, cells))
    if not body:
        log.note(f"{file} has a header and no rows")
    columns = [
        Column(" ".join(headings[n].split("\n")), [cells[n] if n < len(cells) else "" for _, cells in kept], bands[n])
        for n in range(start, width)
    ]
    commas = any(_DECIMAL_COMMA.fullmatch(cell.lstrip("$€£ ")) for _, cells in kept for cell in cells if "," in cell)
    columns = [column for column in columns if column.heading or any(column.cells)]
    columns = _apply_unit_columns(columns, remarks)
    lines = [line for line, _ in kept]
    blanks = sorted(
        line for line in blanks if line > header_line and (line < max(lines, default=0) or line in explicit)
    )
    return Table(file, header_line, columns, lines, "\n".join(remarks), commas, blanks, day_zero)


def _is_decoration(cells: list[str]) -> bool:
    return cells[0][:1] in "`~-:=|+" and all(_DECORATION.fullmatch(cell) for cell in cells if cell)


def _blanks(lines: list[int]) -> list[int]:
    """The first line of each hole among these, unless the whole file is double-spaced."""
    holes = [(a + 1, b - a) for a, b in itertools.pairwise(lines)]
    usual = min((size for _, size in holes), default=1) if len(holes) > 2 else 1
    return [line for line, size in holes if size > usual]


def _apply_unit_columns(columns: list[Column], remarks: list[str]) -> list[Column]:
    """A column of units speaks for the column before it and, if it has just one unit, for the whole table."""
    kept: list[Column] = []
    for column in columns:
        names = set(column.cells)
        if not (_UNIT_HEADING.fullmatch(column.heading) and names and all(map(_is_a_measure, names))):
            kept.append(column)
        elif len(names) == 1:
            remarks.append(f"in {column.cells[0]}")
            if kept:
                kept[-1] = kept[-1]._replace(band=column.cells[0])
        elif kept and all(_NUMBER.match(cell) for cell in kept[-1].cells):
            kept[-1] = kept[-1]._replace(cells=[f"{a} {b}" for a, b in zip(kept[-1].cells, column.cells, strict=True)])
        else:
            kept.append(column)
    return kept


def _is_a_measure(text: str) -> bool:
    unit = parse_unit(text)
    return unit is not None and (unit.kind in ("power", "energy") or (unit.kind == "money" and len(text) > 1))


def _with_unit(heading: str, unit: str) -> str:
    repeated = heading.lower().rstrip(")] ").endswith(unit.lower())
    return f"{heading} ({unit})" if parse_unit(unit) and not (repeated and len(unit) > 1) else heading


def _is_prose(cells: list[str]) -> bool:
    return _filled(cells) == 1 or (cells[0].startswith("#") and not any(map(_NUMBER.match, cells)))


def _bands(titles: list[str], width: int) -> list[str]:
    """Each title runs on to the next. One alone is the whole table's."""
    if _filled(titles) < 2:
        return [""] * width
    return list(itertools.accumulate([*titles, *[""] * width], lambda last, title: title or last))
