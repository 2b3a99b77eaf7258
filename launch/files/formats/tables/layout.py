"""Finding the table in a sheet: its header, its rows, and the titles and remarks around it."""

import contextlib
import csv
import io
import itertools
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

from .....nodes.dispatch.model.written_units import parse_unit
from .....nodes.dispatch.model.written_zones import plain_zones
from .....nodes.framework.text import quoted, suggest
from ...syntax.decoding import read_text
from ...syntax.faults import MAX_BUSES, Log
from ...syntax.tree import Item
from .source import OVER_TIME, TOTAL, WORKBOOKS, Source
from .stamps import is_stamp
from .workbook import Rows, Sheet, read_sheet

MAX_FORECAST_ROWS = 1_100_000  # two years of minutes
_TITLE_ROWS = 50  # the header is looked for this far down
_DECIMAL_COMMA = re.compile(r"[+-]?(?:0?,\d+|[\d.]+,(?:\d{1,2}|\d{4,})|\d{4,},\d+)(?![\d,.]).*")
_DECORATION = re.compile(r"```.*|~~~.*|[-:=|+ ]{3,}")  # a code fence, or a rule under a header
_SUMMARY = re.compile(rf"(?:{TOTAL.pattern}|average|avg|mean|min(?:imum)?|max(?:imum)?|peak)(?:\W.*)?", re.IGNORECASE)
ERROR = re.compile(r"#(?:N/?[AV]|[A-ZÜ/0]+[!?]|#+)", re.IGNORECASE)  # such as #N/A, #REF! and #DIV/0!
_BLANKS = {
    *("", "-", "--", "–", "—", "n/a", "n/e", "na", "nan", "null", "none", "unavailable", "unknown"),
    *("-9999", "-9999.0", "-99999"),  # as loggers write it
}
_UNIT_HEADING = re.compile(r"(?i).*(?:units?|uom|unit.of.measure(?:ment)?|einheit|currency)")
_NO_UNIT = re.compile(r"(?i)units?|uom|einheit|utc|local|[-ymdhs:./ ]{5,}")  # what may stand first in a row of units
_NUMBER = re.compile(r"[-+$€£]?\.?\d")
_REMARK = re.compile(
    r"(?is).*\b(?:in (?:[kMG]W|kilowatts?|\S+/[kM]Wh)|time(?:stamp)?s are)\b.*|(?:source|notes?|time ?zone):\s.*"
)


class Column(NamedTuple):
    heading: str
    cells: list[str]
    band: str  # what stands over it, in a row of several titles
    name: str  # its heading, or where several share one, such as `Usage #2`


class Table(NamedTuple):
    file: str
    line: int  # of the header
    columns: list[Column]
    lines: list[int]
    remarks: str
    decimal_comma: bool
    blanks: list[int]  # the lines of empty rows among the others
    day_zero: float  # the wall time from which its day numbers count
    near_header: Rows  # the other rows of words, one of which the user may have meant for the header
    unit_columns: list[str]  # the headings of columns that only gave others their units

    def item(self, row: int, text: str) -> Item:
        item = Item(self.file, self.lines[row], text)
        item.decimal_comma = self.decimal_comma
        return item


def is_blank(cell: str) -> bool:
    """Whether a cell says that there is no value."""
    return cell.lower() in _BLANKS or cell[0] == "#"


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


def _usual_width(rows: Rows) -> int:
    return Counter(_filled(cells) for _, cells in rows[::-1]).most_common(1)[0][0] if rows else 0


def _header(rows: Rows, is_heading: Callable[[str], bool]) -> tuple[int, int, int]:
    """How many known headings the likeliest header has, how many cells, and minus its line.

    With no name to go by, it is the last full row of words before the numbers start.
    """
    usual = _usual_width(rows)
    rows = [(n, cells) for n, cells in rows if any(cells) and not _is_decoration(cells)]
    # A forecast takes any word for a heading, so a title or a row of data must not pass for its header.
    first_data = next((n for n, cells in rows if _filled(cells) >= usual and _holds_numbers(cells)), math.inf)
    wordy = [(n, cells) for n, cells in rows if not all(_NUMBER.match(cell) for cell in cells if cell)]
    wordy = [(n, cells) for n, cells in wordy if n < first_data] or wordy
    named = [(n, cells) for n, cells in wordy if not (n > wordy[0][0] and _filled(cells) > 2 and _is_units(cells))]
    scores = [(sum(map(is_heading, set(cells) - {""})), -n, _filled(cells)) for n, cells in named]
    is_one_column = all(_filled(cells) == 1 for _, cells in rows)  # and so a title is as wide as the header
    if first_data < math.inf and is_one_column:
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


def _sheet(source: Source, log: Log, is_heading: Callable[[str], bool]) -> tuple[Sheet, int, str]:
    """The sheet; the header's line, or 0; and the delimiter. A file past the limit of rows is refused unread."""
    limit = MAX_FORECAST_ROWS if source.key == "forecast" else 4 * MAX_BUSES
    most = limit + 2 * _TITLE_ROWS
    too_long = f"it has more than the limit of {limit:,} rows; keep only those that you need"
    if source.path.suffix.lower() in WORKBOOKS:
        sheet = read_sheet(source, log, most)
        if len(sheet.rows) == most:
            log.stop(str(source), None, too_long)
        return sheet, source.header or -_header(sheet.rows[:_TITLE_ROWS], is_heading)[2], ""
    text = read_text(source.path, log)
    if text.count("\n") - text.count("\n\n") >= most:
        log.stop(str(source), None, too_long)
    if re.match(r"100\W+NEM1[23]\b", text):
        log.stop(str(source), 1, "this is a NEM12 meter file; export it with a row for each interval")
    skipped = max(source.header - 1, 0)
    head = "\n".join(text.split("\n", skipped + 4 * _TITLE_ROWS)[skipped : skipped + 4 * _TITLE_ROWS])
    try:
        heads = {d: list(itertools.islice(_split(head, d), _TITLE_ROWS)) for d in ",;\t|"}
        found = {d: _header(rows, is_heading) for d, rows in heads.items()}
        # One that splits only a title is no delimiter.
        delimiter = max(found, key=lambda d: (found[d][0] > 0 and _usual_width(heads[d]) > 1, found[d]))
        rows = list(itertools.islice(_split(text, delimiter), 2 * most))
        return Sheet(rows), source.header or -found[delimiter][2], delimiter
    except csv.Error as error:
        log.stop(str(source), None, f"it is not readable as CSV ({error}); look for a quote that is never closed")


def _is_units(cells: list[str]) -> bool:
    if len(cells) > 1 and (_NO_UNIT.fullmatch(cells[0]) or plain_zones(cells[0])):
        cells = ["", *cells[1:]]
    units = [parse_unit(cell) for cell in cells if cell.strip("-–[]() ")]
    telling = any(re.search(r"(?i)[kMG]W|^\W?Wh?\W?$|/|p\.?u", cell) for cell in cells[len(cells) > 1 :]) or not units
    return telling and None not in units


def read_table(source: Source, log: Log, is_heading: Callable[[str], bool], expected: str) -> Table:
    """Unless the topology names its line, the header is the early row that has the most known headings."""
    file = str(source)
    (rows, day_zero), header_line, delimiter = _sheet(source, log, is_heading)
    if not header_line:
        log.stop(file, 1, f"no header row found; the columns are {expected}, and `header` can name its line")
    blanks = _blanks([line for line, _ in rows if line >= header_line])
    explicit = [line for line, cells in rows if not any(cells)]
    rows = [row for row in rows if any(row[1]) and not _is_decoration(row[1])]
    place = next((place for place, (line, _) in enumerate(rows) if line == header_line), None)
    if place is None:
        log.stop(file, header_line, "this line holds no headings; correct `header`")
    above = rows[:place]
    headings, bands, below = _headings(source, above, rows[place][1], rows[place + 1 : place + 6])
    body = _first_block(source, log, rows[place], rows[place + 1 + len(below) :])
    if not body:
        log.note(f"{file} has a header and no rows")
    remarks = [", ".join(filter(None, cells)) for _, cells in above]
    start = min(next(n for n, cell in enumerate(cells) if cell) for cells in (headings, *(row[1] for row in body)))
    kept = _chosen(source, log, headings, _data(source, log, headings, start, body, delimiter, remarks))
    columns = _columns(headings, bands, start, kept)
    if source.key in OVER_TIME and sum(is_stamp(column.heading) for column in columns) >= 12:
        log.stop(
            file, header_line, "its times run across, with a day in each row; export it with a row for each interval"
        )
    commas = any(_DECIMAL_COMMA.fullmatch(cell.lstrip("$€£ ")) for _, cells in kept for cell in cells if "," in cell)
    if source.decimal:
        commas = source.decimal == "comma"
        columns = [_without_groups(column, "." if commas else ",") for column in columns]
    with_units = _apply_unit_columns(columns, remarks)
    unit_columns = list({column.heading for column in columns} - {column.heading for column in with_units})
    lines = [line for line, _ in kept]
    blanks = sorted(
        line for line in explicit + [line for line in blanks if line < max(lines, default=0)] if line > header_line
    )
    near = above[-_TITLE_ROWS:] + below + [row for row in body[:_TITLE_ROWS] if not _holds_numbers(row[1])]
    return Table(file, header_line, with_units, lines, "\n".join(remarks), commas, blanks, day_zero, near, unit_columns)


def _headings(source: Source, above: Rows, headings: list[str], below: Rows) -> tuple[list[str], list[str], Rows]:
    """The headings with any units from a row below; what stands over each; and the rows below that are no data."""
    width = max(n + 1 for n, heading in enumerate(headings) if heading)
    over = above[-1][1] if above else []
    bands = _bands([] if over[:1] and over[0].startswith("#") else over, width)
    wordy = below[:1]
    if source.key in OVER_TIME:
        wordy = list(itertools.takewhile(lambda row: not any(map(_NUMBER.match, row[1])), below)) or wordy
    for place, (_, cells) in enumerate(wordy):
        if source.key != "edges" and _is_units(cells):
            pairs = itertools.zip_longest(headings, cells, fillvalue="")
            return [_with_unit(name, unit.strip("()[]")) for name, unit in pairs], bands, wordy[: place + 1]
    if _filled(over) > 1 and _is_units(over):
        bands = [*over, *[""] * width]
    return headings, bands, []


def _first_block(source: Source, log: Log, header: tuple[int, list[str]], body: Rows) -> Rows:
    """The rows before the header comes again. The user must then say, by `header`, that this table is the one."""
    line, headings = header
    end = next((place for place, (_, cells) in enumerate(body) if cells == headings), None)
    if end is None or source.key not in OVER_TIME:
        return body
    if not source.header:
        why = f"the file holds several tables, with headers on lines {line} and {body[end][0]}"
        log.stop(str(source), body[end][0], f"{why}; correct this and use it: {source.line(header=line)}")

    def form(place: int) -> list[bool]:
        return [bool(_NUMBER.match(cell)) for cell in body[place][1] if cell][:2]

    while end and form(end - 1) != form(0):  # the titles of the next
        end -= 1
    return body[:end]


def _data(
    source: Source, log: Log, headings: list[str], start: int, body: Rows, delimiter: str, remarks: list[str]
) -> Rows:
    """The rows that hold data, from the column `start` on. Those that hold prose are added to `remarks`."""
    file = str(source)
    width = max(n + 1 for n, heading in enumerate(headings) if heading)
    unheaded = [n for n in range(start + 1, width) if not headings[n]]
    kept: Rows = []
    for row in body:
        line, cells = row
        text = ", ".join(filter(None, cells))
        is_comment = text.startswith("#") and _filled(cells) == 1 and not ERROR.fullmatch(text)
        is_labelled = text[0].isalpha() and _SUMMARY.fullmatch(next(filter(None, cells)))
        if is_comment or (_is_prose(cells) and _REMARK.fullmatch(text)):
            remarks.append(text)
        elif source.key in OVER_TIME and (
            is_labelled or (row is body[-1] and not cells[start] and _is_total(cells, kept))
        ):
            log.note(
                f"{file}:{line}: the row {quoted(next(filter(None, cells)))} sums up the others, and was passed over"
            )
        elif any(cells[width:]) or (unheaded and any(cells[n] for n in unheaded if n < len(cells))):
            fix = "; with commas between columns, write decimals with a point" if delimiter == "," else ""
            log.add(file, line, f"this row has a value in a column with no heading{fix}")
        elif delimiter and "\n" in text and any(_holds_rows(cell, delimiter, width) for cell in cells):
            log.add(file, line, "a cell runs on over a line break; look for a quote that is never closed")
        else:
            kept.append(row)
    return kept


def _holds_rows(cell: str, delimiter: str, width: int) -> bool:
    """Whether a quote has swallowed the rows below, where a remark would only have several lines."""
    return any(line.count(delimiter) >= width - 1 - (width > 2) for line in cell.split("\n")[1:])


def _is_total(cells: list[str], rows: Rows) -> bool:
    for n, cell in enumerate(cells):
        with contextlib.suppress(ValueError, IndexError):
            total = math.fsum(float(other[n].replace(",", ".")) for _, other in rows)
            if total and len(rows) > 1 and math.isclose(float(cell.replace(",", ".")), total, rel_tol=1e-3):
                return True
    return False


def _chosen(source: Source, log: Log, headings: list[str], rows: Rows) -> Rows:
    """Those that the topology's `where` keeps."""
    folded = list(map(_folded, headings))
    for heading, wanted in source.where:
        name = heading.text or ""
        if _folded(name) not in folded:
            why = f"{source.written} has no column {quoted(name)}"
            log.stop(heading.file, heading.line, f"{why}; {suggest(name, headings)}")
        n = folded.index(_folded(name))
        found = {cell: _folded(cell) for cell in dict.fromkeys(cells[n] for _, cells in rows if n < len(cells))}
        values = {_folded(each.text or ""): each.text or "" for each in wanted.items or [wanted]}
        if values.keys().isdisjoint(found.values()):
            value = next(iter(values.values()))
            why = f"no row of {source.written} has {quoted(value)} under {quoted(name)}"
            log.stop(wanted.file, wanted.line, f"{why}; {suggest(value, list(found)[:100])}")
        rows = [row for row in rows if n < len(row[1]) and found[row[1][n]] in values]
    return rows


def _folded(text: str) -> str:
    return unicodedata.normalize("NFKC", text).strip().casefold()


def _columns(headings: list[str], bands: list[str], start: int, rows: Rows) -> list[Column]:
    width = max(n + 1 for n, heading in enumerate(headings) if heading)
    counts = Counter(headings)
    seen: Counter[str] = Counter()
    columns: list[Column] = []
    for n in range(start, width):
        seen[headings[n]] += 1
        heading = " ".join(headings[n].split("\n"))
        name = f"{heading} #{seen[headings[n]]}" if heading and counts[headings[n]] > 1 else heading
        cells = [cells[n] if n < len(cells) else "" for _, cells in rows]
        if heading or any(cells):
            columns.append(Column(heading, cells, bands[n], name))
    return columns


def _without_groups(column: Column, mark: str) -> Column:
    """`mark` stands between a number's thousands."""
    grouped = re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+(?![\d{mark}])")
    return column._replace(cells=[cell.replace(mark, "") if grouped.match(cell) else cell for cell in column.cells])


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
        names = {cell for cell in set(column.cells) if not is_blank(cell)}
        if not (_UNIT_HEADING.fullmatch(column.heading) and names and all(map(_is_a_measure, names))):
            kept.append(column)
        elif len(names) == 1:
            unit = names.pop()
            remarks.append(f"in {unit}")
            if kept:
                kept[-1] = kept[-1]._replace(band=unit)
        elif kept and all(_NUMBER.match(cell) or is_blank(cell) for cell in kept[-1].cells):
            pairs = zip(kept[-1].cells, column.cells, strict=True)
            kept[-1] = kept[-1]._replace(cells=[cell if is_blank(cell) else f"{cell} {unit}" for cell, unit in pairs])
        else:
            kept.append(column)
    return kept


def _is_a_measure(text: str) -> bool:
    unit = parse_unit(text)
    return unit is not None and (unit.kind in ("power", "energy") or (unit.kind == "money" and len(text) > 1))


def _with_unit(heading: str, unit: str) -> str:
    repeated = heading.lower().rstrip(")] ").endswith(unit.lower())
    return (
        f"{heading} ({unit})"
        if (parse_unit(unit) or plain_zones(unit)) and not (repeated and len(unit) > 1)
        else heading
    )


def _is_prose(cells: list[str]) -> bool:
    return _filled(cells) == 1 or (cells[0].startswith("#") and not any(map(_NUMBER.match, cells)))


def _bands(titles: list[str], width: int) -> list[str]:
    """Each title runs on to the next. One alone is the whole table's."""
    if _filled(titles) < 2:
        return [""] * width
    return list(itertools.accumulate([*titles, *[""] * width], lambda last, title: title or last))
