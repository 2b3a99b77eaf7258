"""A solar plant whose limit follows the sun."""

import math

from gridfleet.nodes import Node, run


class Sun(Node):
    def start(self) -> None:
        self.bus = self.declare_parameter("bus", "solar")
        self.peak = self.declare_parameter("peak", 60.0)  # MW at noon
        self.day = self.declare_parameter("day", 24.0)  # seconds from one midnight to the next
        self.limit: float | None = None
        self.create_timer(2.0, self.follow)

    def follow(self) -> None:
        height = -math.cos(2 * math.pi * self.now() / self.day.value)
        limit = round(self.peak.value * max(height, 0.0), 3)
        if limit != self.limit:
            self.limit = limit
            self.set_parameter(f"bus/{self.bus.value}", "max", limit)


if __name__ == "__main__":
    run(Sun())
