"""What each column of a table means. A doubt is never guessed: it is refused, with the line that settles it."""

import difflib
import re
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from .....nodes.dispatch.model.written_units import Unit, has_own_unit, parse_unit
from .....nodes.framework.text import parse_number, quoted, suggest
from ...syntax.tree import Item
from ...syntax.values import Values, normal_key
from .fuel import PARTS, without_heat_unit
from .headings import Heading, is_about_money, odd_unit, plain, read_heading, splits, title_units, units_in
from .layout import Column, Table, read_table
from .source import Source
from .vocabulary import BUS_NAMES, IGNORE, LETTERS, METERINGS, REMARKS, SERIES, TERMS, UNSAID, Doubt, Vocabulary

SWITCH = {
    **dict.fromkeys(("1", "true", "on", "yes", "y", "inservice", "online", "closed"), True),
    **dict.fromkeys(("0", "false", "off", "no", "n", "outofservice", "offline", "open"), False),
}
_MAX_CHOICES = 10  # meanings that an error lists
_POWERS = {1e-6: "W", 1e-3: "kW", 1.0: "MW", 1e3: "GW"}


@dataclass
class Field:
    """A column with its meaning. One that has a `problem` keeps the table from being read."""

    column: Column
    name: str
    key: str
    unit: Unit | None
    told: bool = False  # by the topology's `columns`
    problem: str | None = None
    said: str = ""  # what the topology says of it
    metering: str | None = None  # one of METERINGS, if it says that

    @property
    def described(self) -> str:
        """Its heading, or what the topology says of it where that has a unit."""
        return self.said if self.said.endswith(")") else self.column.heading

    @property
    def label(self) -> str:
        return quoted(self.column.heading) if self.column.heading else "the first column, with no heading,"

    def doubt(self, why: str, guess: str | None = None) -> None:
        self.problem, self.key = self.problem or f"column {self.label} is in doubt: {why}", guess or self.key

    def text(self, row: int) -> str:
        """A cell, with its column's unit where it has none of its own. Money is left to `Item.unit`."""
        cell, unit = self.column.cells[row], self.unit
        if not unit or not (cell[-1:].isdigit() or cell.endswith(".")):
            return cell
        if unit.kind in ("power", "apparent", "energy") and self.key not in ("cost_curve", "base"):
            return f"{cell} {_POWERS[unit.scale]}{'h' * (unit.kind == 'energy')}"
        if unit.kind == "ramp":
            return f"{cell} {_POWERS.get(unit.scale) or _POWERS[float(f'{unit.scale / 60:.1g}')]}/" + (
                "h" if unit.scale in _POWERS else "min"
            )
        suffixes = {("share", 0.01): "%", ("apparent", 1e-3): " kVA", ("time", 3600.0): " h", ("time", 60.0): " min"}
        return cell + (suffixes | {("time", 1e-3): " ms", ("time", 1e-6): " us"}).get((unit.kind, unit.scale), "")


def switch_word(cell: str) -> str:
    return re.sub(r"[\s_]|\.0*$", "", cell.lower())


class Columns:
    """`special` knows headings that the vocabulary cannot, such as the names of buses."""

    def __init__(
        self,
        values: Values,
        source: Source,
        vocabulary: Vocabulary,
        special: Callable[[str], Heading | None] = lambda text: None,
    ) -> None:
        self._values, self.source, self._vocabulary, self._special = values, source, vocabulary, special
        self._told = {(heading.text or "").strip(): (heading, meaning) for heading, meaning in source.columns}
        self._refused = False
        self._unused = set(self._told)
        self.table: Table = read_table(source, values.log, self._is_heading, self._choices)
        self.fields = [self._field(column) for column in self.table.columns]
        for text in sorted(self._unused.difference(self.table.unit_columns)):
            headings = [column.name for column in self.table.columns]
            values.fault(
                self._told[text][0], f"{source.written} has no column {quoted(text)}; {suggest(text, headings)}"
            )

    @property
    def _choices(self) -> str:
        return ", ".join(list(self._vocabulary.keys)[:_MAX_CHOICES])

    def _read(self, text: str) -> Heading:
        return self._special(text) or read_heading(text, self._vocabulary)

    def _is_heading(self, text: str) -> bool:
        heading = self._read(text)
        known = heading.meaning is not None or heading.name in LETTERS.keys() - {"a", "b", "c"}
        return text in self._told or (known and text != "#" and not text[0].isdigit())

    def find(self, key: str) -> Field | None:
        return next((field for field in self.fields if field.key == key), None)

    def taken_as(self, field: Field, key: str) -> Field:
        """A forecast's column gets its meaning, and so any unit from a title, only where it is used."""
        taken = Field(field.column, field.name, key, field.unit, metering=field.metering)
        heading = field.column.heading
        cells = field.column.cells
        units: list[Unit] = []
        odd = None
        if not (field.told and field.unit):
            # A name such as net_p_kwh has several readings, and its use chooses among them.
            last = [unit for _, unit in splits(heading) if unit]
            units = units_in(heading, SERIES[key]) or units_in(heading, ("power", "energy", "money"))
            units = units or [unit for unit in last if unit.kind in SERIES[key]][:1] or last[:1]
            if len(units) > 1 and "%" in heading:  # as in `incl. 19 % VAT`
                units = [unit for unit in units if unit.kind != "share"]
            taken.unit = next(iter(units), None)
            odd = odd_unit(heading, taken.unit)
        if not taken.unit and not odd:
            self._from_titles(taken, SERIES[key])
        why = None
        if odd:
            why = f"{quoted(odd)} in it is not understood"
        elif len(units) > 1 or taken.problem:
            why = "several units are named for it"
        elif units and units[0].coin == 0.01 and units[0].order is None and not any(map(has_own_unit, cells)):
            why = "it does not say whether its cents are for each kWh"
        if why:
            line = self.source.line({field.column.name: "UNIT"})
            taken.problem = f"column {field.label} is in doubt: {why}; put its unit in place of UNIT in {line}"
        elif taken.unit and (taken.unit.kind not in SERIES[key] or taken.unit.order not in (None, 1)):
            taken.doubt("its unit does not fit what it is used for; convert it")
        return taken

    def _field(self, column: Column) -> Field:
        text = column.heading
        name, meaning, unit = self._read(text)
        said = [key for key in (column.name, text) if key in self._told]
        said = said or [key for key in self._told if normal_key(key) == normal_key(text)]
        if not said and str(meaning).startswith("series "):  # which is also picked by its heading less its unit
            headings = {normal_key(each.heading) for each in self.table.columns}
            said = [key for key in self._told if plain(key) == name and normal_key(key) not in headings]
        if said:
            self._unused.difference_update(said)
            return self._told_field(column, Heading(name, meaning, unit), self._told[said[0]][1])
        field = Field(column, name, meaning if isinstance(meaning, str) else IGNORE, unit)
        cells = {switch_word(cell) for cell in column.cells if cell}
        if isinstance(meaning, Doubt) and not cells <= set(meaning.harmless):
            field.doubt(meaning.why, meaning.guess)
        elif meaning is None and (cells or not column.cells) and not self._is_letter(field):
            self._unknown(field)
        elif meaning in (IGNORE, "name") and not cells <= {"0"} and is_about_money(text):
            field.doubt("it looks like a cost", UNSAID)
        return field

    def _told_field(self, column: Column, heading: Heading, item: Item) -> Field:
        """The topology's word wins. The heading adds only a unit, where the topology gives none."""
        words = self._values.text(item, "a column's meaning") or ""
        text = column.heading
        field = Field(column, heading.name, IGNORE, None, told=True, said=words)
        if words.lower() == IGNORE:
            return field
        if isinstance(heading.meaning, str) and heading.meaning.startswith("series "):
            metering, _, rest = words.partition(" ")
            unit = parse_unit(rest if metering.lower() in METERINGS else words)
            if unit or metering.lower() in METERINGS:
                field.key, field.unit = heading.meaning, unit
                field.metering = metering.lower() if metering.lower() in METERINGS else None
                return field
        name, key, unit = self._read(words) if words != UNSAID and "UNIT" not in words else Heading("", None)
        if not isinstance(key, str) or key == IGNORE:
            choices = ", ".join(METERINGS) if self.source.key == "forecast" else self._choices
            what = "a unit in place of UNIT" if "UNIT" in words else f"ignore, or one of: {choices}"
            self._values.log.stop(
                item.file, item.line, f"{quoted(words)} is no meaning for {quoted(text)}; write {what}"
            )
        field.key = key
        field.name = name if key.startswith("series ") else heading.name
        kinds = self._vocabulary.keys.get(key, ("power", "energy", "money", "share"))
        guessed = heading.unit or _any_unit(text)
        stated = guessed and guessed.kind != "foreign" and (guessed.kind in kinds or re.search(r"(?i)w|/|[)\]]", text))
        if key.startswith("series "):  # its heading's unit is read where it is used
            field.unit = unit
            return field
        field.unit = unit or (guessed if stated else None)
        if not field.unit and (odd := odd_unit(text)) and self._vocabulary.keys.get(key) and key not in PARTS:
            field.doubt(f"its unit {quoted(odd)} is not known; convert it, or give the unit too", f"{key} (UNIT)")
        return field

    def _is_letter(self, field: Field) -> bool:
        return field.name in LETTERS and not field.told and TERMS[0] in self._vocabulary.keys

    def _unknown(self, field: Field) -> None:
        """Only a slip of the fingers earns a suggestion: the same letters, or all but one."""
        keys = {plain(key): key for key in self._vocabulary.keys}
        close = [
            name
            for name in difflib.get_close_matches(field.name, keys, 3, 0.8)
            if len(name) > 4 and name[0] == field.name[0] and abs(len(name) - len(field.name)) <= 1
        ]
        field.problem = f"unknown column {field.label}"
        if close:
            field.key = keys[close[0]]
            field.problem += f"; did you mean {quoted(field.key)}?"
        else:
            field.key = UNSAID

    def _guess(self, field: Field) -> str:
        """For the line to paste. Only a column of words, in a table that lacks nothing it could be, is ignored."""
        if field.key != UNSAID or not (field.problem or "").startswith("unknown"):
            return field.key
        lacking = [key for key in self._vocabulary.keys if not self.find(key)]
        unit = _any_unit(field.column.heading)
        unknown = [
            f
            for f in self.fields
            if f.key == UNSAID and (u := _any_unit(f.column.heading)) and unit and u.kind == unit.kind
        ]
        if unit and len(unknown) == 1:
            wanted = {"power": ("demand", "max", "total"), "money": ("cost_linear",) * (unit.order == 1)}
            return next((key for key in wanted.get(unit.kind, ()) if key in lacking), UNSAID)
        wordy = not any(re.match(r"\W?\d", cell) for cell in field.column.cells)
        may_name = any(key in lacking for key in ("bus", "from", "to")) and not self.source.alone
        if (
            wordy
            and not unit
            and not is_about_money(field.column.heading)
            and not (may_name and self._names_something(field))
        ):
            return IGNORE
        return UNSAID

    def _names_something(self, field: Field) -> bool:
        return (
            bool(self._vocabulary.required)
            or re.search(r"(?i)bus|node|knoten|site|station", field.column.heading) is not None
        )

    def settle(self) -> bool:
        """Weigh the columns against each other. Says whether the table can be read, and notes how."""
        self._letters([field for field in self.fields if self._is_letter(field)])
        self._buses()
        self._cost_parts()
        for field in self.fields:
            self._check_values(field)
            if not field.unit and not field.problem:
                self._from_titles(
                    field, self._vocabulary.keys.get(field.key, ("power",) * field.key.startswith("bus "))
                )
            self._check_unit(field)
        self._twins()
        if problems := [field for field in self.fields if field.problem]:
            self._ask(problems)
        elif missing := [key for key in self._vocabulary.required if not self.find(key)]:
            self.refuse(f"it needs a column headed {quoted(missing[0])}")
        if not self._refused:
            self._note()
        return not self._refused

    def refuse(self, why: str) -> None:
        self._refused = True
        self._values.log.add(self.table.file, self.table.line, why)

    def _letters(self, fields: list[Field]) -> None:
        """a, b and c run from the constant in some books, and to it in others."""
        orders = {LETTERS[f.name]: f.unit.order for f in fields if f.unit and f.unit.order is not None}
        if 1 in orders and len(orders) > 1:  # beside units that are whole, a currency alone is the constant's
            orders |= {LETTERS[f.name]: 0 for f in fields if f.unit and f.unit.order is None}
        ways = [way for way in ((2, 1, 0), (0, 1, 2)) if all(way[place] == n for place, n in orders.items())]
        sizes = {LETTERS[field.name]: _typical(field.column.cells) for field in fields}
        likely = (0, 1, 2) if sizes.get(0, 0.0) > sizes.get(2, sizes.get(1, 0.0)) else (2, 1, 0)
        for field in fields:
            place = LETTERS[field.name]
            if place in orders and orders[place] < len(TERMS):
                field.key = TERMS[orders[place]]
            elif len(ways) == 1:
                field.key = TERMS[ways[0][place]]
            else:
                why = "the first letter is the quadratic term in some books and the constant in others"
                field.doubt(why, TERMS[likely[place]])
        names = {field.name for field in self.fields if not field.told}
        for field in self.fields if "c3" in names and "c0" not in names else ():
            if field.name in ("c1", "c2", "c3"):
                order = field.unit and field.unit.order
                field.key = TERMS[3 - int(field.name[1]) if order is None else min(order, 3)]
                if order is None:
                    field.doubt("with no c0, the digits may count the terms from either end")

    def _buses(self) -> None:
        # Beside another energy, a battery's max_energy is how full it may get; alone, it is its size.
        if not self.find("energy") and (size := self.find("max_energy")) and not size.told and "soc" not in size.name:
            size.key = "energy"
        ranks = BUS_NAMES.split()
        named = sorted(
            (field for field in self.fields if field.key == "bus"),
            key=lambda field: -1 if field.told or field.name not in ranks else ranks.index(field.name),
        )
        for field in named[1:]:
            if field.name in ranks[-3:] and not field.told and field.name != named[0].name:
                field.key = IGNORE
        if not named and "bus" in self._vocabulary.required and (field := self.find("name")):
            field.doubt("it may name the bus, or only the row", "bus")
        ends = {field.name: field for field in self.fields if not field.told}
        if "from" in self._vocabulary.keys and {"bus1", "bus2"} <= ends.keys() and "bus0" not in ends:
            ends["bus1"].key, ends["bus2"].key, ends["bus2"].problem = "from", "to", None

    def _cost_parts(self) -> None:
        """A heat rate, a fuel price and a cost of upkeep are read only where together they are a whole cost."""
        rate, price, upkeep = map(self.find, PARTS)
        whole = self.find("cost_linear") or self.find("cost_curve")
        per_mwh = bool(price and not rate and (price.told or (price.unit and price.unit.order == 1)))
        complete = bool(rate and price) or per_mwh
        for field in filter(None, (rate, price, upkeep)):
            unused = {switch_word(cell) for cell in field.column.cells} <= {"", "0"}
            if not complete and unused:
                field.key = IGNORE
            elif not complete and not (field.told and field is upkeep):
                field.doubt("it is only part of a cost, without both a heat rate and a fuel price", UNSAID)
            elif odd_unit(without_heat_unit(field.described)) and not field.unit:
                field.doubt("its unit is not known; convert it to MMBtu or GJ", UNSAID)
        if complete and whole and not whole.told and "var" not in whole.name:
            whole.doubt("it may be the whole cost, or only what is added to the fuel's; that is cost_om", UNSAID)

    def _check_values(self, field: Field) -> None:
        cells = {switch_word(cell) for cell in field.column.cells if cell}
        hourly = re.search(r"w\W*h", field.column.heading.lower())
        if field.key == "status" or (field.key == "online" and field.name != "online"):
            if not cells <= SWITCH.keys():
                field.doubt("in service is 1 or 0, and other values may be hours on or off", IGNORE)
        elif field.name in ("type", "bustype") and not field.told and "demand" in self._vocabulary.keys:
            if "4" in cells and cells <= set("1234"):
                field.doubt("type 4 is an isolated bus in MATPOWER; remove its row before you ignore the column")
        elif (
            field.name == "cost"
            and not field.told
            and any(re.search(r"\d\s*\*?\s*P|P\^", c) for c in field.column.cells)
        ):
            field.key = "cost_curve"
        elif field.name == "cost" and not field.told and field.unit and field.unit.order == 1 and not hourly:
            field.doubt("a cost for each kW or MW may be that of building it")

    def _from_titles(self, field: Field, kinds: Sequence[str]) -> None:
        kinds = ("power",) if field.key == "ramp" else kinds
        bare = [cell for cell in field.column.cells if cell[-1:].isdigit() and not has_own_unit(cell)]
        if not bare or not kinds or kinds[0] not in ("power", "energy", "money"):
            return
        band = parse_unit(field.column.band)
        for units, sizes in (([band], []) if band else title_units(field.column.band), title_units(self.table.remarks)):
            if kinds[0] == "money":
                found = [self._term_unit(field, unit) for unit in units if unit.kind == "money"]
            else:
                found = [unit for unit in units if unit.kind in (kinds[0], "share")]
                found = found or [Unit("energy", u.scale) for u in units if (u.kind, kinds[0]) == ("power", "energy")]
                found = found or [unit for unit in units if unit.kind in kinds]
            if len(set(found)) > 1:
                field.doubt("the titles name several units", f"{field.key} (UNIT)")
            elif found:
                field.unit = (
                    found[0]._replace(kind="ramp") if (field.key, found[0].kind) == ("ramp", "power") else found[0]
                )
            elif sizes and kinds[0] == "power":
                self._values.log.note(
                    f"{self.table.file}: powers with no unit were read as MW, although a title speaks of {sizes[0]}"
                )
            if found:
                return

    def _term_unit(self, field: Field, unit: Unit) -> Unit:
        """A title's $/kWh says that output is in kW, in every term."""
        if unit.order != 1 or field.key not in TERMS:
            return unit
        return unit._replace(scale=unit.scale ** TERMS.index(field.key), order=TERMS.index(field.key))

    def _check_unit(self, field: Field) -> None:
        unit, keys = field.unit, self._vocabulary.keys
        if "soc" in field.name and not unit and field.key in ("min_energy", "max_energy", "initial", "final"):
            field.doubt("it may be a share, a percentage or MWh", f"{field.key} (UNIT)")
        if (
            not unit
            or field.problem
            or field.key in (IGNORE, "name")
            or field.key.startswith(("series ", "timestamp "))
        ):
            return
        shares = {"min": "min_share", "max": "max_share", "total": "factor"}
        if unit.kind == "share" and shares.get(field.key) in keys:
            field.key = shares[field.key]
        if unit.kind not in keys.get(field.key, ("power",)):
            field.doubt(f"its unit does not fit {field.key}; convert its values", f"{field.key} (UNIT)")
        elif field.key in TERMS and unit.order not in (None, TERMS.index(field.key)):
            field.doubt(f"its unit is not that of {field.key}", TERMS[min(unit.order or 0, 3)])
        elif field.key in ("min_share", "max_share") and not any(
            f.key == "max" and f is not field for f in self.fields
        ):
            field.doubt("it is a share of a rating that the table does not give; convert it to MW", UNSAID)

    def _twins(self) -> None:
        first: dict[str, Field] = {}
        for field in sorted(self.fields, key=lambda field: not field.told):
            if field.key.startswith("series "):  # a forecast's matter only if they are used
                continue
            if field.key not in (IGNORE, UNSAID) and (other := first.setdefault(field.key, field)) is not field:
                if field.key != "name" and not field.problem:
                    field.problem = f"column {quoted(field.key)} is given twice, as {other.label} and {field.label}"
                field.key = IGNORE if field.key == "name" else UNSAID

    def _ask(self, problems: Sequence[Field]) -> None:
        """The first cause, with the columns that share it, and a line to paste that settles them all."""
        first = problems[0]
        cause = (first.problem or "").replace(first.label, "\0", 1)
        alike = [field.label for field in problems if (field.problem or "").replace(field.label, "\0", 1) == cause]
        said = cause.replace("\0", ", ".join(alike[:3]) + ", …" * (len(alike) > 3))
        line = self.source.line({field.column.name: self._guess(field).removeprefix("bus ") for field in problems})
        where = "save it as a topology" if self.source.alone else "use it"
        self.refuse(f"{said}{'' if said.endswith('?') else '.'} Correct this and {where}: {line}")

    def _note(self) -> None:
        read, passed = list[str](), list[str]()
        for field in self.fields:
            heading, unit = field.column.heading, field.unit
            titled = unit is not None and not _any_unit(heading) and not field.told
            if field.key in (IGNORE, "name"):
                passed += [field.label.rstrip(",")] * (plain(heading) not in REMARKS)
            elif titled or (
                field.name != plain(field.key) and not field.key.startswith(("bus ", "series ", "timestamp "))
            ):
                how = f" in {_POWERS[unit.scale]}" if unit and unit.kind == "power" else ""
                how += " per kWh" if unit and unit.kind == "money" and unit.scale > 1 else ""
                read.append(f"{field.label.rstrip(',')} as {field.key}{how}")
        parts = [f"{verb} {', '.join(each[:40])}" for verb, each in (("read", read), ("passed over", passed)) if each]
        if parts:
            self._values.log.note(f"{self.table.file}: {'; '.join(parts)}")


def _any_unit(heading: str) -> Unit | None:
    """Of a heading whose name is not known. A lone letter counts only in brackets."""
    bracketed = heading.rstrip().endswith((")", "]"))
    units = (u for name, u in splits(heading) if u and (bracketed or len(plain(heading)) > len(plain(name)) + 1))
    unit = next(units, None) or (parse_unit(heading) if "/" in heading else None)
    among_words = units_in(heading, ("power", "energy", "money"))
    return unit or (among_words[0] if len(among_words) == 1 else None)


def _typical(cells: Sequence[str]) -> float:
    try:
        return statistics.median(abs(parse_number(cell)) for cell in cells if cell)
    except ValueError:
        return 0.0
