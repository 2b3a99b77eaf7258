"""A table's rows as the same tree that a topology file's own lists give."""

from .....nodes.dispatch.model.units import MEGAWATTS
from .....nodes.framework.text import quoted
from ...syntax.tree import Item
from ...syntax.values import Fields, Values
from ...topology.connection import CONNECTION_KEYS
from . import fuel
from .columns import SWITCH, Columns, switch_word
from .headings import plain
from .layout import ERROR
from .polynomial import parse_polynomial
from .resistance import loss_cells
from .source import TOTAL, Source
from .vocabulary import BATTERIES, BUSES, DEFERRABLE, EDGES, IGNORE, LINES, PLANNED_GENERATORS, STEADY_GENERATORS, TERMS

_VOCABULARIES = {
    "buses": BUSES,
    "generators": STEADY_GENERATORS,
    "edges": EDGES,
    "lines": LINES,
    "batteries": BATTERIES,
    "deferrable": DEFERRABLE,
}


def read_records(values: Values, source: Source, *, planning: bool = False) -> list[Item]:
    """Each row as a mapping. A generator's keeps its `name` and `status`, which matter to where it goes."""
    vocabulary = PLANNED_GENERATORS if planning and source.key == "generators" else _VOCABULARIES[source.key]
    columns = Columns(values, source, vocabulary)
    if not columns.settle():
        return []
    table, rows = columns.table, list[Fields]()
    for row in range(len(table.lines)):
        cells: Fields = {}
        for field in columns.fields:
            if field.key not in (IGNORE, "name") and ERROR.fullmatch(field.column.cells[row]):
                why = (
                    f"column {field.label} holds {field.column.cells[row]}, a spreadsheet's error; correct its formula"
                )
                values.log.stop(table.file, table.lines[row], why)
            if field.key != IGNORE and field.column.cells[row]:
                cells[field.key] = table.item(row, field.text(row))
                cells[field.key].unit = field.unit
        if cells and source.key == "lines":
            cells |= loss_cells(values.log, columns, row)
        if cells.keys() - {"name"}:
            if "name" in cells and TOTAL.fullmatch(cells["name"].text or ""):
                values.fault(cells["name"], f"{quoted(cells['name'].text)} looks like a row of totals; remove it")
            rows.append(cells)
    for cells in rows:
        for key in cells.keys() & {"status", "online"}:
            if (state := SWITCH.get(switch_word(cells[key].text or ""))) is not None:
                cells[key] = cells[key].with_text(str(state))
    if source.key == "buses":
        rows = _loads(values, rows)
    elif source.key == "generators":
        for cells in rows:
            _generator(values, columns, cells)
    elif source.key == "batteries":
        rows = [_battery(values, cells) for cells in _in_service(values, rows)]
    elif source.key == "deferrable":
        rows = _in_service(values, rows)
    else:
        rows = _lines(values, columns, _in_service(values, rows))
    return [_record(cells) for cells in rows if cells]


def _record(cells: Fields) -> Item:
    """`cost_linear` and its like become `cost: {linear: …}`."""
    place = next(iter(cells.values()))
    pairs: list[tuple[Item, Item]] = []
    groups: dict[str, list[tuple[Item, Item]]] = {}
    for key, cell in cells.items():
        group, _, part = key.partition("_")
        if group in ("cost", "loss"):
            groups.setdefault(group, []).append((cell.with_text(part), cell))
        elif key in CONNECTION_KEYS:
            groups.setdefault("connection", []).append((cell.with_text(key), cell))
        else:
            pairs.append((cell.with_text(key), cell))
    return place.with_pairs(pairs + [(place.with_text(group), place.with_pairs(p)) for group, p in groups.items()])


def _loads(values: Values, rows: list[Fields]) -> list[Fields]:
    """Loads that have names of their own add up on their bus, and so does a shunt."""
    kept, spellings = list[Fields](), dict[str, str]()
    named: dict[str | None, tuple[Fields, set[str | None]]] = {}

    def add(cells: Fields, part: Item | None) -> None:
        if part is not None:
            total = sum(values.number(each, "demand", MEGAWATTS) or 0.0 for each in (cells.get("demand"), part))
            cells["demand"] = part.with_text(repr(total))

    for cells in rows:
        add(cells, cells.pop("shunt", None))
        name = cells.pop("name", None)
        if name and "bus" in cells and cells.keys() <= {"bus", "demand", "online"}:
            bus = cells["bus"].text or ""
            if (alike := spellings.setdefault(plain(bus) or bus, bus)) != bus and not plain(bus).isdigit():
                values.fault(name, f"bus {quoted(bus)} looks like {quoted(alike)}; spell them alike, or further apart")
            if (online := cells.pop("online", None)) and not values.flag(online, "its status"):
                cells.pop("demand", None)  # the load is off, and not its bus
            first, names = named.setdefault(cells["bus"].text, (cells, set()))
            if first is not cells and name.text not in names:
                add(first, cells.get("demand"))
                names.add(name.text)
                continue
            names.add(name.text)
        kept.append(cells)
    return kept


def _scaled(values: Values, rating: Item | None, share: Item) -> Item:
    if rating is None:
        values.fault(share, "this row has a share and no rating")
    size = values.number(rating, "the rating", MEGAWATTS) or 0.0
    return (rating or share).with_text(f"{size * (values.share(share, 'a share of the rating') or 0.0):.15g}")


def _generator(values: Values, columns: Columns, cells: Fields) -> None:
    rating = cells.get("max")
    fuel.add_up(values, cells, {field.key: field.described for field in columns.fields if field.key in fuel.PARTS})
    _as_percentage(values, cells, "ramp")
    for key in ("min", "max"):
        if share := cells.pop(f"{key}_share", None):
            cells[key] = _scaled(values, rating, share)
    if (curve := cells.pop("cost_curve", None)) is None:
        return
    try:
        terms = parse_polynomial(curve.text or "", decimal_comma=curve.decimal_comma)
    except ValueError as error:
        values.fault(curve, str(error))
        return
    field = columns.find("cost_curve")
    if cells.keys() & set(TERMS) or (field and field.name == "cost" and terms.keys() == {0} and terms[0]):
        values.fault(curve, "write this row's cost either as a polynomial in P, such as 20P, or as its terms")
    unit = curve.unit
    if unit and unit.kind == "money" and unit.order and field and field.column.heading.count("/"):
        values.fault(curve, "a cost curve is in money for each hour; one for each MWh would be a marginal cost")
    for order, size in terms.items():
        per = 1.0 if not unit else 1 / unit.scale if unit.kind == "power" else unit.scale
        cells[TERMS[order]] = term = curve.with_text(f"{size * per**order * ((unit and unit.coin) or 1.0):.15g}")
        term.unit = unit._replace(kind="money", scale=1.0, order=order, coin=None) if unit and per != 1 else None


def _in_service(values: Values, rows: list[Fields]) -> list[Fields]:
    return [cells for cells in rows if "status" not in cells or values.flag(cells.pop("status"), "its status")]


def _as_percentage(values: Values, cells: Fields, key: str) -> None:
    """Where a column is per unit, since a bare number would be MW or MWh."""
    if (cell := cells.get(key)) and cell.unit and cell.unit.kind == "share":
        cells[key] = cell.with_text(f"{100 * (values.share(cell, key) or 0.0):.15g}%")


def _battery(values: Values, cells: Fields) -> Fields:
    for key in ("min_energy", "max_energy", "initial", "final"):
        _as_percentage(values, cells, key)
    if hours := cells.pop("hours", None):
        if "energy" in cells:
            values.fault(hours, "this row has both an energy and its hours; remove one")
        length = values.number(hours, "its hours", {"h": 1.0, "min": 1 / 60}) or 0.0
        cells["energy"] = hours.with_text(
            f"{length * (values.number(cells.get('power'), 'power', MEGAWATTS) or 0):.15g}"
        )
    return cells


def _lines(values: Values, columns: Columns, rows: list[Fields]) -> list[Fields]:
    limit, reactance = columns.find("limit"), columns.find("reactance")
    for cells in rows:
        cells.pop("name", None)
        if share := cells.pop("limit_share", None):
            cells["limit"] = _scaled(values, cells.get("limit"), share)
        if limit and limit.name == "ratea" and values.number(cells.get("limit"), "rateA", MEGAWATTS) == 0:
            del cells["limit"]  # MATPOWER's word for none
        if (item := cells.get("reactance")) and (item.text or "").endswith("%"):
            cells["reactance"] = item.with_text(repr(values.share(item, "reactance") or 0.0))
    if reactance and any("reactance" not in cells for cells in rows):
        values.log.note(f"{columns.table.file}: a line with no reactance is a link, whose flow is free to choose")
    if reactance and reactance.unit and reactance.unit.kind == "ohm":
        levels = {
            c for f in columns.fields if "kv" in f.column.heading.lower() or f.name == "vnom" for c in f.column.cells
        }
        angles = (values.number(cells.get(key), key) for cells in rows for key in ("shift", "angle_min", "angle_max"))
        if len(levels - {""}) > 1 or any(angle and abs(angle) < 360 for angle in angles):
            columns.refuse("ohms will not do with several voltages, shifts or angle limits; give reactances per unit")
        values.log.note(f"{columns.table.file}: reactances in ohms give the right flows only on one voltage level")
    return rows
