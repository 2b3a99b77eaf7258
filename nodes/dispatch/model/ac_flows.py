"""What an observer reads from the buses' AC states: the lines' loads, the voltage profile, and the ends' agreement."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .ac_bus import AcData, AcState
from .ac_lines import AcSite, Middle, is_wire, upstream_of
from .lines import BusPair, Line, shares
from .power_flow import Loading

States = Mapping[str, AcState]
Edges = Mapping[BusPair, Sequence[Line]]

AT_A_LIMIT = 1e-4  # per unit; a voltage this near to a limit counts as on it
_UNKNOWN = complex(math.nan, math.nan)


def ac_loading(sites: Mapping[str, AcSite], edges: Edges, states: States, links: Mapping[BusPair, float]) -> Loading:
    """Each line's MW at its middle, its MVA at the end that has more, and its loss. `links` are the links' flows."""
    rows: list[tuple[Line, float, float, float]] = []
    for (a, b), lines in edges.items():
        if is_wire(lines):
            ends = {a: _terminal_powers(sites[a], states.get(a), b), b: _terminal_powers(sites[b], states.get(b), a)}
            for n, line in enumerate(lines):
                sent = ends[line.start][n]
                returned = ends[line.end][n]
                load = float(np.maximum(abs(sent), abs(returned)))
                rows.append((line, (sent - returned).real / 2, load, (sent + returned).real))
        else:
            for line, share in zip(lines, shares(lines), strict=True):
                flow = links.get((a, b), math.nan) * (share if line.start == a else -share)
                rows.append((line, flow, abs(flow), line.loss_factor * flow**2))
    rows.sort(key=lambda row: row[0].order)
    flows, loads, losses = np.array([row[1:] for row in rows], dtype=float).reshape(-1, 3).T
    limits = np.array([math.inf if row[0].limit is None else row[0].limit for row in rows], dtype=float)
    rounding = 1e-7 * float(np.nan_to_num(loads).sum()) + 1e-9
    return Loading([row[0] for row in rows], flows, limits, rounding, loads=loads, losses=losses)


def _terminal_powers(site: AcSite, state: AcState | None, other: str) -> list[complex]:
    """The MW + j·Mvar that a bus puts into each line of an edge."""
    terminals = site.halves[other].terminals
    if state is None or other not in state.exports:
        return [_UNKNOWN] * len(terminals)
    return [terminal.power(*state.exports[other], state.voltage**2) for terminal in terminals]


def disagreement(sites: Mapping[str, AcSite], states: States) -> Middle:
    """The most that two ends of a line differ by at its middle, in each value. At zero the states are a power flow.

    Angles count only where the lines make a loop, since on a tree any differences of angle can be met.
    """
    pairs = [(a, b) for a, site in sites.items() for b in site.halves if a < b]
    has_loop = len(pairs) > sum(upstream is not None for upstream in upstream_of(sites).values())
    worst = Middle(0.0, 0.0, 0.0, 0.0)
    for a, b in pairs:
        if not (a in states and b in states and b in states[a].exports and a in states[b].exports):
            return Middle(math.inf, math.inf, math.inf, math.inf)
        gaps = sites[a].halves[b].middle_of(states[a], b).gaps(sites[b].halves[a].middle_of(states[b], a))
        worst = Middle(*map(max, worst, gaps))
    return worst if has_loop else worst._replace(angle=0.0)


class BusVoltage(NamedTuple):
    """One bus in a voltage profile."""

    bus: str
    voltage: float  # per unit
    data: AcData
    upstream: str | None  # the next bus on the way to the reference
    distance: float  # the impedance along that way, in per unit on 1 MVA

    @property
    def limit(self) -> float | None:
        """The limit that it is on, if the bus does not simply hold its voltage."""
        past, limit = self.data.past_a_limit(self.voltage)
        if past >= -AT_A_LIMIT and not self.data.holds_voltage:
            return limit
        return None

    def row(self) -> dict[str, Any]:
        """Its entry in the report's `profile`."""
        limits = {"min_voltage": self.data.min_voltage, "max_voltage": self.data.max_voltage}
        return {
            "bus": self.bus,
            "voltage": self.voltage,
            **limits,
            "upstream": self.upstream,
            "distance": self.distance,
        }


def voltage_profile(sites: Mapping[str, AcSite], states: States) -> list[BusVoltage]:
    """The buses whose voltages are known, outwards from the reference: each comes after the one that feeds it."""
    distances: dict[str, float] = {}
    profile: list[BusVoltage] = []
    for name, upstream in upstream_of(sites).items():
        distances[name] = 0.0
        if upstream is not None:
            distances[name] = distances[upstream] + sites[upstream].halves[name].impedance
        if name in states:
            profile.append(BusVoltage(name, states[name].voltage, sites[name].data, upstream, distances[name]))
    return profile


def voltage_remark(profile: Sequence[BusVoltage], plans: Mapping[str, Sequence[AcState]]) -> str:
    """The end of a summary, or nothing where no voltage is known. `plans` has each bus's state in each interval."""
    if not profile:
        return ""
    planned = [each._replace(voltage=state.voltage) for each in profile for state in plans.get(each.bus, ())]
    known = planned or profile
    voltages = [each.voltage for each in known]
    remark = f"; voltages run from {min(voltages):.3f} to {max(voltages):.3f}"
    if len(planned) > len(profile):
        remark += " over the horizon"
    at_a_limit = {each.bus: each for each in known if each.limit is not None}
    held = sorted(at_a_limit.values(), key=lambda each: -each.distance)
    if len(held) == 1:
        return f"{remark}, with bus {held[0].bus} at its limit"
    if held:
        return f"{remark}, with bus {held[0].bus} and {len(held) - 1} more at their limits"
    return remark


def bus_fields(state: AcState | None) -> dict[str, Any]:
    """What a bus has in the report under `network: ac`. They are null for one that is on no line."""
    if state is None:
        return dict.fromkeys(("voltage", "reactive", "reactive_outputs", "reactive_lambda", "angle"))
    return {
        "voltage": state.voltage,
        "reactive": math.fsum(state.reactive),
        "reactive_outputs": list(state.reactive) or None,
        "reactive_lambda": state.reactive_price,
        "angle": state.angle,
    }
