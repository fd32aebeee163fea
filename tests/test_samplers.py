"""Every linear-model sampler against one independent enumeration."""

import functools

import numpy as np
import pytest

import raybvs
from raybvs.inference import samplers
from raybvs.inference.estimates import tally
from raybvs.inference.estimates.pips import estimate
from raybvs.inference.moves import neighbourhood
from raybvs.inference.rounds.report import new_report
from raybvs.inference.rounds.round import RoundPlan
from raybvs.system.store.trace import Draws
from tests import oracle, problems
from tests.harness import capped_runs, problem_of, short_runs, spoil

TOLERANCE = 0.012

WEIGHTS = np.array([1, 4, 1, 0.3, 1, 2, 0.5, 1, 1.5])
SCENARIOS = {
    "independent, beta-binomial": ({}, {}),
    "zellner, bernoulli, dense": ({"dense": True}, {"slab": "zellner", "size_prior": "bernoulli"}),
    "at the cap, weighted": (
        {"signal": 1.4},
        {"size_prior": "bernoulli", "max_size": 2, "prior_weights": WEIGHTS, "g": 0.3},
    ),
    "mostly empty, hyperpriors": (
        {"signal": 0.4},
        {"slab": "zellner", "g": "auto", "sigma_prior": (4, 2), "expected_size": 1},
    ),
}
FOR_REGIONS = ", with the independent slab and no twin"

# Swaps are off unless named, so that they cannot hide a fault of the move itself.
SAMPLERS = [
    "parni",
    "parni adapt=rm weighting=barker",
    "parni adapt=fixed weighting=sqrt omega=0.7 pi0=0.001",
    "parni weighting=thresholded",
    "parni swaps=3",
    "parni swaps=3 swap_rule=gibbs",
    "parni swaps=1 tempering=on rungs=3",
    "parni swaps=1 working_set=4 thin=5",
    "parni rao_blackwell=0",
    "regions least_pip=0.001 tempering=on",
    "regions least_pip=0.001 region_size=6 tempering=off",
    "asi",
    "arn",
    "arni",
    "arni weighting=sqrt max_neighbours=3 size=2",
    "ads",
    "ads symmetric=true",
    "ads symmetric=true swap_share=0 tempering=on rungs=3",
    "hamming-ball",
    "lit",
    "lit variant=lit-2 tempering=on rungs=3",
    "lit variant=lb-1",
    "lit variant=lb-2",
    "lit screen=4 working_set=5 thin=15",
    "tgs",
    "wtgs",
    "wtgs swaps=1 rao_blackwell=0",
    "vc-wtgs subset_size=4",
    "subset-wtgs subset_size=4",
    "subset-wtgs subset_size=4 within_subset=true",
    "subset-wtgs subset_size=5 anchor_size=0 swaps=1",
]
# Those that also take a background or summary statistics.
COLLAPSED = [spec for spec in SAMPLERS if not spec.startswith("regions")]


@functools.cache
def scenario(name):
    shape, model = SCENARIOS[name.removesuffix(FOR_REGIONS)]
    X, y, covariates = problems.awkward(**shape)
    if name.endswith(FOR_REGIONS):  # It has no other slab, and would never part twins unasked.
        model, X[:, 8] = model | {"slab": "independent"}, np.roll(X[:, 8], 1)
    return X, y, {"covariates": covariates, **model}, oracle.linear(X, y, covariates, **model)


def sample(spec, name):
    X, y, model, exact = scenario(name)
    sampler, *pairs = spec.split()
    options = {"swaps": 0} | dict(pair.split("=") for pair in pairs)
    run = {"chains": 4, "warmup": 1000, "precision": TOLERANCE / 4, "workers": 1}
    if "working_set" in options:  # Effects outside it come from the stored draws, so store more.
        run["precision"] /= 2
    return raybvs.fit(X, y, sampler=sampler, options=options, **model, **run), exact


@pytest.mark.parametrize("name", SCENARIOS)
@pytest.mark.parametrize("spec", SAMPLERS)
@capped_runs
def test_sampler_matches_enumeration(spec, name):
    name += FOR_REGIONS * spec.startswith("regions")
    result, exact = sample(spec, name)
    assert result.converged
    np.testing.assert_allclose(result.pip, exact.pip, atol=TOLERANCE)
    scale = exact.beta_sd.max()
    np.testing.assert_allclose(result.beta, exact.beta, atol=0.04 * scale)
    np.testing.assert_allclose(result.summary["beta_sd"], exact.beta_sd, atol=0.06 * scale)
    # The stored draws are checked apart from the Rao-Blackwellised averages.
    sizes = np.bincount([len(model) for model in exact.models], list(exact.models.values()))
    np.testing.assert_allclose(result.model_size, sizes[: len(result.model_size)], atol=0.05)


def test_every_linear_sampler_is_covered():
    others = {"exact", "olap", "pseudo-prior", "spike-slab-gibbs", "localization"}
    assert {spec.split()[0] for spec in SAMPLERS} == set(samplers.SAMPLERS) - others


@pytest.mark.parametrize("spec", ["parni", "asi", "arni"])
def test_a_wrong_acceptance_ratio_would_be_caught(spec, monkeypatch):
    """Additions are proposed a fifth less often than the ratio assumes."""
    spoil(monkeypatch, neighbourhood.Proposal, "rate", 0.8)
    result, exact = sample(spec, "independent, beta-binomial")
    assert np.abs(result.pip - exact.pip).max() > TOLERANCE


@pytest.mark.parametrize("name", SCENARIOS)
@capped_runs
def test_exact_is_exact(name):
    X, y, model, exact = scenario(name)
    result = raybvs.fit(X, y, **model)
    tolerance = 1e-4 if model.get("g") == "auto" else 1e-9
    assert result.info["sampler"]["name"] == "exact"
    np.testing.assert_allclose(result.pip, exact.pip, atol=tolerance)
    np.testing.assert_allclose(result.beta, exact.beta, atol=tolerance)
    np.testing.assert_allclose(result.summary["beta_sd"], exact.beta_sd, atol=tolerance)
    best = result.top_models.to_pylist()[0]
    assert best["probability"] == pytest.approx(exact.models[tuple(best["indices"])], abs=0.03)


def test_unstandardised_and_g_hyperprior_on_the_independent_slab():
    X, y, covariates = problems.awkward(dense=True)
    model = {"covariates": covariates, "standardize": False, "g": "auto"}
    exact = oracle.linear(X, y, **model)
    result = raybvs.fit(X, y, sampler="parni", precision=TOLERANCE / 4, **model)
    np.testing.assert_allclose(result.pip, exact.pip, atol=TOLERANCE)


@pytest.mark.slow
@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.parametrize("sampler", sorted({spec.split()[0] for spec in SAMPLERS}))
def test_defaults_work_on_the_smallest_problems(sampler, p):
    X, y, _ = problems.awkward()
    result = raybvs.fit(X[:, 2 : 2 + p], y, sampler=sampler, chains=2, warmup=200)
    np.testing.assert_allclose(result.pip, oracle.linear(X[:, 2 : 2 + p], y).pip, atol=0.02)


@pytest.mark.parametrize("start", ["null", "prior", "stepwise", "lasso", "x1,x8,x3"])
def test_any_start_leads_to_the_posterior(start):
    X, y, model, exact = scenario("zellner, bernoulli, dense")
    result = raybvs.fit(X, y, sampler="parni", start=start, warmup=500, precision=0.004, **model)
    np.testing.assert_allclose(result.pip, exact.pip, atol=TOLERANCE)


@capped_runs
def test_small_pips_outside_the_working_set_are_estimated():
    X, _ = problems.wide(n=80, p=40)
    y = np.nan_to_num(X[:, 7]) + np.random.default_rng(0).normal(size=80)
    model = {"max_size": 3, "expected_size": 0.5, "size_prior": "bernoulli"}
    exact = oracle.linear(X, y, **model)
    result = raybvs.fit(X, y, options={"working_set": 8}, precision=0.003, **model)
    assert (result.pip > 0).all()
    np.testing.assert_allclose(result.pip, exact.pip, atol=TOLERANCE)
    small = exact.pip < 0.01
    gaps = np.abs(result.pip - exact.pip)[small]
    assert small.sum() > 30 and (gaps < 0.1 * exact.pip[small]).all()
    assert (gaps < 4 * result.pip_mcse[small]).all()


@pytest.mark.parametrize("sampler", ["wtgs", "lit", "hamming-ball"])
@capped_runs
@short_runs
def test_sweeps_handed_to_python_match_enumeration(sampler):
    X, y, model, exact = scenario("at the cap, weighted")
    options = {"working_set": 4, "thin": 3}
    run = {"chains": 2, "warmup": 100, "iterations": 12_000, "workers": 1}
    result = raybvs.fit(X, y, sampler=sampler, options=options, **model, **run)
    np.testing.assert_allclose(result.pip, exact.pip, atol=0.04)


@pytest.mark.parametrize("sampler", ["wtgs", "lit"])
@capped_runs
@short_runs
def test_additions_are_drawn_rightly_across_chunks(sampler):
    X, _ = problems.wide(n=60, p=1100)
    X[:, [600, 1099]] = X[:, [5]]
    y = 0.8 * np.nan_to_num(X[:, 5]) + np.random.default_rng(0).normal(size=60)
    model = {"max_size": 1, "expected_size": 1, "size_prior": "bernoulli"}
    run = {"options": {"rao_blackwell": 0, "thin": 9}, "chains": 2, "warmup": 0, "workers": 1}
    result = raybvs.fit(X, y, sampler=sampler, iterations=60_000, **run, **model)
    exact = oracle.linear(X, y, **model).pip
    assert exact[1099] > 0.1
    np.testing.assert_allclose(result.pip, exact, atol=0.02)


@pytest.mark.parametrize("sampler", ["tgs", "wtgs", "subset-wtgs", "parni"])
def test_odds_beyond_the_range_of_a_double(sampler):
    rng = np.random.default_rng(4)
    X = rng.normal(size=(10_000, 1)) + rng.normal(size=(10_000, 3)) * [0.03, 0.03, 0.3]
    y = X[:, 0] * 0.5 + rng.normal(size=10_000)
    result = raybvs.fit(X, y, sampler=sampler, options={"rao_blackwell": 0}, precision=0.003)
    np.testing.assert_allclose(result.pip, oracle.linear(X, y).pip, atol=TOLERANCE)


@capped_runs
@short_runs
def test_subset_wtgs_weighs_a_capped_model_with_no_active_anchor():
    X, y, _ = problems.awkward(signal=0.3)
    X, options = X[:, :6], {"subset_size": 3, "anchor_size": 1, "rao_blackwell": 0}
    model = {"max_size": 1, "size_prior": "bernoulli", "g": 0.1}
    result = raybvs.fit(X, y, sampler="subset-wtgs", options=options, iterations=100_000, **model)
    np.testing.assert_allclose(result.pip, oracle.linear(X, y, **model).pip, atol=TOLERANCE)


def test_an_early_excursion_outside_the_working_set_is_outweighed_in_time():
    sums, kept = tally.new_tally(chains=1, members=1), np.arange(2)
    for first, thin, included in ((0, 1, True), (128, 99, False)):
        draws = Draws(np.ones((128, 1), np.int32), np.ones((128, 1)), None, np.ones((128, 8)))
        drawn, totals = (draws, np.full((128, 1), included)), {"proposed": 0, "accepted": 0}
        own, problem = (np.ones((1, 1)), np.ones(1), 0), problem_of(*problems.wide(p=10))
        report = new_report(problem, 0, thin, None, own, drawn, totals, None)
        tally.fold(sums, RoundPlan(1, first, 128 * thin, 1, thin, 2**14, True, None), [report], 1)
    assert estimate(sums, kept[:1], 2).pip[1] == pytest.approx(0.01)


@pytest.mark.slow
@pytest.mark.parametrize("m", [4, 6])
def test_auto_crosses_mirrored_modes(m):
    result = raybvs.fit(*problems.mirrored(m), size_prior="bernoulli", precision=0.015)
    assert result.converged and len(result.info["diagnostics"]["heats"]) > 1
    np.testing.assert_allclose(result.pip[: 2 * m], 0.5, atol=0.05)


@pytest.mark.parametrize(
    ("sampler", "remedy"), [("parni", "tempering=on"), ("wtgs", "more --chains")]
)
def test_a_stuck_run_says_so_with_a_remedy_that_its_sampler_takes(sampler, remedy):
    run = {"size_prior": "bernoulli", "sampler": sampler, "warmup": 500, "iterations": 3000}
    with pytest.warns(UserWarning, match=f"chains disagree.*{remedy}"):
        result = raybvs.fit(*problems.mirrored(6), **run)
    assert not result.converged
    assert result.pip_mcse[:12].min() > 0.1


@functools.cache
def large_model(certain):
    """Six doubtful variables beside many certain ones, so that 64 models hold all the mass."""
    rng = np.random.default_rng(7)
    X = problems.genotypes(400, certain + 6, seed=2)
    effects = rng.choice([-1.0, 1.0], certain + 6) * np.r_[np.full(certain, 1.5), np.full(6, 0.13)]
    order = rng.permutation(certain + 6)
    y, sure = X[:, order] @ effects + rng.normal(size=400), order[:certain].tolist()
    model = {"size_prior": "bernoulli", "expected_size": 0.8 * (certain + 6)}
    models = [sure + order[certain:][extra].tolist() for extra in oracle.all_models(6)]
    exact = oracle.linear(X, y, models=models, **model)
    lacking = [
        [j for j in other if j != gone] for gone in sure for other in (models[0], models[-1])
    ]
    without = oracle.linear(X, y, models=lacking, **model)
    assert max(term[1] for term in without.terms) < max(term[1] for term in exact.terms) - 25
    return X, y, model, exact


@pytest.mark.parametrize(
    ("sampler", "options", "certain"),
    [
        *((sampler, {}, 6) for sampler in ("parni", "asi", "lit", "wtgs")),
        ("parni", {}, 62),
        *(
            pytest.param(sampler, {}, 62, marks=pytest.mark.slow)
            for sampler in ("asi", "lit", "wtgs")
        ),
        pytest.param("parni", {"working_set": 60, "thin": 9}, 62, marks=pytest.mark.slow),
    ],
)
def test_large_models_match_enumeration(sampler, options, certain):
    X, y, model, exact = large_model(certain)
    run = {"chains": 4, "precision": 0.006, "workers": 1}
    result = raybvs.fit(X, y, sampler=sampler, options=options, **model, **run)
    sizes = np.bincount([len(model) for model in exact.models], list(exact.models.values()))
    assert 0.1 < sizes[certain + 3 :].sum() < 0.9  # Either side of a vector, or of a chunk.
    np.testing.assert_allclose(result.pip, exact.pip, atol=0.02)
    np.testing.assert_allclose(result.beta, exact.beta, atol=0.1 * exact.beta_sd.max())
    np.testing.assert_allclose(result.model_size, sizes[: len(result.model_size)], atol=0.05)
    draws = result._draws
    assert ((draws.variable >= 0).sum(axis=2) == draws.stat("size")).all()
