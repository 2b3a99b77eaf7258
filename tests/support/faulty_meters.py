"""Random sites in closed loop whose devices are sound, or whose meter goes wrong. Powers are in kW.

`python tests/support/faulty_meters.py sound 0 1000` runs those seeds; so do `stuck` and `reversed`.
"""

import contextlib
import random
import statistics
import sys
import tempfile
from typing import NamedTuple

from gridfleet.nodes.devices.emulators.machine import Delays
from houses import KW, Site, battery, evening, night, noon, spread, truth

SECONDS = 120
PLANTS = [Delays(0.3, 0.5, 1, 0.3), Delays(1, 1, 1, 1), Delays(3, 2, 1, 2), Delays(1, 1, 5, 1), Delays(0.3, 0.7, 1, 0)]


def random_site(dice):
    """With loads that switch far more often than a house's do, so that many meet a move of the batteries."""
    size = dice.choice([2.5, 5, 8])
    keys = dice.choice([{}, {}, {}, {}, {"self_consumption": True}, {"setpoint": {"sets": "grid"}}])
    batteries = [battery(power=size, charge=dice.uniform(0.3, 0.8), **keys)]
    if not keys and dice.random() < 0.25:
        batteries.append(battery("second", power=3, charge=dice.uniform(0.3, 0.8)))
    kind = dice.choice([evening, evening, noon, noon, night])
    grid = kind(batteries=batteries, **({"exports": dice.choice([0, 17])} if kind is noon else {}))
    if not keys and dice.random() < 0.25:
        grid = spread(grid, barn="batteries")
    grid["period"] = 0.25
    steps = []
    for _ in range(dice.randint(2, 6)):
        start = dice.uniform(5, SECONDS)
        steps.append((start, start + dice.choice([3, 10, 30, 60]) * dice.uniform(0.7, 1.4), dice.uniform(0.3, 3.5)))
    real = truth(
        base=dice.uniform(0.3, 1.2),
        peak=5 * (kind is noon),
        steps=steps,
        noise=dice.choice([0.005, 0.03, 0.08]),
        seed=dice.random(),
    )
    plant = dice.choice(PLANTS)
    site = Site(grid, real, plant, step=0.25, tick=1.0, with_twin=False)
    site.words = f"{kind.__name__} {len(batteries)}×{size} {keys} {list(grid['buses'])} {tuple(plant)}"
    return site


def batteries_of(site):
    return [each for bus in site.plant.buses.values() for each in bus.assets if each.wired.kind == "battery"]


def doubts(site):
    return [(time, text) for time, kind, text in site.events if kind == "implausible"]


def sound(seed):
    """The `implausible` events of a sound site, whose battery may recalibrate."""
    dice = random.Random(seed)
    site = random_site(dice).run(dice.uniform(20, SECONDS - 20))
    if dice.random() < 0.3:
        batteries_of(site)[0].charge += dice.choice([-0.2, 0.15])
    return [(site.words, *each) for each in doubts(site.run(SECONDS))]


class Outcome(NamedTuple):
    words: str
    delay: float | None  # from the fault to its event
    shown: float  # and to the first five seconds in which over 300 W pass the meter, without which its sign is moot
    events: int
    added: float  # the mean kW by which driven batteries raised the flow through the meter: after the event, if any


def faulty(seed, fault):
    dice = random.Random(seed)
    site = random_site(dice)
    begins = dice.choice([0, dice.uniform(30, 60)])
    site.run(begins).set("node/emulator-house", "faults", f"meter: {fault}")
    added = []

    def watch():
        driven = sum(each.power for each in batteries_of(site) if each.acting_on is not None)
        added.append((site.clock.time, max(abs(site.plant.grid) - abs(site.plant.grid + driven), 0.0) / KW))

    site.runtime.timers.every(1.0, watch)
    found = doubts(site.run(begins + SECONDS))
    since = found[0][0] + 10 if found else begins  # a slow battery needs ten seconds to come to rest
    mean = statistics.fmean([power for time, power in added if time >= since] or [0.0])
    flows = site.imports(begins, begins + SECONDS)
    shown = next((t for n, (t, _) in enumerate(flows) if all(abs(x) > 0.3 for _, x in flows[n : n + 20])), flows[-1][0])
    delay = found[0][0] - begins if found else None
    return Outcome(f"{site.words} from {begins:.0f}", delay, shown - begins, len(found), mean)


def main(fault, first, last):
    seeds = range(int(first), int(last))
    if fault == "sound":
        wrong = 0
        for seed in seeds:
            if events := sound(seed):
                wrong += 1
                print(seed, events[0], flush=True)
            if (done := seed + 1 - seeds.start) % 50 == 0 or done == len(seeds):
                print(f"{wrong} of {done} runs had an event", flush=True)
        return
    outcomes = []
    for seed in seeds:
        outcomes.append(outcome := faulty(seed, fault))
        if outcome.delay is None or outcome.delay > 60 or outcome.events > 1 or outcome.added > 0.02:
            print(seed, outcome, flush=True)
    found = [each for each in outcomes if each.delay is not None]
    delays = [each.delay for each in found]
    print(f"of {len(seeds)}: {sum(each <= 60 for each in delays)} within 60 s, {len(found)} at all")
    due = [each for each in outcomes if each.shown + 60 <= SECONDS]
    print(f"{sum((each.delay or 1e9) - each.shown <= 60 for each in due)} of {len(due)} within 60 s of a flow")
    print(f"median {statistics.median(delays):.0f} s; at most {max(each.added for each in found):.3f} kW added after")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        main(*sys.argv[1:])
