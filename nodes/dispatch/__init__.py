"""The mathematics of economic dispatch: pure functions and state, with no I/O."""

from .exact import Exact
from .generator import Cost, Generator, Loss
from .law import Edge, Law, Number, Site
from .lee_shim import LeeShim
from .supply import Dispatch, Supply

__all__ = [
    "Cost",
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
]
