"""What a bus's law works on: the bus's data, amended by its readings and by the flows to silent neighbours."""

from typing import TYPE_CHECKING

from msgspec.structs import replace

from .data import BusData
from .messages import Amendments

if TYPE_CHECKING:
    from .readings import Readings


class Inputs:
    """`data` is what the file and commands say. `present` and `problem` follow from it at each call of `amend`."""

    def __init__(self, data: BusData, readings: "Readings | None" = None) -> None:
        """Only a bus that takes part in agreement has `readings`."""
        self.data = data
        self.readings = readings
        self.held_exports: list[float] = []  # MW to silent neighbours in each interval, or nothing
        self.revision = 0  # rises whenever anything changes that a setpoint depends on
        self.amend()

    def amend(self) -> None:
        data = self.data
        self.amendments = Amendments()
        self.present = data
        if self.readings:
            self.amendments = replace(self.readings.amendments(), exports=self.held_exports)
            demand, generators, day = self.amendments.apply(data.demand, data.generators, data.day)
            self.present = replace(data, demand=demand, generators=generators, day=day)
        self.problem = self.present.problem()  # without the held exports

    @property
    def readings_differ(self) -> bool:
        """Whether readings wait that are far enough from what the law works on to be worth a new plan."""
        return self.readings is not None and self.readings.differ_from(self.present)
