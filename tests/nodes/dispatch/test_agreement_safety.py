"""No mix of faults gives an unsafe agreement, and each safeguard is needed for that."""

import chaos
import pytest
from gridfleet.nodes.dispatch.agreement import sums
from gridfleet.nodes.dispatch.agreement.neighbours import Neighbours


@pytest.mark.parametrize("seed", [*range(8), *(pytest.param(n, marks=pytest.mark.slow) for n in range(8, 40))])
def test_every_agreed_round_is_balanced_and_within_limits(seed):
    _, judged = chaos.run(seed)
    assert judged


@pytest.mark.parametrize(
    ("owner", "name", "answer", "complaint"),
    [
        (sums, "is_complete", True, "out of balance|had reported|does not cover|a line is over"),
        (Neighbours, "is_waiting", False, "left out"),
    ],
    ids=["the edge hash", "the wait for unheard neighbours"],
)
def test_the_property_fails_without_a_safeguard(monkeypatch, owner, name, answer, complaint):
    monkeypatch.setattr(owner, name, lambda _: answer)
    with pytest.raises(AssertionError, match=complaint):
        for seed in range(40):
            chaos.run(seed)
