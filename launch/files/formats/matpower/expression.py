"""The expressions that case files use. What cannot be parsed is `Unreadable`; what cannot be worked out is unknown."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from . import values
from .functions import call
from .indexing import Subscripts, pick
from .statements import Unreadable
from .values import Matrix, NotKnown, Unknown, Value, elementwise, spreading, truths
from .workspace import Workspace

_TOKEN = re.compile(
    r"([ \t\v\f\xa0]*)((?:\d+(?:\.(?![*/^'])\d*)?|\.\d+)(?:[eEdD][+-]?\d+)?|[A-Za-z]\w*(?:\.[A-Za-z]\w*)*"
    r"|\.[*/^']|[=~<>!]=|&&|\|\||''|[^ \t\v\f\xa0])",
    re.ASCII,
)
_EACH: dict[str, Callable[[Any, Any], Any]] = {
    "|": lambda a, b: truths(a) | truths(b),
    "&": lambda a, b: truths(a) & truths(b),
    **{"==": np.equal, "~=": np.not_equal, "!=": np.not_equal},
    **{"<": np.less, ">": np.greater, "<=": np.less_equal, ">=": np.greater_equal},
    **{"+": np.add, "-": np.subtract, ".*": np.multiply, "/": np.divide, "./": np.divide},
    **dict.fromkeys(("^", ".^"), values.real(values.power)),
}
_LEVELS = (
    *(("||",), ("&&",), ("|",), ("&",), ("==", "~=", "!=", "<", ">", "<=", ">=")),
    *((":",), ("+", "-"), ("*", ".*", "/", "./")),
)
_SIGNS: dict[str, Callable[..., Any]] = {"-": np.negative, "+": np.positive}


@spreading
def _combine(operator: str, left: Matrix, right: Matrix) -> Value:
    if operator == "*":
        return values.product(left, right)
    if operator in "|&" and not (left.size and right.size):  # in a condition, MATLAB may then stop early
        raise NotKnown(f"{operator} of an empty table is not followed")
    if (operator == "/" and right.size != 1) or (operator == "^" and (left.size, right.size) != (1, 1)):
        raise NotKnown(f"{operator} between tables of these shapes is not followed")
    if "^" in operator and (left.why or right.why) and max(left.size, right.size) > 1:
        raise NotKnown(left.why or right.why)  # one complex cell would change how the others compare
    return elementwise(_EACH[operator], left, right)


@spreading
def _decide(operator: str, left: Matrix, right: Callable[[], Value]) -> Value:
    first = bool(truths(np.array(values.scalar(left))))
    return Matrix(first if first == (operator == "||") else truths(np.array(values.scalar(right()))))


def _transposed(value: Value) -> Value:
    return value.rearranged(np.transpose) if isinstance(value, Matrix) else Unknown(value.why)


class Expression:
    """A parser that evaluates as it reads."""

    def __init__(self, text: str, workspace: Workspace) -> None:
        self._tokens: list[tuple[str, str]] = [*_TOKEN.findall(text), ("", ""), ("", "")]
        self._at, self._workspace = 0, workspace
        self._in_row = False  # where a space separates values
        self._end: Value | None = None
        self.work = 0

    @property
    def _next(self) -> str:
        return self._tokens[self._at][1]

    def _take(self, expected: str | None = None) -> str:
        token = self._next
        if not token or expected not in (None, token):
            raise Unreadable(f"{token or 'its end'!r} is not expected there")
        self._at += 1
        return token

    def _finish(self) -> None:
        if self._next:
            self._take("")

    def whole(self) -> Value:
        value = self._binary(0)
        self._finish()
        return value

    def subscripts(self, table: Value) -> Subscripts:
        found = self._arguments(table)
        self._finish()
        return found

    def _arguments(self, table: Value | None) -> Subscripts:
        """`end` counts in `table`, or for a function's arguments in whatever they are a subscript of."""
        outer, self._in_row = (self._in_row, self._end), False
        found: list[Value | None] = []
        self._take("(")
        several = self._has_comma()
        while self._next != ")":
            if found:
                self._take(",")
            if isinstance(table, Matrix):
                self._end = Matrix(table.shape[min(len(found), 1)] if several else table.size)
            elif table:
                self._end = table
            if self._next == ":" and self._tokens[self._at + 1][1] in (",", ")"):
                self._take()
                found.append(None)
            else:
                found.append(self._binary(0))
        self._take()
        self._in_row, self._end = outer
        return found

    def _has_comma(self) -> bool:
        depth = 0
        for at in range(self._at, len(self._tokens)):
            token = self._tokens[at][1]
            depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
            if depth < 0 or (token == "," and not depth):
                return depth == 0
        return False

    def _binary(self, level: int) -> Value:
        if level == len(_LEVELS):
            return self._signed(self._power)
        left = self._binary(level + 1)
        while (operator := self._next) in _LEVELS[level]:
            spaced_before, spaced_after = self._tokens[self._at][0], self._tokens[self._at + 1][0]
            if self._in_row and operator in "+-" and spaced_before and not spaced_after:
                break  # [1 -2] is two values
            self._take()
            right = self._binary(level + 1)
            if operator == ":":
                stepped = self._next == ":" and self._take()
                left = values.span(left, *((right, self._binary(level + 1)) if stepped else (Matrix(1), right)))
            elif operator in ("||", "&&"):
                left = _decide(operator, left, lambda right=right: right)
            else:
                left = _combine(operator, left, right)
            self.work += left.size if isinstance(left, Matrix) else 0
        return left

    def _signed(self, operand: Callable[[], Value]) -> Value:
        if self._next not in ("-", "+", "~", "!"):
            return operand()
        sign, value = self._take(), self._signed(operand)
        return elementwise(_SIGNS[sign], value) if sign in _SIGNS else _combine("==", call("logical", value), Matrix(0))

    def _power(self) -> Value:
        value = self._primary()
        while (operator := self._next) in ("^", ".^", "'", ".'"):
            if "'" in operator and self._in_row and self._tokens[self._at][0]:
                break
            self._take()
            value = _transposed(value) if "'" in operator else _combine(operator, value, self._signed(self._primary))
        return value

    def _primary(self) -> Value:
        token = self._take()
        if token == "(":
            outer, self._in_row = self._in_row, False
            value = self._binary(0)
            self._take(")")
            self._in_row = outer
            return value
        if token == "[":
            return self._matrix()
        if re.match(r"\.?[0-9]", token):
            return Matrix(float(token.lower().replace("d", "e")))
        if token == "''":
            return Unknown("text is not a number")
        if token == "end" and self._end:
            return self._end
        if not token[0].isalpha():
            raise Unreadable(f"{token[:40]!r} is not expected there")
        value = self._named(token, self._next == "(" and not (self._in_row and self._tokens[self._at][0]))
        self.work += value.size if isinstance(value, Matrix) else 0
        return value

    def _named(self, name: str, called: bool) -> Value:
        variable = self._workspace.get(name)
        if isinstance(variable, Unknown):
            variable = Unknown(f"the value of {name} is not known, since {variable.why}"[:200])
        if variable is not None:
            return pick(variable, self._arguments(variable)) if called else variable
        arguments = self._arguments(None) if called else ()
        return call(name, *(Unknown("a colon is not a number") if each is None else each for each in arguments))

    def _matrix(self) -> Value:
        outer, self._in_row = self._in_row, True
        rows: list[list[Value]] = [[]]
        cells, separated = 0, True
        while self._next != "]":
            if self._next in (";", "\n", ","):
                separated = True
                if self._take() != ",":
                    rows.append([])
            elif not (separated or self._tokens[self._at][0]):
                self._take("]")  # 1.2.3 is not two numbers
            else:
                separated = False
                rows[-1].append(value := self._binary(0))
                values.bounded(cells := cells + (value.size if isinstance(value, Matrix) else 0))
        self._take()
        self._in_row = outer
        return values.joined([values.joined(row, 1) for row in rows if row], 0)
