"""The functions and constants that case files use. Any other gives an unknown."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .indexing import found_shape
from .values import Matrix, NotKnown, Value, bounded, certain, elementwise, real, scalar, spreading, truths

# The names that MATPOWER's idx_ functions return, in the order in which they return them.
INDICES = {
    "idx_bus": "PQ=1 PV REF NONE BUS_I=1 BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN "
    "LAM_P LAM_Q MU_VMAX MU_VMIN",
    "idx_brch": "F_BUS=1 T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF=14 QF PT QT MU_SF MU_ST "
    "ANGMIN=12 ANGMAX MU_ANGMIN=20 MU_ANGMAX",
    "idx_gen": "GEN_BUS=1 PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX=22 MU_PMIN MU_QMAX MU_QMIN PC1=11 PC2 "
    "QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
    "idx_cost": "PW_LINEAR=1 POLYNOMIAL MODEL=1 STARTUP SHUTDOWN NCOST COST",
}


def indices(function: str) -> dict[str, Matrix]:
    found: dict[str, Matrix] = {}
    number = 0
    for word in INDICES[function].split():
        name, _, start = word.partition("=")
        number = int(start) if start else number + 1
        found[name] = Matrix(number)
    return found


def _round(cells: np.ndarray) -> np.ndarray:
    whole = np.trunc(cells)
    return whole + np.sign(cells) * (np.abs(cells - whole) >= 0.5)  # halves go away from zero


def _mod(cells: np.ndarray, divisor: np.ndarray) -> np.ndarray:
    if not ((cells % 1 == 0).all() and (divisor % 1 == 0).all()):
        raise NotKnown("mod is followed only for whole numbers")
    return np.where(divisor == 0, cells, np.mod(cells, divisor))


_FILLS: dict[str, float | bool] = {
    **{"ones": 1.0, "zeros": 0.0, "true": True, "false": False, "pi": math.pi},
    **{"Inf": math.inf, "inf": math.inf, "NaN": math.nan, "nan": math.nan},
}
_EACH: dict[tuple[str, int], Callable[..., Any]] = {
    **{(name, 1): getattr(np, name) for name in ("sin", "cos", "tan", "exp", "abs", "sign", "floor", "ceil")},
    **{(name, 1): getattr(np, name) for name in ("isinf", "isnan", "isfinite")},
    **{(name, 1): real(getattr(np, name.replace("a", "arc"))) for name in ("sqrt", "log", "log10", "asin", "acos")},
    **{("atan", 1): np.arctan, ("round", 1): _round, ("fix", 1): np.trunc, ("double", 1): np.positive},
    **{("logical", 1): truths, ("mod", 2): _mod, ("max", 2): np.fmax, ("min", 2): np.fmin},
}
_TOTALS: dict[str, Callable[..., Any]] = {
    **{"sum": np.sum, "mean": np.mean, "max": np.fmax.reduce, "min": np.fmin.reduce},
    **{"any": np.any, "all": np.all},
}


def _shape(arguments: tuple[Matrix, ...]) -> tuple[int, int]:
    sizes: list[float] = [size for argument in arguments for size in certain(argument).ravel().tolist()[:3]]
    if (arguments and not sizes) or len(sizes) > 2 or not all(float(size).is_integer() for size in sizes):
        raise NotKnown("a table has a whole number of rows and of columns")
    rows, columns = (max(int(size), 0) for size in (sizes * 2 or [1, 1])[:2])
    bounded(max(rows, 1) * max(columns, 1))
    return rows, columns


def _total(name: str, table: Matrix, *direction: Matrix) -> Value:
    axis = scalar(direction[0]) - 1 if direction else int(table.shape[0] == 1)
    if axis not in (0, 1) or not table.size:
        raise NotKnown(f"this use of {name} is not followed")
    if name in ("any", "all"):
        truths(table.cells, table.doubt)
    cells = _TOTALS[name](table.cells, axis=int(axis), keepdims=True)
    return Matrix(cells, table.doubt.any(axis=int(axis), keepdims=True), table.why)


@spreading
def call(name: str, *arguments: Matrix) -> Value:
    count = len(arguments)
    if name in _FILLS:
        return Matrix(np.full(_shape(arguments), _FILLS[name]))
    if name in ("max", "min") and count == 2 and all(each.cells.dtype == bool for each in arguments):
        raise NotKnown(f"{name} of two masks is not followed")
    if (name, count) in _EACH:
        return elementwise(_EACH[name, count], *arguments)
    if name in _TOTALS and count in (1, 2):
        return _total(name, *arguments)
    match name, arguments:
        case "size", [table]:
            return Matrix(table.shape)
        case "size", [table, direction] if scalar(direction) in (1, 2):
            return Matrix(table.shape[int(scalar(direction)) - 1])
        case "numel" | "length" | "isempty", [table]:
            return Matrix({"numel": table.size, "length": table.size and max(table.shape)}.get(name, not table.size))
        case "find", [table]:
            places = np.flatnonzero(certain(table).ravel(order="F")) + 1
            return Matrix(places.reshape(found_shape(table, len(places))))
        case "ismember", [table, members]:
            return Matrix(np.isin(table.cells, certain(members)), table.doubt, table.why)
        case "repmat", [table, _, *_]:
            rows, columns = _shape(arguments[1:])
            bounded(rows * columns * max(table.size, 1))
            return table.rearranged(lambda cells: np.tile(cells, (rows, columns)))
        case _:
            raise NotKnown(f"{name[:40]} is not known")
