"""The four ways to command a SunSpec device, each as the writes that it takes, in their order. Powers are in watts.

Every command starts with the revert timer, so that no crash can leave a command with no end. It ends with the switch
that enables it. Timer and switch are written only if they read wrong, since some makers keep them in flash memory and
forbid writing them again and again. A release puts back what was found.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar, Literal

from .points import Block
from .unit import Nameplate, Unit

Writes = list[list[tuple[str, float]]]  # each is one request, of points that are neighbours
Found = Mapping[str, float | None]  # by point, before we first wrote to it; None where it could not be read

_BOTH_LIMITS = 3  # StorCtl_Mod: one bit limits the charge, and one the discharge
_IN_WATTS, _IN_PERCENT = 1, 0  # WSetMod


class Control(ABC):
    name: Literal["limit", "setpoint", "battery"]
    model: int
    timer: str  # its points
    switch: str
    reverted_switch: str | None = None  # what the switch becomes when the timer runs out
    on = 1
    idle: ClassVar[Mapping[str, float]]  # the points that carry a command, each with a value that holds nothing back

    @abstractmethod
    def is_in(self, block: Block) -> bool:
        """Whether the device implements it. Some list a model and implement none of it."""

    @abstractmethod
    def values(self, block: Block, power: float, nameplate: Nameplate, found: Found) -> Writes:
        """Within the device's own rating. Raises ValueError where that cannot be told."""

    def holds_a_command(self, block: Block) -> bool:
        """Whether it looks driven by a controller, and not set by its owner: a setting has no timer to end it."""
        return bool(block.value(self.switch) and block.value(self.timer))

    def as_found(self, block: Block, name: str) -> float | None:
        """The value to put back in a point."""
        return block.value(name)

    def timer_writes(self, block: Block, seconds: float) -> Writes:
        """None where it has no timer, or `seconds` is 0."""
        if not seconds or block.value(self.timer) is None:
            return []
        writes: Writes = []
        if block.value(self.timer) != seconds:
            writes.append([(self.timer, seconds)])
        if self.reverted_switch and block.value(self.reverted_switch):
            writes.append([(self.reverted_switch, 0)])
        return writes

    def switch_writes(self, block: Block, *, again: bool, toggle: bool) -> Writes:
        """Some inverters take a new value only when it is written `again`, and some only when it is toggled."""
        if toggle:
            return [[(self.switch, 0)], [(self.switch, self.on)]]
        if again or block.value(self.switch) != self.on:
            return [[(self.switch, self.on)]]
        return []

    def release(self, block: Block, found: Found, *, again: bool) -> Writes:
        """A switch that was off goes off first. One that was on gets its timer back before a value can start it."""
        switch = found.get(self.switch) or 0
        values = self._restored_values(found)
        settings = {name: value for name, value in found.items() if name != self.switch and name not in self.idle}
        rest: Writes = [
            [(name, value)] for name, value in settings.items() if value is not None and value != block.value(name)
        ]
        if not switch:
            off: Writes = [[(self.switch, 0)]] if self._may_turn_off(block, found) else []
            return off + values + rest
        back_on: Writes = [[(self.switch, switch)]] if again or block.value(self.switch) != switch else []
        return rest + values + back_on

    def _may_turn_off(self, block: Block, found: Found) -> bool:
        return block.value(self.switch) != 0

    def _restored_values(self, found: Found) -> Writes:
        """Whatever they read, since some devices do not show what they were told."""
        return [[(name, _or(found[name], idle))] for name, idle in self.idle.items() if name in found]


def _or(value: float | None, otherwise: float) -> float:
    return otherwise if value is None else value


def _percent(power: float, rating: float | None, least: float) -> float:
    if not rating:
        raise ValueError("it gives no rating, which its commands are a percentage of; state its `rating`")
    return min(max(100 * power / rating, least), 100.0)


class _Limit(Control):
    """On the inverter's output, and not on the site's export."""

    name = "limit"
    model, timer, switch = 123, "WMaxLimPct_RvrtTms", "WMaxLim_Ena"
    idle: ClassVar[Mapping[str, float]] = {"WMaxLimPct": 100.0}

    def is_in(self, block: Block) -> bool:
        return block.scale("WMaxLimPct_SF") is not None

    def holds_a_command(self, block: Block) -> bool:
        return super().holds_a_command(block) and _or(self.as_found(block, "WMaxLimPct"), 100.0) < 100

    def as_found(self, block: Block, name: str) -> float | None:
        """An SMA inverter can read 0% and enabled at its full output. To write that back would shut it down."""
        if name == "WMaxLimPct" and block.value(name) == 0 and block.value(self.switch) != 0:
            return None
        return block.value(name)

    def values(self, block: Block, power: float, nameplate: Nameplate, found: Found) -> Writes:
        """Never above a limit that its owner has set."""
        percent = _percent(power, nameplate.rating, 0.0)
        if found.get(self.switch):
            percent = min(percent, _or(found.get("WMaxLimPct"), 100.0))
        return [[("WMaxLimPct", percent)]]

    def switch_writes(self, block: Block, *, again: bool, toggle: bool) -> Writes:
        """One that cannot be read is its owner's, until a limit is seen to have no effect."""
        if block.value(self.switch) is None and not (again or toggle):
            return []
        return super().switch_writes(block, again=again, toggle=toggle)

    def _may_turn_off(self, block: Block, found: Found) -> bool:
        return found.get(self.switch) == 0 and block.value(self.switch) != 0


class _DerLimit(_Limit):
    model, timer, switch, reverted_switch = 704, "WMaxLimPctRvrtTms", "WMaxLimPctEna", "WMaxLimPctEnaRvrt"

    def is_in(self, block: Block) -> bool:
        return super().is_in(block) and block.value(self.switch) is not None


class _Setpoint(Control):
    """The inverter's whole output, taken to be positive when it gives power as in model 701."""

    name = "setpoint"
    model, timer, switch, reverted_switch = 704, "WSetRvrtTms", "WSetEna", "WSetEnaRvrt"
    idle: ClassVar[Mapping[str, float]] = {"WSet": 0.0, "WSetPct": 0.0}

    def is_in(self, block: Block) -> bool:
        return block.value(self.switch) is not None and (block.value("WSet"), block.value("WSetPct")) != (None, None)

    def values(self, block: Block, power: float, nameplate: Nameplate, found: Found) -> Writes:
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
    idle: ClassVar[Mapping[str, float]] = {"OutWRte": 100.0, "InWRte": 100.0}

    def is_in(self, block: Block) -> bool:
        return bool(block.value("WChaMax")) and block.scale("InOutWRte_SF") is not None

    def values(self, block: Block, power: float, nameplate: Nameplate, found: Found) -> Writes:
        rate = _percent(_within(power, nameplate), block.value("WChaMax"), -100.0)
        writes: Writes = [[("OutWRte", rate), ("InWRte", -rate)]]
        if power < 0 and block.value("ChaGriSet") == 0:
            writes.insert(0, [("ChaGriSet", 1)])
        return writes

    def holds_a_command(self, block: Block) -> bool:
        is_exact = block.value("OutWRte") == -_or(block.value("InWRte"), 100.0)
        return super().holds_a_command(block) or (block.value(self.switch) == self.on and is_exact)

    def _restored_values(self, found: Found) -> Writes:
        """Both rates in one request, as they were set."""
        rates = [pair for request in super()._restored_values(found) for pair in request]
        return [rates] if rates else []


def _within(power: float, nameplate: Nameplate) -> float:
    most = min(filter(None, (nameplate.rating, nameplate.most_discharge)), default=abs(power))
    least = min(filter(None, (nameplate.rating, nameplate.most_charge)), default=abs(power))
    return min(max(power, -least), most)


def controls_of(unit: Unit) -> list[Control]:
    """Those that it implements just now. Of two that do one job, the first is the better."""
    candidates = _DerLimit(), _Limit(), _Storage(), _Setpoint()
    blocks = {model: unit.block(model) for model in (123, 124, 704)}
    return [control for control in candidates if (block := blocks[control.model]) and control.is_in(block)]
