"""What an emulator is told of its site."""

import msgspec


class EmulatedSite(msgspec.Struct, frozen=True):
    """Where an emulator starts from, until the bus's status says more."""

    demand: float
    available: list[float | None]  # of each generator
    charges: list[float]  # of each battery, from 0 to 1
    efficiencies: list[tuple[float, float]]
    size: float  # the most MW that could pass its meter
    hours_per_second: float  # of the site's day, in a fleet second
