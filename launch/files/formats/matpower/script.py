"""The tables that a case file leaves behind, found by reading its statements and never by running them.

What cannot be worked out becomes an unknown, and the case is refused if one reaches a column that is read. A
statement that could change anything at all is refused at once.
"""

import fnmatch
import re
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ...syntax.faults import Fault, Log
from . import indexing
from .control import Flow, outline
from .expression import Expression
from .functions import INDICES, indices
from .literal import BadRows, read_literal
from .statements import CONTINUED, Statement, Unreadable, statements
from .values import EMPTY, MAX_CELLS, Matrix, Unknown, Value
from .workspace import Workspace

# The columns that dispatch reads, from 0, and those of a branch that count only as a line.
READ = {
    "bus": [0, 1, 2, 4],
    "gen": [0, 7, 8, 9],
    "branch": [0, 1, 10],
    "dcline": [0, 1, 2],
    "gencost": [0, *range(3, 999)],
}
_LINE_COLUMNS = [3, 5, 8, 9, 11, 12]
VERSION_1 = ("baseMVA", "bus", "gen", "branch", "areas", "gencost")
_ASSIGNMENT = re.compile(r"([A-Za-z]\w*(?:\.\w+)*)\s*([({](?:[^=]|[=~!<>]=)*?[)}\w])?\s*=(?!=)\s*(.*)", re.DOTALL)
_BARE_EQUALS = re.compile(r"(?<![=~!<>])=(?!=)")
_HARMLESS = (
    *("disp", "display", "fprintf", "printf", "warning", "assert", "format", "clc", "close", "more", "tic", "toc"),
    *("save", "savecase"),
)
_RUNS_CODE = re.compile(r"\b(eval|evalc|evalin|assignin|feval|cellfun|arrayfun)\b")

Fields = dict[str, Value]  # of a struct, each with its dot


@dataclass
class Table:
    """NaN stands for what is not known, in columns that are not read. `doubt` says why, if lines need one."""

    rows: np.ndarray
    lines: list[int | None]
    doubt: Fault | None = None


@dataclass
class Contents:
    fields: Fields
    tables: dict[str, Table] = field(default_factory=dict[str, Table])

    @property
    def base(self) -> float | None:
        """baseMVA: None if the case sets none, and NaN if it is not known."""
        if (value := self.fields.get(".baseMVA")) is None:
            return None
        known = isinstance(value, Matrix) and value.size == 1 and not value.why
        return float(value.cells.item()) if known and isinstance(value, Matrix) else float("nan")


def _spoilt(value: Value | None, columns: list[int]) -> bool:
    if isinstance(value, Matrix):
        return bool(value.why and value.doubt[:, [n for n in columns if n < value.shape[1]]].any())
    return value is not None


def _check_for_side_effects(text: str) -> None:
    if _RUNS_CODE.search(text):
        raise Unreadable("it runs other code")
    if re.search(r"(\+\+|--)[A-Za-z(]|[A-Za-z_)]\d*(\+\+|--)", text):
        raise Unreadable("++ and -- change a variable in Octave, and not in MATLAB")


class CaseScript:
    def __init__(self, file: str, log: Log, beside: Callable[[str], Fields | None]) -> None:
        """`beside` reads another case by its name."""
        self._file, self._log, self._beside = file, log, beside
        self._workspace = Workspace()
        self._results = {"mpc": ""}  # the variables that make the case, with the field that each is
        self._lines: dict[str, list[int]] = {}
        self._seen: dict[str, Value | None] = {}
        self._blame: dict[str, Fault] = {}
        self._work = 0

    def read(self, source: str) -> Contents:
        try:
            found = list(statements(source))
            body, headers = outline(found)
        except Unreadable as error:
            self._log.stop(self._file, error.line, str(error))
        for header in headers:
            self._declare(header, main=header is found[0])
        for statement in Flow(self._workspace, self._evaluate, self._refuse).run(body):
            if statement.text == "return":
                break
            try:
                self._apply(statement)
            except (Unreadable, RecursionError) as error:
                self._refuse(statement, str(error) if isinstance(error, Unreadable) else "it is nested too deeply")
            self._review(statement)
        return self._contents()

    def _declare(self, header: Statement, *, main: bool) -> None:
        results, _, call = header.text[len("function") :].rpartition("=")
        words: list[str] = re.findall(r"\w+", call)
        for name in words[1:] if main else words[:1]:
            self._workspace.set(name, Unknown("it is an argument" if main else "the file's own functions are not run"))
        names: list[str] = re.findall(r"\w+", results) if main else []
        if len(names) == 1:
            self._results = {names[0]: ""}
        elif names:
            roles = VERSION_1 if len(names) != 5 or names[4] != "gencost" else (*VERSION_1[:4], "gencost")
            self._results = {name: f".{role}" for name, role in zip(names, roles, strict=False)}

    def _tables(self) -> dict[str, str]:
        """By variable."""
        return {
            name + f".{table}" * (not role): table
            for name, role in self._results.items()
            for table in READ
            if role in ("", f".{table}")
        }

    def _fault(self, statement: Statement, why: str) -> Fault:
        shown = " ".join(statement.text[:200].split())
        return Fault(
            self._file,
            statement.line,
            f"cannot apply `{shown[:60]}{'…' * (len(shown) > 60)}`: {why}. It could change the grid, so "
            "remove it, or load the case in MATPOWER and write it out with savecase",
        )

    def _refuse(self, statement: Statement, why: str) -> None:
        self._log.add(*self._fault(statement, why))

    def _review(self, statement: Statement) -> None:
        """Note the statement that first spoils a table, since a later one may yet mend it."""
        self._work += 2000
        if self._work > 10 * MAX_CELLS:
            self._log.stop(self._file, statement.line, "its statements compute more than the limit allows")
        for name, table in self._tables().items():
            value = self._workspace.get(name)
            if value is self._seen.get(name):
                continue
            self._seen[name] = value
            if isinstance(value, Matrix) and len(lines := self._lines.get(name, [])) != value.shape[0]:
                kept = lines if len(lines) < value.shape[0] else []
                self._lines[name] = kept + [statement.line] * (value.shape[0] - len(kept))
            for key, columns in ((table, READ[table]), ("lines", _LINE_COLUMNS))[: 1 + (table == "branch")]:
                if value is None or not _spoilt(value, columns):
                    self._blame.pop(key, None)
                else:
                    self._blame.setdefault(key, self._fault(statement, value.why))

    def _contents(self) -> Contents:
        workspace = self._workspace
        fields = {role + rest: v for name, role in self._results.items() for rest, v in workspace.fields(name).items()}
        contents = Contents(fields)
        for name, table in self._tables().items():
            if table in self._blame and (name in workspace.values or table != "dcline"):
                self._log.add(*self._blame[table])
            elif isinstance(value := workspace.get(name), Matrix):
                rows = np.where(value.doubt, np.nan, value.cells)
                doubt = self._blame.get("lines") if table == "branch" else None
                contents.tables[table] = Table(rows, list(self._lines.get(name, ())), doubt)
        return contents

    def _evaluate(self, text: str) -> Value:
        _check_for_side_effects(text)
        expression = Expression(text, self._workspace)
        try:
            return expression.whole()
        except Unreadable as error:
            return Unknown(str(error))
        finally:
            self._work += expression.work + 100 * len(text)

    def _apply(self, statement: Statement) -> None:
        text, word, workspace = statement.text, statement.word, self._workspace
        _check_for_side_effects(text[:10_000])
        if (found := _ASSIGNMENT.fullmatch(text)) and not _BARE_EQUALS.search(found[3]):
            skipped = len(re.findall(f"[\n{CONTINUED}]", text[: found.start(3)]))
            self._assign(found[1], found[2], statement._replace(line=statement.line + skipped, text=found[3]))
        elif found := re.fullmatch(r"\[([\w\s,~.]*)\]\s*=\s*([^=]*)", text):
            self._assign_several(re.findall(r"\w[\w.]*|~", found[1].replace("...", "")), found[2])
        elif _BARE_EQUALS.search(text):
            raise Unreadable("it is not an assignment that is understood")
        elif text in ("define_constants", "define_constants()"):
            for name, value in (pair for function in INDICES for pair in indices(function).items()):
                workspace.set(name, value)
        elif word in ("clear", "clearvars"):
            self._clear([*re.findall(r"[^\s,()']+", text[len(word) :]), *statement.strings])
        elif word in _HARMLESS or (workspace.get(word) is not None and re.fullmatch(r"[\w.]+(\(.*\))?", text)):
            workspace.clear("ans")
        else:
            raise Unreadable("it is not an assignment that is understood")

    def _clear(self, words: list[str]) -> None:
        keep = words[:1] == ["-except"]
        patterns = ["*"] if words in ([], ["all"], ["variables"], ["-all"]) else words[keep:]
        if not all(re.fullmatch(r"[\w*]+", pattern) for pattern in patterns):
            raise Unreadable("only names are cleared")
        for name in {key.partition(".")[0] for key in self._workspace.values}:
            if any(fnmatch.fnmatchcase(name, pattern) for pattern in patterns) != keep:
                self._workspace.clear(name)

    def _assign_several(self, names: list[str], source: str) -> None:
        known: list[Value] = []
        if (function := source.removesuffix("()").strip()) in INDICES:
            known += indices(function).values()
        elif source.startswith("size(") and len(names) == 2:
            size = self._evaluate(source)
            known += map(Matrix, size.cells[0]) if isinstance(size, Matrix) and size.shape == (1, 2) else ()
        for n, name in enumerate(names):
            self._workspace.set(name, known[n] if n < len(known) else Unknown(f"{source[:40]} is not followed"))

    def _assign(self, name: str, subscripts: str | None, source: Statement) -> None:
        workspace, text, table = self._workspace, source.text, self._tables().get(name)
        if subscripts:
            workspace.set(name, self._part_assigned(name, subscripts, text))
        elif (table or len(text) > 10_000) and re.fullmatch(r"\[[^\[\]]*\]", text):
            try:
                value, self._lines[name] = read_literal(source, table or name, self._evaluate)
            except BadRows as error:
                value = Unknown("its rows are at fault")
                for line, message in error.problems if table else ():
                    self._log.add(self._file, line, message)
                if table:
                    self._log.check()
            workspace.set(name, value)
        elif (fields := self._struct(source)) is not None:
            workspace.put(name, fields)
        elif text == "''":
            workspace.set(name, Unknown("text is not a number", source.strings[0] if source.strings else None))
        else:
            value = Unknown("a cell array is not a table") if text.startswith("{") else self._evaluate(text)
            if self._results.get(name) == "" and not (isinstance(value, Matrix) and not value.size):
                value = Unknown("it replaces the case with something that is not in this file or beside it")
            workspace.set(name, value)

    def _struct(self, source: Statement) -> Fields | None:
        """The value of a variable, of a new struct or of another case."""
        workspace, text = self._workspace, re.sub(r"\s*\(\s*\)$", "", source.text)
        if found := re.fullmatch(r"loadcase\s*\(\s*([\w.]+|'')\s*(?:\(\))?\)", text):
            text, held = found[1], workspace.get(found[1])
            name = source.strings[0] if text == "''" else held.text if isinstance(held, Unknown) else None
            if name is not None:
                if (fields := self._beside(name)) is None:
                    raise Unreadable(f"there is no case {name[:60]!r} beside this one; copy it here")
                return fields
        if not re.fullmatch(r"[A-Za-z][\w.]*", text):
            return None
        if (held := workspace.get(text)) is None:
            return {} if text == "struct" else self._beside(text) if text.isidentifier() else None
        fields = workspace.fields(text)
        # A struct inside one that is not known may have more fields than those that were set.
        inherited = "" not in fields and workspace.get(f"{text}.") is not None
        return {"": held} | fields if inherited or not fields else fields

    def _part_assigned(self, name: str, subscripts: str, text: str) -> Value:
        target = self._workspace.get(name) or EMPTY
        try:
            places = Expression(subscripts, self._workspace).subscripts(target)
        except Unreadable as error:
            return Unknown(str(error))
        self._work += target.size if isinstance(target, Matrix) else 0
        if re.fullmatch(r"\[\s*\]", text):
            return indexing.delete(target, places)
        if ("''" in text and re.fullmatch(r"[\s()]*''[\s()]*", text)) or re.fullmatch(r"[\s(]+\[\s*\][\s)]+", text):
            return Unknown("it may delete what it names")
        return indexing.assign(target, places, [self._evaluate(text)])
