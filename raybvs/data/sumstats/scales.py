"""The size of the study, and the units of its effects."""

from typing import Literal

import numpy as np

from raybvs.data.sumstats.rows import size_in_metadata
from raybvs.data.sumstats.statistics import Statistics
from raybvs.errors import InputError
from raybvs.settings import Inputs
from raybvs.system.native.structs import Floats, Mask

_LEAST_N = 5
_IN_SAMPLE_GAP = 0.05  # By which missing calls may leave the largest n short of the genotypes'.


def usual_size(sizes: Floats) -> float:
    """The 90th percentile, since many variants of a meta-analysis lack some studies."""
    return float(np.nanpercentile(sizes, 90, method="higher"))


def stated_size(stats: Statistics, kept: Mask, inputs: Inputs) -> float | None:
    if inputs.n or np.isnan(sizes := stats.n[kept]).all():
        return inputs.n or (size_in_metadata(inputs.sumstats) if inputs.sumstats else None)
    return float(np.nanmax(sizes)) if inputs.in_sample else usual_size(sizes)


def study_size(stated: float | None, genotyped: int | None, source: str) -> int:
    """``genotyped`` counts the study's own individuals, if it is their genotypes that give LD."""
    if genotyped and stated and abs(stated - genotyped) > _IN_SAMPLE_GAP * stated:
        raise InputError(
            f"--in-sample says that the LD is the study's own, but the study has {stated:,.0f} "
            f"individuals and {source} has {genotyped:,}. Choose them with --keep or --pheno, or "
            "leave --in-sample out."
        )
    if (n := genotyped or round(stated or 0)) < _LEAST_N:
        raise InputError(
            "The summary statistics do not give the size of the study. Give it with --n; for cases "
            "and controls, 4 / (1 / cases + 1 / controls)."
        )
    return n


def sizes_by_variant(stats: Statistics, kept: Mask, n: int, inputs: Inputs) -> Floats:
    """--n rescales those of the file, which still say which variants were tested in fewer."""
    known = not np.isnan(stats.n[kept]).all()
    factor = n / usual_size(stats.n[kept]) if inputs.n and known else 1.0
    return np.where(np.isnan(stats.n), n, np.maximum(stats.n * factor, _LEAST_N))


def effect_units(
    se: Floats, frequency: Floats, freedom: Floats, kept: Mask
) -> tuple[Floats, Literal["file", "allele", "sd"]]:
    """The trait's SD over each variant's: from errors, else from frequencies, else unknown."""
    with np.errstate(divide="ignore", invalid="ignore"):
        by_error = se * np.sqrt(freedom)
        by_frequency = (2 * frequency * (1 - frequency)) ** -0.5
    by_frequency[~np.isfinite(by_frequency)] = np.nan
    has_error, has_frequency = (not np.isnan(v[kept]).all() for v in (by_error, by_frequency))
    usual = np.nanmedian(by_frequency[kept]) if has_frequency else 1.0
    shape = np.nan_to_num(by_frequency, nan=float(usual))
    if has_error:
        imputed = shape * np.nanmedian((by_error / shape)[kept])
        return np.where(by_error > 0, by_error, imputed), "file"
    return shape, "allele" if has_frequency else "sd"
