"""Uneven rows, gaps and clock changes, units and zones in headings, and the keys that settle doubts."""

import re
import shutil
from pathlib import Path

import pytest
import reference
from gridfleet.launch import TopologyError, load, solve


def refusal(grid="grid.yaml", **options):
    with pytest.raises(TopologyError) as caught:
        load(grid, **options)
    return str(caught.value)


@pytest.mark.parametrize(("name", "right"), reference.expected("series").items(), ids=reference.expected("series"))
def test_a_look_alike_of_a_real_export(name, right):
    shutil.copytree(reference.INPUTS / "series" / name, ".", dirs_exist_ok=True)
    if words := right.get("refusal") or right.get("or_refusal"):
        error = refusal()
        assert re.search(words, error)
        if "forecast: {" not in error:
            return
        line = error[error.index("forecast: {") :]
        Path("grid.yaml").write_text(
            re.sub("horizon: .*", lambda _: f"horizon: {{{line}}}", Path("grid.yaml").read_text())
        )
    assert solve("grid.yaml")["plan"]["cost"] == pytest.approx(right["cost"], rel=1e-5)
