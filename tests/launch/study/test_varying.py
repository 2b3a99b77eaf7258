"""What a study varies, and the processes that run it."""

import multiprocessing
import os

import numpy as np
import pytest
from gridfleet.launch.study.parallel import in_parallel
from gridfleet.launch.study.varying import combinations, parse_vary


def test_lists_and_ranges_are_read_as_typed():
    texts = ["gain=10, 2.5e1", "seed=0..2,7", "loss=0.1..0.45..0.1", "law=exact,../my.py:A", "size=5 kWh,30%,True"]
    vary = parse_vary(texts)
    assert vary == {
        "gain": [10, 25.0],
        "seed": [0, 1, 2, 7],
        "loss": [0.1, 0.2, 0.3, 0.4],
        "law": ["exact", "../my.py:A"],
        "size": ["5 kWh", "30%", True],
    }
    assert {type(seed) for seed in vary["seed"]} == {int}


@pytest.mark.parametrize(
    ("texts", "words"),
    [
        (["gain"], "a name and its values"),
        (["gain=1,,2"], "a name and its values"),
        (["gain=1", "gain=2"], "twice"),
        (["loss=0..0.5"], "needs a step"),
        (["loss=0%..50%"], "bare numbers"),
        (["seed=9..0"], "empty"),
        (["seed=0..1..0"], "empty"),
        (["seed=0..999999999999"], "more than 100,000"),
    ],
)
def test_a_mistyped_option_says_how_to_write_it(texts, words):
    with pytest.raises(ValueError, match=words):
        parse_vary(texts)


def test_the_last_key_changes_fastest():
    rows = combinations({"law": "exact", "gain": (1, 2), "seed": np.arange(2)})
    assert [tuple(row.values()) for row in rows] == [("exact", 1, 0), ("exact", 1, 1), ("exact", 2, 0), ("exact", 2, 1)]
    assert type(rows[0]["seed"]) is int
    for bad in ({"gain": []}, {"a": range(1000), "b": range(1000)}, ["gain"]):
        with pytest.raises(ValueError):
            combinations(bad)


def test_a_job_that_fails_or_dies_leaves_the_others():
    def job(number):
        if number == 1:
            os._exit(7)
        return 12 // (number - 2), os.getpid()

    results = dict(in_parallel(job, range(6), workers=2))
    assert [results[n][0] for n in (0, 3, 4, 5)] == [-6, 12, 6, 4]
    assert "code 7" in str(results[1]) and "ZeroDivisionError" in str(results[2])
    assert len({os.getpid(), *(results[n][1] for n in (0, 3, 4, 5))}) > 1


def test_stopping_early_ends_the_workers():
    results = in_parallel(abs, range(100), workers=2)
    next(results)
    assert len(multiprocessing.active_children()) == 2
    results.close()
    assert not multiprocessing.active_children()
