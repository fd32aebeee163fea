"""Which models, samplers and data go together. Every request is checked here before data are read.

A request is a set of *features*, each spelt as the user would ask for it. docs/combinations.md has
the same table, and a test holds the two equal.
"""

from typing import NamedTuple

import msgspec

from raybvs.data.study import Objects
from raybvs.errors import InputError
from raybvs.inference.samplers import SAMPLERS
from raybvs.inference.warmup.starts import RULES as START_RULES
from raybvs.models.families import FAMILIES, family_named
from raybvs.settings import Inputs, Settings, flag

INDIVIDUALS = "individuals' traits"
SUMSTATS = "--sumstats"
PANEL = "a panel's LD"
BACKGROUND = "a background"
NAMED_START = "a --start that names variables"
SCAN = "a scan"
# These two are known only once the files have been opened.
LD_MATRIX = "a matrix of LD"
BEYOND_MEMORY = "keeping genotypes on disk"

_SUMMARY_FLAGS = (
    "columns",
    "n",
    "in_sample",
    "panel_size",
    "ld_variants",
    "keep_flagged",
    "impute",
)


def _samplers(*names: str) -> tuple[str, ...]:
    return tuple(f"--sampler {name}" for name in names)


def _samplers_but(*names: str) -> tuple[str, ...]:
    return _samplers(*(name for name in SAMPLERS if name not in names))


_GAUSSIAN = ("--family gaussian",)
_COUNTS = ("--family poisson", "--family negative-binomial")
_NOT_GAUSSIAN = tuple(f"--family {name}" for name, kind in FAMILIES.items() if not kind.linear)
_LASSO_STARTED = _samplers("olap", "pseudo-prior", "spike-slab-gibbs", "localization")
_NEED_REGIONS = ("--slab mixture", BEYOND_MEMORY)
_NOT_BY_REGION = (*_NOT_GAUSSIAN, BACKGROUND, SUMSTATS, "--slab zellner")
_NOT_BY_REGION += ("--start prior", "--start stepwise", "--start lasso", NAMED_START)
_NEED_TRAITS = (*_NOT_GAUSSIAN, BACKGROUND, "--no-standardize", "--sigma-prior", "--start lasso")
_NEED_TRAITS += ("--rank-normal", "--offset", *_LASSO_STARTED)


class Rule(NamedTuple):
    """No feature of ``these`` goes with one of ``those``. The message names them {0} and {1}."""

    these: tuple[str, ...]
    those: tuple[str, ...]
    message: str


RULES = (
    Rule(tuple(map(flag, _SUMMARY_FLAGS)), (INDIVIDUALS,), "{0} goes with --sumstats."),
    Rule(_NEED_TRAITS, (SUMSTATS,), "{0} needs individuals' traits, and cannot go with {1}."),
    Rule(("--in-sample",), ("--panel-size",), "Give {0} or {1}, not both."),
    Rule(("--slab zellner",), (PANEL,), "With --sumstats, {0} needs --in-sample."),
    Rule(("--offset",), _GAUSSIAN, "{0} needs --family poisson or binomial, or negative-binomial."),
    Rule(
        _NOT_GAUSSIAN,
        (BACKGROUND,),
        "{0} cannot have {1}. Leave --family out, to analyse the 0/1 trait as Gaussian, or the "
        "counts with --rank-normal.",
    ),
    Rule(
        ("--slab zellner", "--sigma-prior", "--rank-normal"),
        _NOT_GAUSSIAN,
        "{0} is for the gaussian family, and cannot go with {1}.",
    ),
    Rule(_NEED_REGIONS, _NOT_BY_REGION, "{0} needs --sampler regions, which cannot go with {1}."),
    Rule(_NEED_REGIONS, _samplers_but("regions"), "{0} needs --sampler regions, not {1}."),
    Rule(_samplers("regions"), _NOT_BY_REGION, "{0} cannot go with {1}."),
    Rule(
        _samplers_but("parni", "olap", "pseudo-prior", "spike-slab-gibbs"),
        _NOT_GAUSSIAN,
        "{0} is for --family gaussian, not {1}.",
    ),
    Rule(
        _samplers("olap", "pseudo-prior"),
        (*_GAUSSIAN, "--family negative-binomial"),
        "{0} is for --family binomial or poisson, not {1}.",
    ),
    Rule(
        _samplers("spike-slab-gibbs"), _COUNTS, "{0} is for --family gaussian or binomial, not {1}."
    ),
    Rule(
        _LASSO_STARTED,
        (BACKGROUND, "--slab zellner", "--g auto", "--sigma-prior"),
        "{0} cannot have {1}.",
    ),
    Rule((SCAN,), (NAMED_START, LD_MATRIX, BEYOND_MEMORY), "{0} cannot go with {1}."),
)


def has_summary_statistics(inputs: Inputs, objects: Objects) -> bool:
    return bool(inputs.sumstats) or objects.sumstats is not None


def with_implied(settings: Settings, inputs: Inputs, objects: Objects) -> Settings:
    """A kinship matrix, or a share, asks for a background too."""
    asked = inputs.kinship or objects.kinship is not None or settings.background_share is not None
    return msgspec.structs.replace(settings, background=bool(asked or settings.background))


def model_features(settings: Settings) -> set[str]:
    asked = {
        f"--family {family_named(settings.family).name}": True,
        f"--slab {settings.slab}": True,
        f"--sampler {settings.sampler}": True,
        f"--start {settings.start}"
        if settings.start in START_RULES
        else NAMED_START: settings.start,
        BACKGROUND: settings.background,
        "--g auto": settings.g == "auto",
        "--sigma-prior": settings.sigma_prior,
        "--no-standardize": not settings.standardize,
    }
    return set(filter(asked.get, asked))


def features(settings: Settings, inputs: Inputs, objects: Objects) -> set[str]:
    is_summary = has_summary_statistics(inputs, objects)
    asked = {flag(name): getattr(inputs, name) for name in (*_SUMMARY_FLAGS, "rank_normal")} | {
        SUMSTATS if is_summary else INDIVIDUALS: True,
        PANEL: is_summary and not inputs.in_sample,
        "--offset": inputs.offset or objects.offset is not None,
    }
    return model_features(settings) | set(filter(asked.get, asked))


def conflict(asked: set[str]) -> str | None:
    """The message of the first rule that a request breaks."""
    for these, those, message in RULES:
        for one in filter(asked.__contains__, these):
            for other in filter(asked.__contains__, those):
                text = message.format(one, other)
                return text[0].upper() + text[1:]
    return None


def check(asked: set[str]) -> None:
    if message := conflict(asked):
        raise InputError(message)
