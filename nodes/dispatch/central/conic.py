"""A convex program, written row by row and solved by Clarabel."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

Terms = Iterable[tuple[int, float]]  # variables with their coefficients

_FAR = 1e4  # a limit this many times the typical demand; the solver copes with less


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

    def within_circle(self, first: "Affine", second: "Affine", radius: float) -> None:
        """first² + second² ≤ radius²."""
        self._cones.add((), radius)
        for part in first, second:
            self._cones.add([(x, -value) for x, value in part.terms], part.constant)

    def solve(self) -> SolverResult:
        """The optimum, or the proof that there is none.

        A limit such as 99,999 MW beside a demand in kW upsets the solver, and hardly ever binds. So such limits are
        left out at first. If the answer then passes one, the program is scaled to the least of them and solved again.
        """
        import scipy.sparse

        sparse = cast(Any, scipy.sparse)
        count = len(self.linear) + 1  # one idle variable more, since the solver takes no program that has none
        blocks = [
            sparse.csr_matrix((block.values, (block.rows, block.columns)), shape=(len(block.sides), count))
            for block in (self._equal, self._at_most, self._cones)
        ]
        limits = np.array(self._at_most.sides)
        size = 1.0
        while True:
            near = limits < _FAR * size
            result = self._solve_with(blocks, near, size)
            if near.all() or result.status == "infeasible":
                return result
            if result.status == "solved" and (blocks[1] @ result.values <= limits)[~near].all():
                return result
            size = float(limits[~near].min())

    def _solve_with(self, blocks: Sequence[Any], kept: NDArray[np.bool_], size: float) -> SolverResult:
        """With only the `kept` inequalities, and variables in units of `size`.

        It tries a tight accuracy first, and then looser ones with other regularisations.
        """
        import clarabel  # pyright: ignore[reportMissingTypeStubs]
        import scipy.sparse

        solver = cast(Any, clarabel)
        sparse = cast(Any, scipy.sparse)
        equations = len(self._equal.sides)
        inequalities = int(kept.sum())
        matrix = sparse.vstack([blocks[0], blocks[1][kept], blocks[2]], format="csc")
        sides = np.r_[self._equal.sides, np.array(self._at_most.sides)[kept], self._cones.sides] / size
        kinds = [solver.ZeroConeT(equations), solver.NonnegativeConeT(inequalities)]
        kinds += [solver.SecondOrderConeT(3)] * (len(self._cones.sides) // 3)
        square = sparse.diags(2 * size * np.array([*self.quadratic, 1.0]), format="csc")
        linear = np.array([*self.linear, 0.0])
        result: Any = None
        for accuracy, regularisation in ((1e-10, 1e-9), (1e-8, 1e-8), (1e-8, 1e-11), (1e-8, 1e-6)):
            settings = solver.DefaultSettings()
            settings.verbose = False
            settings.max_threads = 1
            settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = accuracy
            settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = settings.reduced_tol_feas = 10 * accuracy
            settings.static_regularization_constant = regularisation
            result = solver.DefaultSolver(square, linear, matrix, sides, kinds, settings).solve()
            if str(result.status) in _MEANINGS:
                break
        duals: NDArray[np.float64] = np.array(result.z)
        pressures = np.zeros(len(kept))
        pressures[kept] = duals[equations : equations + inequalities]
        detail = str(result.status)
        values = (np.array(result.x) * size).tolist()
        return SolverResult(
            _MEANINGS.get(detail, "failed"), values, (-duals[:equations]).tolist(), pressures.tolist(), detail
        )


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
