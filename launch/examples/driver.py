"""Follows one bus's agreed setpoint, as the driver of a real generator would."""

from gridfleet.broker import escape
from gridfleet.nodes import Message, Node, run
from gridfleet.nodes.bus import BusSetpoint


class Driver(Node):
    def start(self) -> None:
        bus = self.declare_parameter("bus", "gas").value
        self.ramp = self.declare_parameter("ramp", 20.0)  # the most MW a second that the machine can follow
        self.power = 0.0
        self.setpoint = 0.0
        self.valid_until = 0.0
        self.measured = self.create_publisher(f"node/{escape(self.name)}/power")
        self.create_subscription(f"bus/{escape(bus)}/setpoint", self.on_setpoint, BusSetpoint)
        self.create_timer(0.1, self.drive)

    def on_setpoint(self, message: Message[BusSetpoint]) -> None:
        """One that is released has no output, and is valid for no time."""
        self.setpoint = message.data.output or 0.0
        self.valid_until = self.now() + (message.data.valid_for or 0.0)

    def drive(self) -> None:
        """A real driver writes to its device here. With no valid setpoint, this machine runs down."""
        target = self.setpoint if self.now() < self.valid_until else 0.0
        step = 0.1 * self.ramp.value
        self.power += min(max(target - self.power, -step), step)
        self.measured.publish(self.power)


if __name__ == "__main__":
    run(Driver())
