"""Reads one bus's setpoint, as the driver of a real generator would."""

from gridfleet.broker import escape
from gridfleet.nodes import Message, Node, run
from gridfleet.nodes.bus import BusState


class Driver(Node):
    def start(self) -> None:
        bus = self.declare_parameter("bus", "gas").value
        self.ramp = self.declare_parameter("ramp", 20.0)  # the most MW a second that the machine can follow
        self.setpoint = self.power = 0.0
        self.measured = self.create_publisher(f"node/{escape(self.name)}/power")
        self.create_subscription(f"bus/{escape(bus)}/state", self.on_state, BusState)
        self.create_timer(0.1, self.drive)

    def on_state(self, message: Message[BusState]) -> None:
        if message.data.output is not None:
            self.setpoint = message.data.output

    def drive(self) -> None:
        """A real driver writes to its device here. If the fleet falls silent, the last setpoint holds."""
        step = 0.1 * self.ramp.value
        self.power += min(max(self.setpoint - self.power, -step), step)
        self.measured.publish(self.power)


if __name__ == "__main__":
    run(Driver())
