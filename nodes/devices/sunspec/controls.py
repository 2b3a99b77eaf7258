"""The four ways to command a SunSpec device, each as the writes that it takes, in their order. Powers are in watts.

Every command starts with the revert timer, so that no crash can leave a command with no end. It ends with the switch
that enables it, since some inverters take a new value only then. All of these registers are meant to be volatile.
"""

from abc import ABC, abstractmethod
from typing import Literal

from .points import Block
from .unit import Nameplate, Unit

Writes = list[list[tuple[str, float]]]  # each is one request, of points that are neighbours

_BOTH_LIMITS = 3  # StorCtl_Mod: one bit limits the charge, and one the discharge
_IN_WATTS, _IN_PERCENT = 1, 0  # WSetMod


class Control(ABC):
    name: Literal["limit", "setpoint", "battery"]
    model: int
    timer: str  # its points
    switch: str
    reverted_switch: str | None = None  # what the switch becomes when the timer runs out
    on = 1

    @abstractmethod
    def is_in(self, block: Block) -> bool:
        """Whether the device implements it. Some list a model and implement none of it."""

    @abstractmethod
    def values(self, block: Block, power: float, nameplate: Nameplate) -> Writes:
        """Within the device's own rating. Raises ValueError where that cannot be told."""

    def timer_writes(self, block: Block, seconds: float) -> Writes:
        """None where it has no timer, or `seconds` is 0."""
        if not seconds or block.value(self.timer) is None:
            return []
        writes: Writes = [[(self.timer, seconds)]]
        if self.reverted_switch and block.value(self.reverted_switch):
            writes.append([(self.reverted_switch, 0)])
        return writes

    def command(self, block: Block, power: float, nameplate: Nameplate, *, insist: bool) -> Writes:
        """To `insist` is to switch it off first, which some inverters need before they take a new value."""
        values = self.values(block, power, nameplate)
        off: Writes = [[(self.switch, 0)]] if insist else []
        return [*values, *off, [(self.switch, self.on)]]

    def release(self, block: Block) -> Writes:
        return [[(self.switch, 0)]]


def _percent(power: float, rating: float | None, least: float) -> float:
    if not rating:
        raise ValueError("it gives no rating, which its commands are a percentage of; state its `rating`")
    return min(max(100 * power / rating, least), 100.0)


class _Limit(Control):
    """On the inverter's output, and not on the site's export."""

    name = "limit"
    model, timer, switch = 123, "WMaxLimPct_RvrtTms", "WMaxLim_Ena"

    def is_in(self, block: Block) -> bool:
        return block.scale("WMaxLimPct_SF") is not None

    def values(self, block: Block, power: float, nameplate: Nameplate) -> Writes:
        return [[("WMaxLimPct", _percent(power, nameplate.rating, 0.0))]]


class _DerLimit(_Limit):
    model, timer, switch, reverted_switch = 704, "WMaxLimPctRvrtTms", "WMaxLimPctEna", "WMaxLimPctEnaRvrt"

    def is_in(self, block: Block) -> bool:
        return super().is_in(block) and block.value(self.switch) is not None


class _Setpoint(Control):
    """The inverter's whole output, taken to be positive when it gives power as in model 701."""

    name = "setpoint"
    model, timer, switch, reverted_switch = 704, "WSetRvrtTms", "WSetEna", "WSetEnaRvrt"

    def is_in(self, block: Block) -> bool:
        return block.value(self.switch) is not None and (block.value("WSet"), block.value("WSetPct")) != (None, None)

    def values(self, block: Block, power: float, nameplate: Nameplate) -> Writes:
        power = _within(power, nameplate)
        if block.value("WSet") is None:
            writes: Writes = [[("WSetPct", _percent(power, nameplate.rating, -100.0))], [("WSetMod", _IN_PERCENT)]]
        else:
            writes = [[("WSet", power)], [("WSetMod", _IN_WATTS)]]
        return writes[:1] if block.value("WSetMod") in (None, writes[1][0][1]) else writes


class _Storage(Control):
    """Model 124 has only limits on the two rates, and a negative one forces the other direction.

    So an exact power is a discharge limit of p% with a charge limit of −p%. That follows from makers' documents.
    """

    name = "battery"
    model, timer, switch = 124, "InOutWRte_RvrtTms", "StorCtl_Mod"
    on = _BOTH_LIMITS

    def __init__(self) -> None:
        self._allowed_grid_charging = False  # by us, so it is ours to forbid again

    def is_in(self, block: Block) -> bool:
        return bool(block.value("WChaMax")) and block.scale("InOutWRte_SF") is not None

    def values(self, block: Block, power: float, nameplate: Nameplate) -> Writes:
        rate = _percent(_within(power, nameplate), block.value("WChaMax"), -100.0)
        writes: Writes = [[("OutWRte", rate), ("InWRte", -rate)]]
        if power < 0 and block.value("ChaGriSet") == 0:
            self._allowed_grid_charging = True
            writes.insert(0, [("ChaGriSet", 1)])
        return writes

    def release(self, block: Block) -> Writes:
        """The rates go back to full too, or whoever next turns a limit on would get ours."""
        writes: Writes = [*super().release(block), [("OutWRte", 100), ("InWRte", 100)]]
        if self._allowed_grid_charging and block.value("ChaGriSet"):
            writes.append([("ChaGriSet", 0)])
        return writes


def _within(power: float, nameplate: Nameplate) -> float:
    most = min(filter(None, (nameplate.rating, nameplate.most_discharge)), default=abs(power))
    least = min(filter(None, (nameplate.rating, nameplate.most_charge)), default=abs(power))
    return min(max(power, -least), most)


def controls_of(unit: Unit) -> list[Control]:
    """Those that it implements just now. Of two that do one job, the first is the better."""
    candidates = _DerLimit(), _Limit(), _Storage(), _Setpoint()
    blocks = {model: unit.block(model) for model in (123, 124, 704)}
    return [control for control in candidates if (block := blocks[control.model]) and control.is_in(block)]
