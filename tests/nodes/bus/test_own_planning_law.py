"""A user's law that extends the exact one keeps its own parts under a horizon."""

import json

import pytest
from days import small_day
from harness import write
from virtual import Virtual

LAW = """
import dataclasses
from gridfleet.nodes.dispatch import Exact

class Mine(Exact):
    traits = dataclasses.replace(Exact.traits, prices_agree=False)

    def begin(self, site):
        self.seed, self.prices = site.seed, []

    def step(self, site, heard):
        self.prices.append(self.price)
        assert self.seed and len(self.prices) <= 101, "each interval has its own list"
        return super().step(site, heard)

    @classmethod
    def objection(cls, generator):
        return "it is too dear" if generator.cost.linear > 99 else None
"""


def day():
    return small_day(law={"class": f"{write(LAW, 'mine.py')}:Mine", "gain": 0.1})


def test_it_begins_objects_and_keeps_its_traits():
    fleet = Virtual(day())
    assert fleet.run(1)["timing"]["ticks_run"] == 200 and not fleet.runtime.errors
    assert fleet.tracker.buses["grid"].status.agree is False
    for linear in (100, [10, 10, 100, 10]):
        assert "too dear" in fleet.command("grid", "cost", json.dumps({"linear": linear}))["error"]


def test_it_objects_to_a_later_interval_of_the_file():
    grid = day()
    grid["buses"]["grid"]["generators"][0]["cost"]["linear"][3] = 100
    with pytest.raises(ValueError, match="too dear"):
        Virtual(grid)
