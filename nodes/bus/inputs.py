"""What a bus's law works on: the bus's data, amended by its readings and by the flows to silent neighbours."""

from typing import TYPE_CHECKING

from msgspec.structs import replace

from ..dispatch.model.headroom import Headroom, presumed_elsewhere, within_headroom
from ..dispatch.model.problem import BusProblem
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
        self.elsewhere: Headroom | None = None  # of the rest of its island, once that has mattered to a load
        self.revision = 0  # rises whenever anything changes that a setpoint depends on
        self.amend()

    def amend(self) -> None:
        data = self.data
        self.amendments = Amendments()
        self.present = data
        if self.readings:
            self.amendments = replace(self.readings.amendments(), exports=self.held_exports, elsewhere=self.elsewhere)
            demand, generators, day = self.amendments.apply(data.demand, data.generators, data.day)
            self.present = replace(data, demand=demand, generators=generators, day=day)
        self.problem = self.problem_within(self.elsewhere_in_use)  # without the held exports

    @property
    def elsewhere_in_use(self) -> Headroom:
        return self.elsewhere or presumed_elsewhere(is_alone=not self.data.neighbours)

    def problem_within(self, elsewhere: Headroom) -> BusProblem:
        return within_headroom(self.present.problem(), elsewhere)

    @property
    def readings_differ(self) -> bool:
        """Whether readings wait that are far enough from what the law works on to be worth a new plan."""
        return self.readings is not None and self.readings.differ_from(self.present)
