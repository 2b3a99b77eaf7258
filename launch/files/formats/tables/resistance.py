"""The resistances and charging in a table of lines.

Most uses of a table need neither, so one that cannot be read does not refuse the table. It is a fault only under
`network: dc-losses` or in an AC check.
"""

import re

from .....nodes.dispatch.model.generator import LIMIT
from .....nodes.framework.text import parse_number, quoted
from ...syntax.faults import MAX_FAULTS, Fault, Log
from ...syntax.values import Fields
from .columns import Columns, Field
from .vocabulary import IGNORE

# By a heading's name: the line's key, and the factor that gives it.
_MEANINGS: dict[str, tuple[str, float]] = {
    **dict.fromkeys(("r", "brr", "resistance"), ("resistance", 1.0)),
    **dict.fromkeys(("b", "brb", "charging"), ("charging", 1.0)),
    "halfb": ("charging", 2.0),
}
_PER_UNIT = re.compile(r"(r|brr|resistance|b|brb|charging|halfb)(pu|perunit)?(%)?")


def loss_cells(log: Log, columns: Columns, row: int) -> Fields:
    """One row's `resistance` and `charging`, per unit."""
    table = columns.table
    cells: Fields = {}
    for field in columns.fields:
        text = field.column.cells[row]
        if field.key != IGNORE or field.told or field.name not in _MEANINGS or not text:
            continue
        key, factor = _MEANINGS[field.name]
        cell = table.item(row, text)
        try:
            if key in cells:
                raise ValueError(f"two columns give the {key}; remove one")
            value = parse_number(text, {"%": 0.01}, decimal_comma=cell.decimal_comma)
            if not abs(value) <= LIMIT / 2:
                raise ValueError(f"{quoted(text)} is out of range")
            if value:
                cells[key] = cell.with_text(repr(value * factor * _scale(columns, field, text)))
        except ValueError as error:
            fault = Fault(table.file, table.lines[row], f"column {field.label}: {error}")
            if len(log.resistances) < MAX_FAULTS and all(each.message != fault.message for each in log.resistances):
                log.resistances.append(fault)
    return cells


def _scale(columns: Columns, field: Field, cell: str) -> float:
    """The factor that makes a column's numbers per unit. Raises ValueError if they are in other units."""
    heading = _PER_UNIT.fullmatch(re.sub(r"[\s_.()\[\],-]", "", field.column.heading.lower()))
    reactance = columns.find("reactance")
    unit = reactance.unit if reactance else None
    says_unit = heading is not None and bool(heading[2] or heading[3])
    in_ohms = (unit is not None and unit.kind == "ohm") or any(each.name == "bus0" for each in columns.fields)
    if heading is None or (in_ohms and not says_unit):  # PyPSA's tables, with their bus0, are in ohms
        raise ValueError("losses need per-unit values; convert the resistances and reactances, and add (pu) to both")
    if not says_unit and unit and unit.scale != 1 and not cell.endswith("%"):
        raise ValueError("the reactances are in percent; add (%) or (pu) to this heading")
    return 0.01 if heading[3] and not cell.endswith("%") else 1.0
