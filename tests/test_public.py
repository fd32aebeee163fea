"""What a release has offered stays. Add to these lists; never take from them."""

import inspect

import msgspec
import pytest
import typer

import raybvs
from raybvs.cli.commands import app
from raybvs.inference.samplers import build_sampler
from tests import problems

# Each parameter as `inspect` prints it, without annotations.
SIGNATURES = {
    "fit": "X y=None * covariates=None offset=None prior_weights=None kinship=None "
    "out=None progress=False",
    "fit_summary": "data sumstats * n=None in_sample=False panel_size=None covariates=None "
    "prior_weights=None out=None progress=False",
    "scan": "X y=None * covariates=None sumstats=None out=None progress=False",
    "open_scan": "directory",
    "resume": "directory * progress=False",
    "open_run": "directory",
    "mixing_time": "X y * family='binomial' sampler='olap' covariates=None lag=100 pairs=30 "
    "tolerance=0.25 max_iterations=100000",
    "random_design_gibbs": "y p * q tau0 tau1 sigma=1.0 draws=1000 steps=100 particles=200 seed=0",
    "BayesianSelector": "* threshold=0.5 family='gaussian' slab='independent' g=None "
    "size_prior='beta-binomial' expected_size=None seed=0 fit_options=None background=False "
    "kinship=None background_share=None",
    "Result.predict": "self X * covariates=None offset=None",
    "Result.to_arviz": "self variables=None",
}
READING = "--covar --offset --dosage --minus-nine --decimal --encoding"
READING += " --id-column --missing-codes --ploidy --sample"
RUNNING = (
    "--iterations --precision --max-time --workers --ray --shards --memory --checkpoint-interval "
    "--coverage --min-purity"
)
ANALYSING = (
    "--pheno --trait --covariates --categorical --rank-normal --keep --remove --extract --exclude "
    "--chr --region --maf --geno --family --slab --g --size-prior --expected-size --max-size "
    "--prior-weights --sigma-prior --standardize --sampler --start --chains --warmup --seed "
    "--background --kinship --background-share --sumstats --n --in-sample --panel-size --columns "
    "--ld-variants --keep-flagged --map --impute"
)
FLAGS = {
    "run": f"data --out --option --dry-run --no-standardize {ANALYSING} {READING} {RUNNING}",
    "scan": "data --out --option --dry-run --traits --regions --window "
    f"{ANALYSING} {READING} {RUNNING.replace('--shards', '')}",
    "rerun": "directory analysis --out --iterations --precision --max-time --workers --ray",
    "resume": f"directory {RUNNING}",
    "compile": "--family --sampler --workers",
    "status": "directory",
    "summary": "directory --top",
    "report": "directory",
    "predict": f"directory data --out --coding {READING}",
    "simulate": "--out --design --n --p --causal --family --heritability --missing --rho --snr "
    "--seed",
}
EVERY_SAMPLER = "swaps split_share swap_rule tempering rungs pi0 working_set rao_blackwell thin"
OPTIONS = {
    ("parni", "gaussian binomial poisson negative-binomial"): "weighting adapt omega target",
    ("regions", "gaussian"): "region_size least_pip",
    ("asi", "gaussian"): "zeta adapt target",
    ("arn", "gaussian"): "xi omega adapt target size",
    ("arni", "gaussian"): "xi omega adapt target size weighting max_neighbours",
    ("ads", "gaussian"): "symmetric swap_share",
    ("hamming-ball", "gaussian"): "",
    ("lit", "gaussian"): "variant add_low add_high delete_low delete_high swap_share screen",
    ("tgs", "gaussian"): "",
    ("wtgs", "gaussian"): "explore",
    ("vc-wtgs", "gaussian"): "explore subset_size",
    ("subset-wtgs", "gaussian"): "explore subset_size anchor_size within_subset",
    ("exact", "gaussian"): "",
    ("olap", "binomial poisson"): "initial laplace u J",
    ("pseudo-prior", "binomial poisson"): "rho0 u J langevin_steps target",
    ("spike-slab-gibbs", "gaussian binomial"): "sigma tau0 block lazy",
    ("localization", "gaussian"): "sigma models growth horizon",
}
TABLES = {
    "summary": "variable chrom pos effect_allele other_allele pip pip_mcse beta beta_sd status "
    "frequency missing_rate",
    "credible_sets": "set variable index pip coverage purity",
    "top_models": "variables indices probability",
    "effects": "variable index pip beta lower upper mean_if_included sd_if_included "
    "lower_if_included upper_if_included",
    "covariate_effects": "covariate mean sd lower upper",
}
INFO = {
    "": "format_version raybvs_version state stopped_by converged n p iterations warmup draws "
    "slots settings sampler prior goal reporting inputs fingerprint account diagnostics warnings "
    "timings last_checkpoint",
    "sampler": "name options approximate",
    "prior": "g expected_size max_size",
    "account": "individuals variables trait covariates has_offset storage memory_bytes notes",
    "diagnostics": "max_pip_mcse max_rhat min_ess acceptance_rate share_at_size_cap heats checks "
    "adaptation",
}


def test_names():
    names = "InputError Result RunError __version__ fit mixing_time open_run random_design_gibbs"
    assert {*names.split(), "resume", "fit_summary", "scan", "open_scan", "Scan"} <= set(
        raybvs.__all__
    )
    assert all(getattr(raybvs, name) for name in raybvs.__all__)
    assert issubclass(raybvs.InputError, ValueError) and issubclass(raybvs.RunError, RuntimeError)


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments(name):
    function = raybvs
    for part in name.split("."):
        function = getattr(function, part)
    parameters = inspect.signature(function).parameters.values()
    positional, keywords = (
        [str(p.replace(annotation=p.empty)) for p in parameters if p.kind == kind]
        for kind in (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    )
    by_place, _, by_name = (part.split() for part in SIGNATURES[name].partition("*"))
    assert positional[: len(by_place)] == by_place and set(by_name) <= set(keywords)
    assert all("=" in added for added in {*positional, *keywords} - {*by_place, *by_name})


@pytest.mark.parametrize("name", FLAGS)
def test_flags(name):
    parameters = typer.main.get_command(app).commands[name].params
    offered = {flag for p in parameters for flag in (*p.opts, *p.secondary_opts)}
    assert set(FLAGS[name].split()) <= offered


@pytest.mark.parametrize(("name", "families"), OPTIONS)
def test_sampler_options(name, families):
    for family in families.split():
        offered = {field.name for field in msgspec.structs.fields(build_sampler(name, {}, family))}
        assert {*EVERY_SAMPLER.split(), *OPTIONS[name, families].split()} <= offered


def test_keywords_and_results(tmp_path):
    X, y, covariates = problems.awkward(signal=1.6)
    analysing, running = (
        {flag[2:].replace("-", "_"): None for flag in flags.split()}
        for flags in (f"{ANALYSING} {READING}", RUNNING)
    )
    raybvs.fit(X, y, out=tmp_path, options={}, **analysing | running | {"covariates": covariates})
    result = raybvs.resume(tmp_path, **running)
    for name, columns in TABLES.items():
        assert getattr(result, name).column_names[: len(columns.split())] == columns.split()
    for part, keys in INFO.items():
        assert set(keys.split()) <= set(result.info[part] if part else result.info)
    assert result.pip.shape == result.pip_mcse.shape == result.beta.shape == (9,)
    assert result.converged and len(result.median_model) and len(result.model_size)
    assert result.background_share is None and result.slab == {} and not result.dispersion
    assert set(result.variance_explained) >= {"mean", "sd", "lower", "upper"}
