"""Which buses are behind each connection's meter, and the layouts of meters that cannot be right."""

from collections.abc import Mapping

from ....nodes.bus.data import BusData
from ....nodes.devices.specs import BusDevices
from ..syntax.tree import Item
from ..syntax.values import Values

Sites = dict[str, tuple[str, ...]]


def read_balancing(values: Values, item: Item) -> tuple[bool, Sites]:
    """Whether it is on, and the buses that it says are `behind` each meter."""
    if item.pairs is None:
        return bool(values.flag(item, "balancing")), {}
    fields = values.fields(item, "balancing", ("enabled", "behind"))
    enabled = "enabled" not in fields or bool(values.flag(fields["enabled"], "`enabled` of balancing"))
    behind: Sites = {}
    if "behind" in fields and fields["behind"].pairs is None:
        values.fault(fields["behind"], "`behind` lists the buses behind each connection, like {house: [barn, garage]}")
    elif "behind" in fields:
        for key, listed in fields["behind"].pairs or ():
            names = [values.name(each, "a bus behind a meter") for each in listed.items or [listed]]
            bus = values.name(key, "the bus with the connection") or ""
            behind[bus] = tuple(dict.fromkeys(name for name in names if name and name != bus))
    return enabled, behind


def find_sites(
    values: Values,
    buses: Mapping[str, BusData],
    devices: Mapping[str, BusDevices],
    at_the_connection: Mapping[str, Item | None],
    stated: Sites,
) -> Sites:
    """`at_the_connection` has the buses whose meter stands under `connection`, and `stated` is what the file says."""
    sites = {bus: others for bus, others in stated.items() if bus not in buses}  # whose meter is in another's file
    for name, own in devices.items():
        bus = buses[name]
        if own.meter is None or bus.connection is None:
            continue
        if name in at_the_connection:
            sites[name] = stated.get(name, _joined_to(name, buses))
            _check(values, at_the_connection[name], own, [buses[each] for each in sites[name] if each in buses], name)
        elif own.meter.positive != "demand" and not bus.neighbours:
            sites[name] = ()
        elif own.meter.positive != "demand":
            values.log.note(
                f"the meter of bus {name} is taken to measure that bus alone, so nothing follows it; if it is the "
                "utility's meter, which sees the other buses too, move it to `connection.meter`"
            )
    for name, own in devices.items():
        is_in_a_site = any(name == bus or name in others for bus, others in sites.items())
        if not is_in_a_site and any(device.self_consumption for device in own.battery.values()):
            values.log.note(f"`self_consumption` at bus {name} has no effect, since its connection has no meter")
    return sites


def check_behind(values: Values, item: Item, buses: Mapping[str, BusData], stated: Sites, sites: Sites) -> None:
    """What `behind` has `stated`, against the `sites` that were found. A bus may be in another file."""
    for head, others in stated.items():
        if head in buses and sites.get(head) != others:
            values.fault(item, f"`behind` names a meter at bus {head}, which has no `connection.meter`")
    for name in buses:
        heads = [head for head, others in sites.items() if name in others]
        if len(heads) > 1:
            values.fault(item, f"bus {name} is behind the meters of both {heads[0]} and {heads[1]}; keep one")
    for head in (each for each in stated if each in buses):
        joined = _joined_to(head, buses)
        for name in buses:
            if name in stated[head] and name not in joined:
                values.log.note(f"bus {name} is `behind` the meter of bus {head}, but no edge or line leads to it")
            elif name in joined and name not in stated[head]:
                values.log.note(
                    f"bus {name} is joined to bus {head}, but `behind` leaves it out; if that meter sees it, "
                    "its demand is counted twice, and its devices do not keep the connection's limits"
                )


def _joined_to(name: str, buses: Mapping[str, BusData]) -> tuple[str, ...]:
    """The other buses that edges or lines lead to."""
    links = {each: set(bus.neighbours) for each, bus in buses.items()}
    for each, bus in buses.items():
        for neighbour in bus.neighbours:
            links.setdefault(neighbour, set()).add(each)
    found = {name}
    waiting = [name]
    while waiting:
        new = links[waiting.pop()] - found
        found |= new
        waiting += new
    return tuple(sorted(found - {name}))


def _check(values: Values, item: Item | None, own: BusDevices, others: list[BusData], name: str) -> None:
    assert own.meter
    what = f"the connection's meter of bus {name}"
    faults: list[str] = []
    if own.meter.positive == "demand":
        faults.append(f"{what} measures a flow; say `positive: import` or `export`, or move it to the bus's `meter`")
    for other in others:
        if other.connection:
            faults.append(
                f"{what} cannot see all that is behind it, since bus {other.id} has a connection too; "
                "keep one connection, or give each bus its own `meter`"
            )
    for fault in faults[:2]:
        if item:
            values.fault(item, fault)
        else:
            values.log.note(fault)
