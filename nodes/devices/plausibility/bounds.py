"""The range of one device's readings, and their jumps. Powers are in MW, and charges from 0 to 1.

A reading that is in doubt is left out, and the last good one stands in for a few seconds. If the doubtful one goes on,
it is believed where it could be true, and otherwise the device is implausible until a good one comes.
"""

import math
from typing import NamedTuple

from ...dispatch.model.units import megawatts
from ..port import Measurement
from ..specs import Wired

_FAR_OVER = 2.0  # times a rating: a scale factor or a unit that is wrong gives at least ten
_SUNNIEST = 50.0  # times the peak of a forecast, which may be of a dark day; kW for W is a thousand
_ANY_HOUSE = 0.05  # MW, which is never too much for a meter, since a real load can pass a connection's limit
_FULLEST = 1.05  # a gauge may read a little past full
_GAUGE_STEP = 0.05  # by which a charge may move with no cause
_SPARE = 1.5  # times the energy that a battery's power has moved
_POWER_LASTS = 2.0  # seconds for which a power is in doubt
_CHARGE_LASTS = 10.0  # and a charge
_REMEMBERED = 600.0  # seconds for which a reading that was left out is reported, so that a run of them is one event


class _Doubt(NamedTuple):
    since: float  # when the first doubtful reading was taken
    words: str


class Bounds:
    def __init__(self, wired: Wired) -> None:
        self._wired = wired
        self._good: Measurement | None = None  # the last whose power was believed
        self._power_doubt: _Doubt | None = None
        self._is_high = False  # a meter is past its size, and has lasted there
        self._charge: float | None = None  # the last that was believed
        self._moved = 0.0  # the MWh that have gone in or out since it first read that
        self._hours: float | None = None  # up to which they are counted
        self._is_followed = False  # it has had a charge at each look since then
        self._charge_doubt: _Doubt | None = None
        self._left_out = ""
        self._left_out_at = -math.inf

    def left_out(self, now: float) -> str:
        """The words for a recent reading that was not believed and did not last, if there was one."""
        return self._left_out if now - self._left_out_at < _REMEMBERED else ""

    def believed(self, now: float, hours: float, measurement: Measurement | None) -> Measurement | None:
        """As much of it as is. `hours` is the time by the site's day, which an emulated site speeds up."""
        if measurement is None or measurement.charge is None:
            self._is_followed = False
        if measurement is None:
            self._good = None
            self._power_doubt = None
            self._charge_doubt = None
            return None
        if measurement.power is not None:
            measurement = self._with_power_checked(now, measurement, measurement.power)
        if measurement.charge is not None:
            self._count_energy(hours, measurement)
            measurement = self._with_charge_checked(now, measurement, measurement.charge)
        return measurement

    def _count_energy(self, hours: float, measurement: Measurement) -> None:
        """Where its power is not known, as after a silence, it may have been at its rating."""
        power = self._wired.size
        if self._is_followed and measurement.power is not None and not measurement.shared:
            power = abs(measurement.power)
        if self._hours is not None:
            self._moved += power * abs(hours - self._hours)
        self._hours = hours
        self._is_followed = True

    def _limits(self, measurement: Measurement) -> tuple[float, float]:
        """The most power that is believed at once, and the most that is believed at all."""
        wired = self._wired
        if wired.kind == "meter":
            usual = wired.size or math.inf
            return usual, max((_FAR_OVER if wired.has_rating else _SUNNIEST) * usual, _ANY_HOUSE)
        rating = max(wired.rating, measurement.rating)
        if rating:
            return _FAR_OVER * rating, _FAR_OVER * rating
        most = _SUNNIEST * wired.size or math.inf
        return most, most

    def _with_power_checked(self, now: float, measurement: Measurement, power: float) -> Measurement:
        usual, most = self._limits(measurement)
        doubt = self._power_doubt
        if abs(power) <= usual or (self._is_high and abs(power) <= most):
            if doubt and self._good:
                self._leave_out(now, doubt)
            self._is_high = abs(power) > usual
            self._power_doubt = None
            self._good = measurement
            return measurement
        bound = "what its site can take or give" if self._wired.kind == "meter" else "its rating"
        words = f"it reads {megawatts(power)}, which is far over {bound}"
        doubt = doubt or _Doubt(measurement.at, words)
        self._power_doubt = doubt
        if measurement.at - doubt.since < _POWER_LASTS:
            stand_in = self._good or measurement._replace(power=None)
            return measurement._replace(at=stand_in.at, power=stand_in.power)
        if abs(power) <= most:
            self._is_high = True
            self._power_doubt = None
            self._good = measurement
            return measurement
        self._good = None
        return measurement._replace(power=None, doubt=f"{doubt.words}; check its unit")

    def _with_charge_checked(self, now: float, measurement: Measurement, charge: float) -> Measurement:
        at = measurement.at if measurement.charge_at is None else measurement.charge_at
        is_in_range = 0 <= charge <= _FULLEST
        doubt = self._charge_doubt
        if is_in_range and self._is_explained(charge):
            if doubt and self._charge is not None:
                self._leave_out(now, doubt)
        else:
            cause = "which its power cannot have brought about" if is_in_range else "which no battery holds"
            words = f"it reads a charge of {100 * charge:.6g}%, {cause}"
            doubt = doubt or _Doubt(at, words)
            self._charge_doubt = doubt
            has_lasted = at - doubt.since >= _CHARGE_LASTS
            if not is_in_range and (has_lasted or self._charge is None):
                self._charge = None
                return measurement._replace(charge=None, doubt=f"{words}; check its unit, and its link to the battery")
            if not has_lasted:
                return measurement._replace(charge=self._charge)
        self._charge_doubt = None
        if charge != self._charge:  # some gauges repeat a value for minutes, and then catch up
            self._moved = 0.0
        self._charge = min(charge, 1.0)
        return measurement._replace(charge=self._charge)

    def _is_explained(self, charge: float) -> bool:
        """With no earlier charge, any is but zero, which is what an inverter says while it starts."""
        if self._charge is None:
            return charge > 0
        return abs(charge - self._charge) <= _GAUGE_STEP + _SPARE * self._moved / (self._wired.energy or math.inf)

    def _leave_out(self, now: float, doubt: _Doubt) -> None:
        if not self.left_out(now):
            self._left_out = doubt.words
        self._left_out_at = now
