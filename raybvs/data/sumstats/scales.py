"""The size of the study, and the units of its effects."""

from typing import Literal

import numpy as np

from raybvs.data.sumstats.metadata import Size
from raybvs.data.sumstats.statistics import Statistics
from raybvs.errors import InputError
from raybvs.settings import Inputs
from raybvs.system.native.structs import Floats, Mask

# The smallest sample size that is used. Converting z to a correlation needs n to exceed 2.
_LEAST_N = 5
# With --in-sample, the stated n may differ from the number genotyped by this share, as missing
# calls can lower it. A larger gap suggests that they are not the same people.
_IN_SAMPLE_GAP = 0.05


def usual_size(sizes: Floats) -> float:
    """The typical n of a variant.

    It is the 90th percentile, since many variants of a meta-analysis are absent from some studies.
    """
    return float(np.nanpercentile(sizes, 90, method="higher"))


def stated_size(
    stats: Statistics, kept: Mask, inputs: Inputs, in_metadata: Size | None
) -> Size | None:
    """The study's size from --n, or else from the rows, or else from the file's metadata."""
    if inputs.n or np.isnan(stats.n[kept]).all():
        return Size(inputs.n, inputs.n) if inputs.n else in_metadata
    typical = np.nanmax if inputs.in_sample else usual_size
    return Size(float(typical(stats.n[kept])), float(typical(stats.people[kept])))


def study_size(stated: Size | None, genotyped: int | None, source: str) -> int:
    """Decide the study's n, and refuse one that is absent or contradicts the genotypes.

    ``genotyped`` counts the study's own individuals, if it is their genotypes that give the LD.
    """
    if genotyped and stated and abs(stated.people - genotyped) > _IN_SAMPLE_GAP * stated.people:
        raise InputError(
            f"--in-sample says that the LD is the study's own, but the study has "
            f"{stated.people:,.0f} individuals and {source} has {genotyped:,}. Choose them with "
            "--keep or --pheno, or leave --in-sample out."
        )
    if (n := genotyped or round(stated.effective if stated else 0)) < _LEAST_N:
        raise InputError(
            "The summary statistics do not give the size of the study. Give it with --n; for cases "
            "and controls, 4 / (1 / cases + 1 / controls)."
        )
    return n


def sizes_by_variant(sizes: Floats, kept: Mask, n: int, inputs: Inputs) -> Floats:
    """Each variant's sample size, which is ``n`` where the file gives none.

    --n rescales the file's sizes, so that they still show which variants were tested in fewer
    people.
    """
    known = not np.isnan(sizes[kept]).all()
    factor = n / usual_size(sizes[kept]) if inputs.n and known else 1.0
    return np.where(np.isnan(sizes), n, np.maximum(sizes * factor, _LEAST_N))


def effect_units(
    se: Floats, frequency: Floats, freedom: Floats, kept: Mask
) -> tuple[Floats, Literal["file", "allele", "sd"]]:
    """The trait's SD divided by each variant's, and the name of the resulting units.

    Standard errors and degrees of ``freedom`` give effects in the file's own units ("file").
    Without errors, frequencies give them in trait SDs per allele ("allele"). With neither, effects
    stay standardised ("sd").
    """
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
