"""Which buses run here, and on which process."""

import heapq
import math
import os
import re
from collections.abc import Sequence

from ...nodes.bus.data import BusData
from ...nodes.framework.text import quoted

_PROCESS_LOAD = 60_000  # steps and messages a second that one process is given by default


def load_of(bus: BusData) -> float:
    work = 1 + len(bus.neighbours) + len(bus.generators)
    if bus.day:
        work = (work + 4 * (len(bus.day.batteries) + len(bus.day.deferrable))) * bus.day.horizon.intervals / 2
    return work / (bus.period or 1.0)


def place(buses: Sequence[BusData], processes: str | None) -> list[list[str]]:
    """Share the load evenly, heaviest bus first. By default, one core in three or more is left to the rest."""
    if processes is None:
        cores = os.cpu_count() or 2
        count = min(math.ceil(sum(map(load_of, buses)) / _PROCESS_LOAD), cores - (cores > 2))
    elif processes == "each":
        count = len(buses)
    elif processes.isascii() and processes.isdigit() and int(processes) > 0:
        count = int(processes)
    else:
        raise ValueError(f"--processes takes a number from 1, or `each`, not {quoted(processes)}")
    count = min(max(count, 1), len(buses))
    loads = [(0.0, number) for number in range(count)]
    homes: dict[str, int] = {}
    for bus in sorted(buses, key=load_of, reverse=True):
        load, homes[bus.id] = loads[0]
        heapq.heapreplace(loads, (load + load_of(bus), homes[bus.id]))
    groups: list[list[str]] = [[] for _ in range(count)]
    for bus in buses:
        groups[homes[bus.id]].append(bus.id)
    return groups


def select(names: Sequence[str], wanted: str) -> set[str]:
    """The names that a list such as `1-15,22,tariff` picks. A range takes the numbered buses that exist."""
    chosen: set[str] = set()
    for part in [wanted] if wanted in names else (part.strip() for part in wanted.split(",")):
        found = {part} & set(names)
        if not found and (ends := re.fullmatch(r"([0-9]+)\s*-\s*([0-9]+)", part)):
            found = {n for n in names if n.isascii() and n.isdigit() and int(ends[1]) <= int(n) <= int(ends[2])}
        if not found:
            raise ValueError(f"{quoted(part)} matches no bus; write ids and ranges, like 1-15,22")
        chosen |= found
    return chosen
