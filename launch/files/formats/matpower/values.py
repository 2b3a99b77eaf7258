"""MATLAB's values, with "not known" as one of them.

A `Matrix` has a known shape and may have unknown cells; an `Unknown` has not even a shape. Every operation gives
an unknown wherever its result could depend on one, so no guess ever passes for a number.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .statements import Unreadable

MAX_CELLS = 50_000_000


class Unknown(NamedTuple):
    why: str
    text: str | None = None  # of a string, which may name a file


class Matrix:
    """`cells` is two-dimensional, of floats or of booleans. `doubt` marks those that are not known, for a reason."""

    __slots__ = ("cells", "doubt", "why")

    def __init__(self, cells: Any, doubt: Any = False, why: str = "") -> None:
        cells = np.atleast_2d(cells)
        self.cells: np.ndarray = cells if cells.dtype == bool else cells.astype(float, copy=False)
        self.doubt: np.ndarray = np.broadcast_to(doubt, self.cells.shape)
        self.why = why if why and self.doubt.any() else ""

    @property
    def shape(self) -> tuple[int, int]:
        return self.cells.shape[0], self.cells.shape[1]

    @property
    def size(self) -> int:
        return self.cells.size

    def rearranged(self, move: Callable[[np.ndarray], Any]) -> "Matrix":
        return Matrix(move(self.cells), np.atleast_2d(move(self.doubt)), self.why)


Value = Matrix | Unknown

EMPTY = Matrix(np.zeros((0, 0)))


class NotKnown(Exception):
    """Ends an operation whose result has no known shape."""


def spreading(operation: Callable[..., Value]) -> Callable[..., Value]:
    """An operation on matrices, made to pass an `Unknown` on."""

    @functools.wraps(operation)
    def spread(*arguments: Any) -> Value:
        for argument in arguments:
            if isinstance(argument, Unknown):
                return Unknown(argument.why)
        try:
            with np.errstate(all="ignore"):
                return operation(*arguments)
        except NotKnown as error:
            return Unknown(str(error))

    return spread


def bounded(cells: float) -> None:
    if not cells <= MAX_CELLS:
        raise Unreadable(f"it makes a table larger than the limit of {MAX_CELLS:,} values")


def certain(value: Value) -> np.ndarray:
    if isinstance(value, Unknown) or value.why:
        raise NotKnown(value.why)
    return value.cells


def scalar(value: Value) -> float:
    if (cells := certain(value)).size != 1:
        raise NotKnown("a single number is expected")
    return float(cells.item())


def truths(cells: np.ndarray, doubt: Any = False) -> np.ndarray:
    if (np.isnan(cells) & ~np.asarray(doubt)).any():
        raise NotKnown("NaN is neither true nor false")
    return cells != 0


@spreading
def elementwise(function: Callable[..., Any], *operands: Matrix) -> Value:
    try:
        shape = np.broadcast_shapes(*(operand.shape for operand in operands))
    except ValueError:
        raise NotKnown("its tables differ in shape") from None
    bounded(shape[0] * shape[1])
    doubt = functools.reduce(np.logical_or, (operand.doubt for operand in operands))
    why = next((operand.why for operand in operands if operand.why), "")
    return Matrix(function(*(np.where(o.doubt, 1.0, o.cells) for o in operands)), doubt, why)


def real(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function that MATLAB continues into complex numbers, where numpy gives NaN."""

    def checked(*cells: np.ndarray) -> Any:
        result = function(*cells)
        if (np.isnan(result) & ~functools.reduce(np.logical_or, map(np.isnan, cells))).any():
            raise NotKnown("complex numbers are not followed")
        return result

    return checked


def power(base: np.ndarray, exponent: np.ndarray) -> np.ndarray:
    return np.where((base < 0) & ~(exponent % 1 == 0), np.nan, np.power(base, exponent))


@spreading
def product(left: Matrix, right: Matrix) -> Value:
    if left.size == 1 or right.size == 1:
        return elementwise(np.multiply, left, right)
    if left.shape[1] != right.shape[0]:
        raise NotKnown("its tables cannot be multiplied")
    bounded(max(left.shape[0] * right.shape[1], left.size * right.shape[1] / 100))
    doubt = np.logical_or.outer(left.doubt.any(axis=1), right.doubt.any(axis=0))
    return Matrix((left.cells * 1.0) @ (right.cells * 1.0), doubt, left.why or right.why)


@spreading
def span(first: Matrix, step: Matrix, last: Matrix) -> Value:
    start, stride, end = map(scalar, (first, step, last))
    if not np.isfinite([start, stride, end]).all():
        raise NotKnown("a range needs finite ends")
    count = (end - start) / stride if stride else -1.0
    bounded(count)
    if not (start.is_integer() and stride.is_integer()) and abs(max(count, -2.0) - round(max(count, -2.0))) < 1e-9:
        count = round(max(count, -2.0))  # MATLAB lets rounding reach the end
    return Matrix(start + stride * np.arange(int(max(np.floor(count) + 1, 0)))[None, :])


def joined(parts: Sequence[Value], axis: int) -> Value:
    """Side by side along axis 1, or one above the other along axis 0."""
    matrices: list[Matrix] = []
    for part in parts:
        if isinstance(part, Unknown):
            return Unknown(part.why)
        matrices.append(part)
    bounded(sum(part.size for part in matrices))
    kept = [part for part in matrices if part.shape != (0, 0)]
    if len({part.shape[1 - axis] for part in kept}) > 1:
        kept = [part for part in kept if part.shape not in ((1, 0), (0, 1))]
    if len({part.shape[1 - axis] for part in kept}) > 1:
        return Unknown("its rows differ in length")
    if not kept:
        return EMPTY
    cells = np.concatenate([part.cells for part in kept], axis)
    logical = all(part.cells.dtype == bool for part in matrices)
    why = next((part.why for part in kept if part.why), "")
    return Matrix(cells if logical else cells * 1.0, np.concatenate([part.doubt for part in kept], axis), why)
