"""Commanding one SunSpec device through one of its controls, and handing it back as it was found."""

from .controls import Control, Writes
from .faults import Rejected
from .found import FoundNote
from .points import POINTS, Block, raw_of
from .unit import Nameplate, Names, Unit


class Writer:
    """Its methods may raise NoAnswer, Rejected or NotSunSpec, and ValueError for a value that cannot be written."""

    def __init__(self, control: Control, names: Names, note: FoundNote) -> None:
        self.control = control
        self.note = note
        self.writes = 0  # requests that changed the device
        self._may_toggle = not names.is_by("SMA")  # which forbids writing the switch again and again
        self._switches_again = names.is_by("Fronius")  # which takes a new value only then

    def command(self, unit: Unit, watts: float, nameplate: Nameplate, revert: float, *, insist: bool) -> str:
        """Returns what reading back has against it. That proves little either way, so only power decides.

        To `insist` is to toggle the switch. A device that has needed that is switched again with every later value.
        """
        control = self.control
        block = self._block(unit)
        if not self.note.points and control.holds_a_command(block):
            self.release(unit)
            block = self._block(unit)
        toggle = insist and self._may_toggle
        self._switches_again = self._switches_again or toggle
        found = {name: control.as_found(block, name) for name in POINTS[control.model]} | self.note.points
        writes = [
            *control.timer_writes(block, revert),
            *control.values(block, watts, nameplate, found),
            *control.switch_writes(block, again=self._switches_again, toggle=toggle),
        ]
        written = dict(pair for request in writes for pair in request)
        self.note.add({name: found[name] for name in (*written, control.switch)})
        self._send(unit, block, writes)
        after = self._block(unit)
        for name, value in written.items():
            point = POINTS[block.model][name]
            is_readable = raw_of(point, after.registers) is not None
            if is_readable and list(after.registers[point.offset :][: point.size]) != block.encoded(name, value):
                return f"its {name} does not read back as written; check that it allows control over Modbus"
        return ""

    def release(self, unit: Unit) -> None:
        """With no note, it ends only what looks like a command, and leaves its owner's settings alone."""
        control = self.control
        block = self._block(unit)
        found = self.note.points
        if not found and control.holds_a_command(block):
            found = {name: idle for name, idle in control.idle.items() if block.value(name) is not None}
            found[control.switch] = 0
        if not found:
            return
        for request in control.release(block, found, again=self._switches_again):
            try:
                self._send(unit, block, [request])
            except Rejected as error:
                is_timer = request[0][0] == control.timer  # KACO refuses one of 0, which it may still have shown
                if not (is_timer and error.is_unsupported):
                    raise
        self.note.clear()

    def timer(self, unit: Unit) -> float | None:
        """The seconds that its revert timer is set to, or None if it has none."""
        return self._block(unit).value(self.control.timer)

    def _block(self, unit: Unit) -> Block:
        """Afresh, for its scale factors."""
        block = unit.block(self.control.model)
        if block is None:
            raise ValueError("it no longer has the control that it had")
        return block

    def _send(self, unit: Unit, block: Block, writes: Writes) -> None:
        for request in writes:
            unit.write(block, request)
            self.writes += 1
