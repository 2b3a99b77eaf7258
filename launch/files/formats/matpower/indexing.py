"""Reading, assigning and deleting parts of a matrix, by MATLAB's rules. None is a bare colon."""

from collections.abc import Sequence

import numpy as np

from .values import Matrix, NotKnown, Unknown, Value, bounded, certain, spreading

Subscripts = Sequence[Value | None]


def _places(subscript: Value | None, size: int, *, growing: bool = False) -> np.ndarray:
    if subscript is None:
        return np.arange(size)
    cells = certain(subscript).ravel(order="F")
    numbers = np.flatnonzero(cells) + 1.0 if cells.dtype == bool else cells
    if not ((numbers >= 1) & (numbers == np.floor(numbers)) & (growing | (numbers <= size))).all():
        raise NotKnown("a subscript is outside its table")
    bounded(numbers.max(initial=0))
    return numbers.astype(int) - 1


def _sizes(table: Matrix, subscripts: Subscripts) -> tuple[int, ...]:
    if len(subscripts) not in (1, 2):
        raise NotKnown("a table takes one subscript or two")
    return table.shape if len(subscripts) == 2 else (table.size,)


@spreading
def pick(table: Matrix, subscripts: Subscripts) -> Value:
    places = [_places(*pair) for pair in zip(subscripts, _sizes(table, subscripts), strict=True)]
    if len(places) == 2:
        bounded(len(places[0]) * len(places[1]))
        return table.rearranged(lambda cells: cells[np.ix_(*places)])
    (index,), (flat,) = subscripts, places
    shape = len(flat), 1
    if isinstance(index, Matrix):
        shape = index.shape if index.cells.dtype != bool else found_shape(index, len(flat))
        if 1 in shape and 1 in table.shape and table.size != 1:  # a vector keeps its direction
            shape = (1, len(flat)) if table.shape[0] == 1 else (len(flat), 1)
    return table.rearranged(lambda cells: cells.ravel(order="F")[flat].reshape(shape, order="F"))


def found_shape(mask: Matrix, count: int) -> tuple[int, int]:
    if not count and mask.shape in ((1, 1), (0, 0)):
        return 0, 0
    return (1, count) if mask.shape[0] == 1 else (count, 1)


@spreading
def assign(table: Matrix, subscripts: Subscripts, value: list[Value]) -> Value:
    """The value comes in a list, since an unknown one spoils only the cells that it may reach."""
    (given,), sizes = value, _sizes(table, subscripts)
    if None in subscripts and table.shape == (0, 0):
        if len(sizes) == 1 or isinstance(given, Unknown):
            raise NotKnown("the shape of the table is not known")
        vector = 1 in given.shape and subscripts.count(None) == 1
        sizes = (given.size, given.size) if vector else given.shape
    places: list[np.ndarray] = []
    for subscript, size in zip(subscripts, sizes, strict=True):
        if isinstance(subscript, Matrix) and subscript.why and subscript.cells.dtype == bool and subscript.size <= size:
            given, subscript = Unknown(subscript.why), Matrix(subscript.cells | subscript.doubt)
        places.append(_places(subscript, size, growing=True))
    counts, reach = tuple(map(len, places)), [int(each.max(initial=-1)) + 1 for each in places]
    if isinstance(given, Unknown):
        given = Matrix(0.0, True, given.why)
    if given.size != 1:
        fits = given.size == counts[0] if len(counts) == 1 else _squeezed(given.shape) == _squeezed(counts)
        if not fits and (given.size or all(counts)):
            raise NotKnown("its two sides differ in shape")
    shape = _grown(table.shape, reach)
    if not all(counts):
        if shape != table.shape:
            raise NotKnown("it makes room for nothing")
        return table
    bounded(max(shape[0] * shape[1], np.prod(counts, dtype=float)))
    # A mask stays a mask, whatever is put into it.
    logical = table.cells.dtype == bool or (table.shape == (0, 0) and given.cells.dtype == bool)
    if logical and ((table.size <= 1 and given.cells.dtype != bool) or np.isnan(given.cells).any()):
        raise NotKnown("it mixes numbers with a mask")
    where = np.ix_(*places) if len(places) == 2 else np.unravel_index(places[0], shape, order="F")
    cells, doubt = np.zeros(shape, bool if logical else float), np.zeros(shape, bool)
    for new, old, part in ((cells, table.cells, given.cells), (doubt, table.doubt, given.doubt)):
        new[: old.shape[0], : old.shape[1]] = old
        new[where] = part.item() if part.size == 1 else part.reshape(counts, order="F")
    return Matrix(cells, doubt, given.why or table.why)


def _squeezed(shape: Sequence[int]) -> list[int]:
    return [size for size in shape if size != 1]


def _grown(shape: tuple[int, int], reach: Sequence[int]) -> tuple[int, int]:
    if len(reach) == 2:
        return max(shape[0], reach[0]), max(shape[1], reach[1])
    if reach[0] <= shape[0] * shape[1]:
        return shape
    if shape[0] == 1 or shape == (0, 0):
        return 1, reach[0]
    if shape[1] == 1 and shape[0]:
        return reach[0], 1
    raise NotKnown("a subscript is outside its table")


@spreading
def delete(table: Matrix, subscripts: Subscripts) -> Value:
    sizes = _sizes(table, subscripts)
    if len(subscripts) == 1 and subscripts[0] is not None and 1 in table.shape:
        axis, subscript = int(table.shape[0] == 1), subscripts[0]
    elif len(sizes) == 2 and None in subscripts:
        axis = int(subscripts[1] is not None)
        subscript = subscripts[axis]
    else:
        raise NotKnown("only whole rows or columns are deleted")
    places = _places(subscript, table.shape[axis])
    return table.rearranged(lambda cells: np.delete(cells, places, axis))
