"""One file for each price law, and the one table of their names."""

from .bids.law import Bids
from .dual_ascent import Central
from .exact.law import Exact
from .law import Law
from .lee_shim import LeeShim

DEFAULT_LAW = "exact"
LAWS: dict[str, type[Law]] = {DEFAULT_LAW: Exact, "bids": Bids, "lee-shim": LeeShim, "central": Central}


def name_of(kind: type[Law]) -> str:
    return next(name for name, each in LAWS.items() if each is kind)
