"""Two nodes that have nothing to do with power grids."""

from dataclasses import dataclass

from gridfleet.nodes import Message, Node, Reply, run


@dataclass
class Reading:
    celsius: float


class Room(Node):
    def start(self) -> None:
        self.celsius, self.heating = 12.0, False
        self.readings = self.create_publisher("room/temperature")
        self.create_service("heater", self.switch, bool)
        self.create_timer(0.1, self.evolve)

    def switch(self, on: bool) -> bool:
        self.heating = on
        return on

    def evolve(self) -> None:
        self.celsius += 0.1 * (3.0 * self.heating - 0.1 * (self.celsius - 10.0))
        self.readings.publish(Reading(self.celsius))


class Thermostat(Node):
    def start(self) -> None:
        self.target = self.declare_parameter("target", 20.0)
        self.heating = False
        self.create_subscription("+/temperature", self.on_reading, Reading)

    def on_reading(self, message: Message[Reading]) -> None:
        wanted = message.data.celsius < self.target.value + (1.0 if self.heating else -1.0)
        if wanted != self.heating:
            self.request("heater", wanted, self.on_reply, timeout=1.0)

    def on_reply(self, reply: Reply) -> None:
        if reply.ok:
            self.heating = reply.value
            self.log.info("the heater is %s", "on" if self.heating else "off")
        else:
            self.log.warning("the heater did not switch: %s", reply.error)


if __name__ == "__main__":
    run(Room(), Thermostat())
