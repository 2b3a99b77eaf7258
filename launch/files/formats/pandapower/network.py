"""A whole pandapower network. The network that is given is never changed."""

from typing import Any

from .....nodes.framework.optional import library
from ..translation import Translation, Window, listed
from .assets import Assets
from .branches import add_grid
from .profiles import read_profiles

# Tables of what changes the flows of power and has no counterpart here.
_REFUSED = {
    "tcsc": "series capacitors",
    **dict.fromkeys(("vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "bi_vsc"), "converters"),
    **dict.fromkeys(("line_dc", "load_dc", "source_dc"), "parts of a DC grid"),
}
_REACTIVE_ONLY = "svc", "ssc"


def translate(
    net: Any, source: str, window: Window, step: float | None = None, *, planning: bool = False
) -> Translation:
    """`step` is the seconds that a row of a controller's series lasts. With `planning`, the caller adds a horizon."""
    if not isinstance(net, library("pandapower", "reading a pandapower network").pandapowerNet):
        raise ValueError(f"this is a {type(net).__name__}, not a pandapower network; for a saved one, use `load`")
    translation = Translation(source, float(net.sn_mva))
    for table, what in _REFUSED.items():
        if found := _in_service(net, table):
            translation.refuse(f"{what} are not modelled ({table} {listed(found)}); take them out of service")
    for table in _REACTIVE_ONLY:
        if found := _in_service(net, table):
            translation.note(f"{table} {listed(found)}: left out, which changes only voltages and reactive power")
    if not _in_service(net, "bus"):
        translation.refuse("no bus is in service")
    translation.log.check()

    if planning:
        translation.horizon = {}
    profiles = read_profiles(net, translation, window, step)
    names = add_grid(net, translation)
    Assets(net, translation, names, profiles).add_all()
    return translation


def _in_service(net: Any, table: str) -> list[int]:
    if table not in net or not len(net[table]):
        return []
    return list(net[table].index[net[table].in_service.astype(bool)])
