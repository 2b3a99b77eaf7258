"""A load's power from moment to moment, against energies worked out on paper. Powers are in kW here."""

import itertools

import pytest
from gridfleet.nodes.dispatch.model.deferrable import Deferrable
from gridfleet.nodes.dispatch.model.load_pacing import LoadPacer
from gridfleet.nodes.dispatch.model.local_time import zone_named
from gridfleet.nodes.dispatch.model.problem import BusProblem
from msgspec.structs import replace

STEP = 10  # seconds


def paced(load, means, *, first, hours=1.0, replan=None):
    """The power in each step, where the plan wants `means` from the interval `first` on."""
    pacer = LoadPacer()
    powers, had = [], 0.0
    for t in range(len(means)):
        for second in range(0, round(hours * 3600), STEP):
            if second % (replan or 10**9) == 0:
                start, taken = second, 0.0
                share = 1 - second / (hours * 3600)
                problem = BusProblem([0.0] * (len(means) - t), [], hours=hours, first=first + t, share=share)
                now = (first + t) * hours * 3600 + second
                rest = replace(load, energy=max(load.energy - had, 0.0))
                problem = problem._replace(loads=[rest.problem(now, problem.lengths, zone_named("UTC"))])
            powers.append(pacer.power(problem, 0, means[t:], (second - start) / 3600, taken))
            taken += powers[-1] * STEP / 3600
            had += powers[-1] * STEP / 3600
    return powers


def energy(powers):
    return sum(powers) * STEP / 3600


def starts(powers):
    return [n * STEP for n, (before, now) in enumerate(itertools.pairwise([0, *powers])) if now and not before]


def test_a_window_inside_intervals_gets_all_of_its_energy_inside():
    powers = paced(Deferrable(6.0, 3.7, 4.5 * 3600, 6.5 * 3600), [1.5, 3.0, 1.5], first=4)
    assert powers == pytest.approx([0.0] * 180 + [3.0] * 720 + [0.0] * 180)


@pytest.mark.parametrize("replan", [None, 30])
@pytest.mark.parametrize("mean", [1.2, 0.3])
def test_a_mean_under_the_minimum_is_one_run_at_the_minimum(mean, replan):
    powers = paced(Deferrable(20.0, 7.4, 0, 12 * 3600, min_power=1.38), [mean, 5.0], first=1, replan=replan)[:360]
    assert set(powers) == {0.0, 1.38}
    assert starts(powers) == [0]
    assert energy(powers) == pytest.approx(mean, abs=0.005)


def test_short_intervals_do_not_each_start_it():
    load = Deferrable(20.0, 7.4, 0, 12 * 3600, min_power=1.38)
    begun = starts(paced(load, [0.6] * 24 + [5.0], first=0, hours=1 / 12)[: 24 * 30])
    assert len(begun) == 8


def test_a_solvers_rounding_starts_nothing():
    assert not any(paced(Deferrable(20.0, 7.4, 0, 12 * 3600, min_power=1.38), [1e-4, 5.0], first=1)[:360])


def test_the_last_of_its_energy_is_not_left_behind():
    powers = paced(Deferrable(0.5, 7.4, 0, 2 * 3600, min_power=1.38), [0.5, 0.0], first=1)
    assert energy(powers) == pytest.approx(0.5, abs=0.005)
