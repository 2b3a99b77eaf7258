"""An AC power flow by Newton's method in polar form, with MATPOWER's model of a branch and no reactive limits."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.sparse import linalg

from .ac_bus import AcBus
from .lines import DEFAULT_BASE, TIE, Line

Complexes = NDArray[np.complex128]

_TOLERANCE = 1e-8  # per unit of power; one more step follows, which squares the error
_MAX_STEPS = 30

_sparse = cast(Any, scipy.sparse)


class AcFlow(NamedTuple):
    """Voltages are per unit, and powers are MW + j·Mvar."""

    voltages: Complexes
    injections: Complexes  # into the lines and shunts at each bus
    sent: Complexes  # into each line at its start
    returned: Complexes  # and at its end


class AcNetwork:
    """Buses, each of which has a type, and the lines among them, each of which has a reactance."""

    def __init__(self, names: Sequence[str], buses: Sequence[AcBus], lines: Sequence[Line]) -> None:
        index = {name: n for n, name in enumerate(names)}
        self._start = start = np.array([index[line.start] for line in lines], dtype=int)
        self._end = end = np.array([index[line.end] for line in lines], dtype=int)
        size = np.array([line.base / DEFAULT_BASE for line in lines])
        series = size / np.array([complex(x.resistance or 0.0, x.reactance or 0.0) or 1j * TIE for x in lines])
        to_earth = size * np.array([0.5j * (line.charging or 0.0) for line in lines])
        tap = np.array([line.tap * np.exp(1j * np.radians(line.shift)) for line in lines])
        # The currents into a line's start and its end, for a unit voltage at each.
        self._at_start = (series + to_earth) / np.abs(tap) ** 2, -series / np.conj(tap)
        self._at_end = -series / tap, series + to_earth
        shunts = np.array([complex(bus.conductance, bus.susceptance) for bus in buses]) / DEFAULT_BASE
        own = np.arange(len(buses))
        places = np.r_[start, start, end, end, own], np.r_[start, end, start, end, own]
        values = np.concatenate([*self._at_start, *self._at_end, shunts])
        self._admittance = _sparse.csr_matrix((values, places), shape=(len(buses), len(buses)))
        self._first_guess = np.array([bus.voltage * np.exp(1j * np.radians(bus.angle)) for bus in buses])
        self._free_angles = np.flatnonzero([bus.type != "reference" for bus in buses])
        self._free_sizes = np.flatnonzero([bus.type == "load" for bus in buses])

    def solve(self, injections: Complexes) -> AcFlow | None:
        """The flow that these powers into the buses cause, or None if Newton's method finds none."""
        angles, sizes = self._free_angles, self._free_sizes
        angle, size = np.angle(self._first_guess), np.abs(self._first_guess)
        was_close = False
        with warnings.catch_warnings(action="ignore"):  # a grid with no solution overflows, or turns singular
            for _ in range(_MAX_STEPS):
                voltages = size * np.exp(1j * angle)
                currents = self._admittance @ voltages
                excess = voltages * np.conj(currents) - injections / DEFAULT_BASE
                errors = np.r_[excess.real[angles], excess.imag[sizes]]
                worst = np.abs(errors).max(initial=0.0)
                if not np.isfinite(worst):
                    return None
                if worst <= _TOLERANCE and (was_close or not len(errors)):
                    return self._flow(voltages, currents)
                was_close = worst <= _TOLERANCE
                step = cast(Any, linalg).spsolve(self._jacobian(voltages, currents), -errors)
                angle[angles] += step[: len(angles)]
                size[sizes] += step[len(angles) :]
        return None

    def _jacobian(self, voltages: Complexes, currents: Complexes) -> Any:
        """How the powers that must be met change with the free angles and magnitudes."""
        voltage, current, direction = map(_sparse.diags, (voltages, currents, voltages / np.abs(voltages)))
        by_angle = (1j * voltage @ (current - self._admittance @ voltage).conj()).tocsr()
        by_size = (voltage @ (self._admittance @ direction).conj() + current.conj() @ direction).tocsr()
        angles, sizes = self._free_angles, self._free_sizes
        real = [by_angle[angles][:, angles].real, by_size[angles][:, sizes].real]
        reactive = [by_angle[sizes][:, angles].imag, by_size[sizes][:, sizes].imag]
        return _sparse.bmat([real, reactive], format="csc")

    def _flow(self, voltages: Complexes, currents: Complexes) -> AcFlow:
        start, end = voltages[self._start], voltages[self._end]
        sent = start * np.conj(self._at_start[0] * start + self._at_start[1] * end)
        returned = end * np.conj(self._at_end[0] * start + self._at_end[1] * end)
        return AcFlow(
            voltages, DEFAULT_BASE * voltages * np.conj(currents), DEFAULT_BASE * sent, DEFAULT_BASE * returned
        )
