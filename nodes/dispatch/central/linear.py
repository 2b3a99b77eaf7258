"""A linear program that HiGHS keeps between solves, so that each starts from the last one's answer."""

import math
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from .conic import Program, Terms

Array = NDArray[np.float64]
Places = NDArray[np.int32]


class KeptProgram(Program):
    """It is written as any `Program` is, with no squares or cones. After `keep`, only its numbers may change."""

    def __init__(self) -> None:
        super().__init__()
        self._bounds: list[tuple[float, float]] = []
        self._ranges: list[tuple[float, float]] = []
        self._row_starts: list[int] = []
        self._terms: list[tuple[int, float]] = []
        self._highs: Any = None

    def variable(
        self, low: float = -math.inf, high: float = math.inf, linear: float = 0.0, quadratic: float = 0.0
    ) -> int:
        self.linear.append(linear)
        self.quadratic.append(quadratic)
        self._bounds.append((low, high))
        return len(self.linear) - 1

    def equal(self, terms: Terms, side: float) -> int:
        return self.between(list(terms), side, side)[0]

    def between(self, terms: Sequence[tuple[int, float]], low: float, high: float) -> list[int]:
        """It always takes one row, and equations are numbered among these."""
        self._row_starts.append(len(self._terms))
        self._terms += terms
        self._ranges.append((low, high))
        return [len(self._ranges) - 1]

    def side(self, row: int) -> float:
        """Of an equation, as it was written."""
        return self._ranges[row][0]

    def keep(self) -> None:
        """Hand it to the solver."""
        import highspy

        assert not any(self.quadratic) and not self._cones.sides
        self._highs = highs = cast(Any, highspy).Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("threads", 1)
        highs.setOptionValue("presolve", "off")
        highs.setOptionValue("dual_feasibility_tolerance", 1e-9)  # the costs that break ties are tiny
        lows, tops = np.array(self._bounds).T
        highs.addVars(len(lows), lows, tops)
        self.set_costs(np.arange(len(lows), dtype=np.int32), np.array(self.linear))
        lows, tops = np.array(self._ranges).T
        variables, factors = np.array(self._terms).T
        starts = np.array(self._row_starts, dtype=np.int32)
        highs.addRows(len(lows), lows, tops, len(factors), starts, variables.astype(np.int32), factors)

    def set_costs(self, variables: Places, costs: Array) -> None:
        self._highs.changeColsCost(len(variables), variables, costs)

    def set_bounds(self, variables: Places, lows: Array, highs: Array) -> None:
        self._highs.changeColsBounds(len(variables), variables, lows, highs)

    def set_ranges(self, rows: Places, lows: Array, highs: Array) -> None:
        self._highs.changeRowsBounds(len(rows), rows, lows, highs)

    def optimum(self) -> list[float] | None:
        """Each variable's value. None if the solver finds no optimum, for whatever reason."""
        self._highs.run()
        if self._highs.getModelStatus().name != "kOptimal":
            self._highs.clearSolver()
            return None
        return self._highs.getSolution().col_value
