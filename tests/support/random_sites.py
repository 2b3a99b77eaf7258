"""Seeded random sites, plants, delays and faults in closed loop, judged by their limits and by their twins.

Usage: python tests/support/random_sites.py FIRST_SEED COUNT
"""

import os
import random
import sys
import tempfile
from collections import Counter
from typing import NamedTuple

from gridfleet.nodes.devices.emulators.machine import Delays
from houses import KW, Site, battery, car, house, panels, spread, truth

STEP = 0.25
START, END = 15, 70
KINDS = "evening", "noon", "no export", "import limit", "shortage"
FAULTS = None, None, None, None, "balancer", "meter", "driver"
FAULT_LASTS = 12
CURTAILED = 2 * 2.5 * 2.3 / 3.6  # Wh that two steps of 2.5 kW take from the grid before the usual plant has answered


class Case(NamedTuple):
    kind: str
    grid: dict
    truth: object
    delays: Delays
    steps: list
    fault: str | None
    fault_at: float

    @property
    def answer(self):
        """The seconds from a step to most of the answer, for a controller that is as quick as the plant allows."""
        return self.delays.late + self.delays.period + self.delays.dead + self.delays.lag


class Sample(NamedTuple):
    """Powers are in kW, and what has been curtailed so far is in Wh."""

    time: float
    grid: float
    twins_grid: float
    could_cut: float
    batteries: list
    curtailed: float
    twins_curtailed: float


def case(seed):
    dice = random.Random(seed)
    kind = KINDS[seed % len(KINDS)]
    ticks = lambda most: STEP * dice.randint(0, round(most / STEP))  # noqa: E731
    delays = Delays(ticks(0.5), dice.uniform(0.3, 1), 1.0, ticks(0.5))
    if dice.random() < 0.4:
        delays = Delays(ticks(3), dice.uniform(0.3, 2), dice.choice([1.0, 1.0, 2.0, 3.0]), ticks(2))
    first = dice.uniform(16, 22)
    steps = [(first, first + dice.uniform(15, 19), dice.uniform(1, 2.5)), (first + 34, END, dice.uniform(1, 2.5))]
    base, peak = dice.uniform(0.2, 1), 0.0
    count = dice.choice([1, 1, 2])
    charge = {"evening": 0.9, "noon": 0.1, "no export": dice.choice([0.3, 1.0])}.get(kind, dice.choice([0.0, 0.3]))
    batteries = [battery(f"battery{n}", dice.uniform(4, 6) / count, 10 / count, charge) for n in range(count)]
    if count == 1 and kind in ("evening", "noon") and dice.random() < 0.25:
        batteries[0]["device"]["self_consumption"] = True
    if kind == "evening":
        grid = house([0.6] * 3, buy=[300, 280, 260], batteries=batteries)
    elif kind in ("noon", "no export"):
        peak = dice.uniform(2, 6)
        keys = {"generators": [panels([4, 0, 0])], "batteries": batteries, "exports": 17 * (kind == "noon")}
        grid = house([0.5, 4, 4], buy=[400, 300, 290], **keys)
    else:
        limit = dice.uniform(5, 9)
        later = 3 if kind == "import limit" else 30  # for which no plan can be agreed
        keys = {"imports": limit, "batteries": batteries, "deferrable": [car(hours=0.6)]}
        grid = house([0.5, later, 3], buy=[100, 400, 390], **keys)
    if dice.random() < (0.5 if count == 2 else 0.15):
        grid = spread(grid, barn="batteries")
    grid["period"] = 0.5 if kind == "shortage" else 0.15
    grid["horizon"]["intervals"] = 3
    real = truth(base, peak, steps, dice.uniform(0, 0.04), seed)
    return Case(kind, grid, real, delays, steps, dice.choice(FAULTS), dice.uniform(20, 45))


def run(seed):
    """The site after its run, and each thing that went wrong."""
    given = case(seed)
    site = Site(given.grid, given.truth, given.delays, step=STEP, tick=0.5)
    machines = [each for bus in site.plant.buses.values() for each in bus.assets]
    for machine in machines:
        machine.is_eager = machine.wired.kind == "deferrable"
        if seed % 2:  # only the meter is slow to report
            machine.delays = given.delays._replace(period=1.0, late=0.0)
    batteries = [each for each in machines if each.wired.kind == "battery"]
    loads = [each for each in machines if each.wired.kind == "deferrable"]
    samples = []

    def sample():
        could_cut = sum(each.power for each in loads) + sum(each.room[1] - each.power for each in batteries)
        powers = [each.power / KW for each in batteries]
        plant, twin = site.plant, site.plant.twin
        curtailed = plant.books.curtailed * 1e6, twin.books.curtailed * 1e6
        samples.append(Sample(site.clock.time, plant.grid / KW, twin.grid / KW, could_cut / KW, powers, *curtailed))

    site.runtime.timers.every(STEP, sample)
    if given.fault:
        break_and_mend(site, given)
    site.run(END)
    return site, list(complaints(site, given, samples))


def break_and_mend(site, given):
    site.run(given.fault_at)
    meter = site.machine("house", "meter")
    if given.fault == "meter":
        meter.is_silent = True
    else:
        site.kill(f"{given.fault}-house")
    site.run(given.fault_at + FAULT_LASTS)
    meter.is_silent = False
    if given.fault != "meter":
        site.start(f"{given.fault}-house")


def longest(flags):
    """The seconds of the longest run of samples that are true."""
    best = length = 0
    for flag in flags:
        length = length + 1 if flag else 0
        best = max(best, length)
    return best * STEP


def complaints(site, given, samples):
    """Slow plants are allowed more, in proportion to their delays. The usual plant answers in 2.3 s."""
    slowness = max(given.answer / 2.3, 1.0)
    broken = given.fault_at, given.fault_at + FAULT_LASTS + 10 * slowness
    judged = [each for each in samples if each.time >= START]
    if given.fault:
        judged = [each for each in judged if not broken[0] <= each.time < broken[1]]
    limits = site.plant.limits
    if given.kind in ("evening", "noon"):
        ours, twins = (sum(abs(each[n]) for each in judged) * STEP / 3.6 for n in (1, 2))
        lag = site.machine("house", "meter").delays.lag
        if ours > max(3, 1.5 * given.answer / lag) * twins + 2:
            yield f"{ours:.1f} Wh through the meter, against the twin's {twins:.1f}"
    if given.kind == "no export":
        ours, twins = (sum(each[n] < -0.2 for each in judged) * STEP for n in (1, 2))
        if ours > (2 * twins + 10) * slowness:
            yield f"{ours:.0f} s over the export limit, against the twin's {twins:.0f}"
    if given.kind in ("noon", "no export") and not given.fault:
        ours = judged[-1].curtailed - judged[0].curtailed
        twins = judged[-1].twins_curtailed - judged[0].twins_curtailed
        if ours > 1.1 * twins + CURTAILED * slowness:
            yield f"{ours:.1f} Wh curtailed, against the twin's {twins:.1f}"
    over = longest(each.grid > limits.imports / KW + 0.2 and each.could_cut > 0.2 for each in judged)
    if over > 8 * slowness:
        yield f"{over:.0f} s over the import limit at a stretch"
    opposed = longest(min(each.batteries) < -0.1 and max(each.batteries) > 0.1 for each in judged)
    if opposed > 5 * slowness:
        yield f"one battery charged the other for {opposed:.0f} s"
    events = [(time, kind) for time, kind, _ in site.events if kind != "limited"]
    if given.fault in ("balancer", "meter"):
        if not any(kind == "unreachable" and 0 < time - given.fault_at <= 10 for time, kind in events):
            yield f"no event within 10 s of the {given.fault}'s end"
        if any(state.balancing.trouble for state in site.states.values()):
            yield "it did not recover"
    if unexpected := [kind for _, kind in events if not (given.fault and kind in ("unreachable", "restored"))]:
        yield f"the events {unexpected}"


def main(first, count):
    os.chdir(tempfile.mkdtemp())
    failed = Counter()
    for seed in range(first, first + count):
        if wrong := run(seed)[1]:
            given = case(seed)
            failed[given.kind] += 1
            delays = [round(each, 1) for each in given.delays]
            print(seed, given.kind, delays, given.fault, len(given.grid["buses"]), "; ".join(wrong), flush=True)
        if (seed - first) % 100 == 99:
            print(f"{seed - first + 1} done", flush=True)
    print(f"{count} runs, of which {failed.total()} failed {dict(failed)}")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
