"""One interval of a horizon: its copy of the exact law, and its part of each edge message."""

from typing import Annotated, Any

import msgspec

from .generator import LIMIT
from .laws.exact import Exact
from .laws.law import Coupled, Site
from .waves import Level, Stiffness

Size = Annotated[float, msgspec.Meta(ge=0, le=LIMIT)]


class Brief(msgspec.Struct, array_like=True, omit_defaults=True, gc=False):
    """One interval's part of an edge message."""

    wave: Level
    gain: Size = 0.0
    cap: Size = 0.0
    angle: Level = 0.0
    stiffness: Stiffness = 0.0

    weight = Coupled.weight


class Interval:
    __slots__ = ("heard", "law", "outputs", "site")

    def __init__(self, law: Exact, site: Site) -> None:
        self.law, self.site = law, site
        self.heard: dict[Any, Brief] = {}  # by neighbour, or by a device's number
        self.outputs: list[float] = []  # of the generators with no ramp
