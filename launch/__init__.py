"""What starts nodes: topologies, tuning, simulation, the supervisor and the command line.

The names below load on first use, because a bus process imports this package and must stay small.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..nodes.ledger.reading import read_ledger
    from ..nodes.monitor.tracking.series import Run
    from .backtesting.study import backtest
    from .files import load
    from .files.formats.networkx import from_networkx
    from .files.importing import from_pandapower, from_pypsa
    from .files.syntax.faults import TopologyError
    from .files.topology.writer import save
    from .model.topology import Topology
    from .recordings.replay import read_recording
    from .running.simulation import simulate
    from .running.sweep import sweep
    from .study.prediction import check
    from .study.solution import solve

__all__ = [
    "Run",
    "Topology",
    "TopologyError",
    "backtest",
    "check",
    "from_networkx",
    "from_pandapower",
    "from_pypsa",
    "load",
    "read_ledger",
    "read_recording",
    "save",
    "simulate",
    "solve",
    "sweep",
]

_HOMES = {
    "Run": "..nodes.monitor.tracking.series",
    "Topology": ".model.topology",
    "TopologyError": ".files.syntax.faults",
    "backtest": ".backtesting.study",
    "check": ".study.prediction",
    "from_networkx": ".files.formats.networkx",
    "from_pandapower": ".files.importing",
    "from_pypsa": ".files.importing",
    "load": ".files",
    "read_ledger": "..nodes.ledger.reading",
    "read_recording": ".recordings.replay",
    "save": ".files.topology.writer",
    "simulate": ".running.simulation",
    "solve": ".study.solution",
    "sweep": ".running.sweep",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name], __name__), name)
