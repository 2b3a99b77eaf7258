"""The price laws, and the one table of their names."""

from collections.abc import Callable, Iterator, Mapping

from .dual_ascent import Central
from .exact.law import Exact
from .law import Law
from .lee_shim import LeeShim

DEFAULT_LAW = "exact"


def _bids() -> type[Law]:
    from .bids.law import Bids

    return Bids


class _Table(Mapping[str, type[Law]]):
    """A law is imported when it is looked up, so that a bus need not load those that it does not run."""

    def __init__(self, loaders: Mapping[str, Callable[[], type[Law]]]) -> None:
        self._loaders = loaders

    def __getitem__(self, name: str) -> type[Law]:
        return self._loaders[name]()

    def __iter__(self) -> Iterator[str]:
        return iter(self._loaders)

    def __len__(self) -> int:
        return len(self._loaders)


LAWS = _Table({DEFAULT_LAW: lambda: Exact, "bids": _bids, "lee-shim": lambda: LeeShim, "central": lambda: Central})


def name_of(kind: type[Law]) -> str:
    return next(name for name, each in LAWS.items() if each is kind)
