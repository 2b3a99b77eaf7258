"""A convex program, written row by row and solved by Clarabel."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

Terms = Iterable[tuple[int, float]]  # variables with their coefficients


class SolverResult(NamedTuple):
    """`infeasible` and `unbounded` are the solver's certificates; `failed` is no answer at all."""

    status: Literal["solved", "infeasible", "unbounded", "failed"]
    values: list[float]
    prices: list[float]  # what a rise in each equation's right side would cost
    pressures: list[float]  # what a rise in each inequality's right side would save
    detail: str


class _Rows:
    def __init__(self) -> None:
        self.rows: list[int] = []
        self.columns: list[int] = []
        self.values: list[float] = []
        self.sides: list[float] = []

    def add(self, terms: Terms, side: float) -> int:
        row = len(self.sides)
        self.sides.append(side)
        for column, value in terms:
            self.rows.append(row)
            self.columns.append(column)
            self.values.append(value)
        return row


class Program:
    """Minimises Σ linear·x + quadratic·x²."""

    def __init__(self) -> None:
        self.linear: list[float] = []
        self.quadratic: list[float] = []
        self._equal, self._at_most, self._cones = _Rows(), _Rows(), _Rows()

    def variable(
        self, low: float = -math.inf, high: float = math.inf, linear: float = 0.0, quadratic: float = 0.0
    ) -> int:
        """Add a variable with these bounds and these coefficients in the objective, and return its number."""
        x = len(self.linear)
        self.linear.append(linear)
        self.quadratic.append(quadratic)
        self.between([(x, 1.0)], low, high)
        return x

    def equal(self, terms: Terms, side: float) -> int:
        """Require Σ terms = side, and return the equation's number."""
        return self._equal.add(terms, side)

    def between(self, terms: Sequence[tuple[int, float]], low: float, high: float) -> list[int]:
        """Require low ≤ Σ terms ≤ high, and return the numbers of the inequalities that this takes."""
        if low == high:
            self.equal(terms, low)
            return []
        rows = [self._at_most.add(terms, high)] if high < math.inf else []
        if low > -math.inf:
            rows.append(self._at_most.add([(x, -value) for x, value in terms], -low))
        return rows

    def square_within(self, root: "Affine", first: "Affine", second: "Affine") -> None:
        """root² ≤ first·second, with neither factor negative."""
        for parts in (((first, 1), (second, 1)), ((first, 1), (second, -1)), ((root, 2),)):
            terms = [(x, -factor * value) for part, factor in parts for x, value in part.terms]
            self._cones.add(terms, sum(factor * part.constant for part, factor in parts))

    def solve(self) -> SolverResult:
        """Try a tight accuracy first, and then looser ones with other regularisations, until there is an answer."""
        import clarabel  # pyright: ignore[reportMissingTypeStubs]
        import scipy.sparse

        solver, sparse, count = cast(Any, clarabel), cast(Any, scipy.sparse), len(self.linear) + 1
        equal, at_most, cones = blocks = self._equal, self._at_most, self._cones
        starts = np.cumsum([0, *(len(block.sides) for block in blocks)])
        rows = np.concatenate([np.array(b.rows, dtype=int) + start for b, start in zip(blocks, starts, strict=False)])
        columns = np.array(equal.columns + at_most.columns + cones.columns, dtype=int)
        values = equal.values + at_most.values + cones.values
        matrix = sparse.csc_matrix((values, (rows, columns)), shape=(starts[-1], count))
        kinds = [solver.ZeroConeT(len(equal.sides)), solver.NonnegativeConeT(len(at_most.sides))]
        kinds += [solver.SecondOrderConeT(3)] * (len(cones.sides) // 3)
        # One idle variable more, since the solver takes no program that has none.
        square, linear = sparse.diags(2 * np.array([*self.quadratic, 1.0]), format="csc"), np.array([*self.linear, 0.0])
        sides = np.array(equal.sides + at_most.sides + cones.sides)
        attempts: list[tuple[str, Any]] = []
        for accuracy, regularisation in ((1e-10, 1e-9), (1e-8, 1e-8), (1e-8, 1e-11), (1e-8, 1e-6)):
            settings = solver.DefaultSettings()
            settings.verbose, settings.max_threads = False, 1
            settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = accuracy
            settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = settings.reduced_tol_feas = 10 * accuracy
            settings.static_regularization_constant = regularisation
            result = solver.DefaultSolver(square, linear, matrix, sides, kinds, settings).solve()
            attempts.append((str(result.status), result))
            if attempts[-1][0] in _MEANINGS:
                break
        status, result = attempts[-1]
        duals: NDArray[np.float64] = np.array(result.z)
        prices, pressures = (-duals[: starts[1]]).tolist(), duals[starts[1] : starts[2]].tolist()
        return SolverResult(_MEANINGS.get(status, "failed"), result.x, prices, pressures, status)


class Affine(NamedTuple):
    """Σ terms + constant."""

    terms: Sequence[tuple[int, float]] = ()
    constant: float = 0.0


_MEANINGS: dict[str, Literal["solved", "infeasible", "unbounded"]] = {
    "Solved": "solved",
    "AlmostSolved": "solved",  # within ten times the accuracy that was asked
    "PrimalInfeasible": "infeasible",
    "DualInfeasible": "unbounded",
}
