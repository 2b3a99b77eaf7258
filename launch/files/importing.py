"""Topologies from the networks of pandapower and PyPSA. Neither is imported until it is asked for."""

import dataclasses
from typing import Any

from ...nodes.bus.data import in_range
from ...nodes.bus.messages import MAX_ID
from ...nodes.framework.text import SECONDS, parse_number
from ..model.topology import Topology
from .formats.pandapower import network as pandapower
from .formats.pypsa import network as pypsa
from .formats.translation import Translation, Window
from .syntax.tree import from_python
from .topology.document import read_tree


def from_pandapower(
    net: Any,
    name: str | None = None,
    *,
    start: object = None,
    intervals: int | None = None,
    step: float | str | None = None,
    **keys: Any,
) -> Topology:
    """The problem that pandapower's `rundcopp` solves. Each bus has its index as its id.

    SimBench's profiles, or the series of ConstControl controllers, become a horizon of `intervals` rows from the time
    `start`: by default their first day, and with `intervals=0` none. `step` is how long a row lasts, where the rows
    have no times. `keys` are a topology file's other keys, such as `law`. Raises TopologyError for what cannot be
    carried over; the topology's `notes` say what was assumed.
    """
    seconds = None if step is None else in_range("the step", parse_number(str(step), SECONDS), 1e-3)
    window = Window(start, intervals)
    translation = pandapower.translate(net, "the pandapower network", window, seconds, planning="horizon" in keys)
    if (start is not None or intervals) and not translation.horizon:
        raise ValueError("the network has no time series for `start` or `intervals` to choose from")
    if keys.get("network") == "ac":
        translation.note("a branch's limit is on its MVA, where pandapower's runopp limits its current")
    return _topology(translation, name or _own_name(net.name, "pandapower"), keys)


def from_pypsa(
    network: Any, /, name: str | None = None, *, start: object = None, intervals: int | None = None, **keys: Any
) -> Topology:
    """The dispatch that PyPSA's `optimize` solves, with the sizes as they are.

    The snapshots become a horizon: all of them, or `intervals` from the snapshot `start`. `keys` are a topology
    file's other keys, such as `law`. Raises TopologyError for what cannot be carried over; the topology's `notes` say
    what was assumed.
    """
    translation = pypsa.translate(network, "the PyPSA network", Window(start, intervals))
    return _topology(translation, name or _own_name(network.name, "pypsa"), keys)


def _own_name(name: object, default: str) -> str:
    if not isinstance(name, str) or name == "Unnamed Network":
        return default
    return name.strip()[:MAX_ID] or default


def _topology(translation: Translation, name: str, keys: dict[str, Any]) -> Topology:
    topology = read_tree(from_python({"name": name} | translation.keys(keys), translation.source), name)
    return dataclasses.replace(topology, notes=(*translation.log.notes, *topology.notes))
