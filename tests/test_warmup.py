"""When warm-up tempers, and how long it lasts."""

import numpy as np
import pytest

import raybvs
from raybvs.inference.warmup import duration
from tests import problems
from tests.harness import polygenic_traits, short_runs

pytestmark = short_runs


def rungs(result):
    return len(result.info["diagnostics"]["heats"])


@pytest.mark.parametrize("warmup", [30, 300])
def test_a_short_warm_up_does_not_take_slow_chains_for_stuck_ones(warmup):
    X, y, _ = problems.awkward()
    timid = {"swaps": 0, "adapt": "fixed", "omega": 0.05}
    result = raybvs.fit(X, y, warmup=warmup, iterations=1, options=timid)
    assert rungs(result) == 1 and result.info["warmup"] == warmup
    assert result.info["diagnostics"]["trial_iterations"] > 0


def test_a_fixed_warm_up_still_tempers_chains_that_are_stuck():
    X, y = problems.mirrored(6, noise=20)
    result = raybvs.fit(X, y, size_prior="bernoulli", expected_size=1, warmup=500, iterations=1)
    assert rungs(result) > 1 and result.info["warmup"] == 500


@pytest.mark.slow
@polygenic_traits
@pytest.mark.parametrize("warmup", [1043, 3000, 9387])
def test_a_fixed_warm_up_leaves_the_mice_untempered(warmup, mice):
    model = {"g": 0.25, "size_prior": "bernoulli", "expected_size": 5}
    assert rungs(raybvs.fit(mice, warmup=warmup, iterations=1, **model)) == 1


def test_a_long_fixed_warm_up_is_cut_into_bounded_rounds(study, monkeypatch):
    monkeypatch.setattr(duration, "_LONGEST_STAGE_WORK", 1e6)
    result = raybvs.fit(study, sampler="parni", chains=2, warmup=6000, iterations=1)
    ends = [row["iterations"] for row in result.info["diagnostics"]["adaptation"]]
    assert ends[-1] == 6000 and np.diff(ends, prepend=0).max() < 600
