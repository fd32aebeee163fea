"""Prediction checks the coding of new data against the training means."""

import functools

import numpy as np
import pandas as pd
import pytest

import raybvs
from tests import problems
from tests.harness import invoke, short_runs

pytestmark = short_runs

P = 60
FREQUENCIES = np.r_[0.2, 0.5, np.random.default_rng(0).uniform(0.05, 0.5, P - 2)]


def draw(n, frequencies=FREQUENCIES, seed=1):
    calls = np.random.default_rng(seed).binomial(2, frequencies, (n, P))
    return pd.DataFrame(calls.astype(float)).add_prefix("rs")


TRAINING, NEW = draw(300), draw(200, seed=2)


@functools.cache
def fitted(cause="rs0", shift=0):
    y = TRAINING[cause] + np.random.default_rng(3).normal(0, 0.3, len(TRAINING))
    return raybvs.fit(TRAINING + shift, y.to_numpy(), iterations=300, workers=1)


def some_mirrored(frame):
    return frame.assign(**{name: 2 - frame[name] for name in frame.columns[::3]})


@pytest.mark.parametrize("shift", [0, -1])
@pytest.mark.parametrize("mirror", [False, True])
def test_a_shift_is_corrected_with_or_without_a_mirror(shift, mirror):
    result = fitted(shift=shift)
    with pytest.warns(UserWarning, match="shifted|mirrored") as said:
        found = result.predict((2 - NEW if mirror else NEW) - 1 - shift)
    assert len(said) == 1 + mirror
    np.testing.assert_allclose(found, result.predict(NEW + shift))


def test_a_mirror_is_corrected_in_an_array_too():
    with pytest.warns(UserWarning, match="counts the other allele"):
        found = fitted().predict(2 - NEW.to_numpy())
    np.testing.assert_allclose(found, fitted().predict(NEW))


def test_a_mixture_is_corrected_where_the_frequencies_settle_it():
    with pytest.warns(UserWarning, match="Those are mirrored"):
        found = fitted().predict(some_mirrored(TRAINING))
    np.testing.assert_allclose(found, fitted().predict(TRAINING), atol=1e-3)


def test_a_mixture_is_refused_where_a_strong_marker_is_near_one_half():
    result, mixed = fitted("rs1"), some_mirrored(NEW)
    with pytest.raises(raybvs.InputError, match=r"cannot settle.*--coding same"):
        result.predict(mixed)
    gaps = result.predict(mixed, coding="same") - result.predict(NEW)
    np.testing.assert_allclose(gaps, (mixed - NEW) @ result.beta, atol=1e-9)


def test_another_scale_is_refused():
    with pytest.raises(raybvs.InputError, match="about half"):
        fitted().predict(NEW / 2)


def test_one_individual_is_mirrored_on_request():
    found = fitted().predict(2 - NEW[:1], coding="mirrored")
    np.testing.assert_allclose(found, fitted().predict(NEW)[:1])


@pytest.mark.filterwarnings("ignore:The frequenc")
@pytest.mark.parametrize("n", [1, 3, 10, 30, 300])
@pytest.mark.parametrize("fst", [0.001, 0.05, 0.2, 0.5])
def test_few_individuals_or_another_population_are_taken_as_given(n, fst):
    for seed in range(10):
        shape = np.array([FREQUENCIES, 1 - FREQUENCIES]) * (1 - fst) / fst
        new = draw(n, np.random.default_rng(seed).beta(*shape), seed)
        np.testing.assert_array_equal(fitted().predict(new), fitted().predict(new, coding="same"))


def test_named_alleles_decide_whatever_the_frequencies(tmp_path):
    y = TRAINING["rs0"].to_numpy() + np.random.default_rng(3).normal(size=len(TRAINING))
    training = problems.write_plink(tmp_path / "old", TRAINING.to_numpy(), y)
    result = raybvs.fit(training, iterations=300, workers=1, out=tmp_path / "run")
    new = problems.write_plink(tmp_path / "new", 2 - NEW.to_numpy())
    np.testing.assert_allclose(result.predict(new), result.predict(2 - NEW, coding="same"))
    with pytest.warns(UserWarning, match="do not confirm"):
        result.predict(2 - NEW[:1])
    assert "--coding must be" in invoke("predict", tmp_path / "run", new, "--coding", "x").output


def test_standardised_genotypes_are_refused():
    with pytest.raises(raybvs.InputError, match="centred or scaled"):
        fitted().predict((NEW - NEW.mean()) / NEW.std())
