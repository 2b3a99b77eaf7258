"""The mathematics of economic dispatch: pure functions and state, with no I/O."""

from .laws.exact.law import Exact
from .laws.law import Coupled, Edge, Law, Number, Site, Traits
from .laws.lee_shim import LeeShim
from .model.generator import Cost, Generator, Loss
from .model.supply import Dispatch, Supply

__all__ = [
    "Cost",
    "Coupled",
    "Dispatch",
    "Edge",
    "Exact",
    "Generator",
    "Law",
    "LeeShim",
    "Loss",
    "Number",
    "Site",
    "Supply",
    "Traits",
]
