"""PLINK's filters on individuals and variables, and per-variable prior weights."""

import re
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raybvs.data.formats import arrays
from raybvs.data.matrices.matrix import Matrix
from raybvs.data.reasons import Reasons
from raybvs.data.remarks import Remarks
from raybvs.data.tables.column import Column
from raybvs.data.tables.text import TextTable
from raybvs.data.variants import chromosomes, lists
from raybvs.errors import InputError
from raybvs.settings import Inputs
from raybvs.system.native.structs import Floats, Mask


def _mask(condition: Any) -> Mask:
    """Convert an Arrow condition to a NumPy mask, in which null is False."""
    return np.asarray(pc.fill_null(condition, False))


def _on_chromosome(label: str, variables: pa.Table) -> Mask:
    present = pc.unique(variables["chrom"]).drop_null().to_pylist()
    if not present:
        raise InputError("--chr and --region need chromosomes, which these data do not give.")
    chosen = chromosomes.selected(label, present)
    return _mask(pc.is_in(variables["chrom"], pa.array(chosen, pa.string())))


def _in_region(region: str, variables: pa.Table) -> Mask:
    match = re.fullmatch(r"(.+):(\d{1,18})-(\d{1,18})", region.replace(",", ""))
    if not match:
        raise InputError(f"--region must look like 6:25000000-34000000, not {region!r}.")
    pos = variables["pos"]
    inside = pc.and_(pc.greater_equal(pos, int(match[2])), pc.less_equal(pos, int(match[3])))
    return _on_chromosome(match[1], variables) & _mask(inside)


def _drop_by_place(reasons: Reasons, variables: pa.Table, inputs: Inputs, remarks: Remarks) -> None:
    """Leave out the variables that are outside --chr or --region."""
    if inputs.chr:
        on = [_on_chromosome(label, variables) for label in inputs.chr]
        reasons.drop("outside --chr", ~np.any(on, axis=0))
        for label, found in zip(inputs.chr, on, strict=True):
            if not found.any():
                remarks.warn(f"No variable is on --chr {label}.")
    if inputs.region:
        inside = [_in_region(region, variables) for region in inputs.listed("region")]
        reasons.drop("outside --region", ~np.any(inside, axis=0))


def in_regions(variables: pa.Table, inputs: Inputs) -> Mask:
    """Mark the variables that pass --chr and --region."""
    reasons = Reasons(len(variables))
    _drop_by_place(reasons, variables, inputs, Remarks())
    return reasons.kept


def filter_by_name(variables: pa.Table, inputs: Inputs, remarks: Remarks) -> Reasons:
    """Apply the filters that need no genotypes."""
    reasons = Reasons(len(variables))
    if inputs.extract:
        reasons.drop("not in --extract", ~lists.variables_in("extract", inputs, variables, remarks))
    if inputs.exclude:
        reasons.drop("in --exclude", lists.variables_in("exclude", inputs, variables, remarks))
    _drop_by_place(reasons, variables, inputs, remarks)
    reasons.drop("multi-allelic", _mask(pc.match_substring(variables["effect_allele"], ",")))
    return reasons


def filter_by_values(matrix: Matrix, frequency: Floats, inputs: Inputs, reasons: Reasons) -> Mask:
    """Apply the filters on the analysed individuals' values.

    ``matrix`` holds the variables that ``reasons`` has kept so far. Returns a mask of its columns
    that pass.
    """
    loaded = reasons.kept
    reasons.drop_kept("all missing", matrix.missing == matrix.n, loaded)
    reasons.drop_kept("constant", matrix.sum_of_squares <= 1e-200, loaded)
    if inputs.geno is not None:
        reasons.drop_kept("above --geno", matrix.missing / matrix.n > inputs.geno, loaded)
    if inputs.maf is not None:
        if np.isnan(frequency[reasons.kept[loaded]]).any():
            raise InputError("--maf needs genotypes: numbers from 0 to the ploidy (see --ploidy).")
        minor = np.minimum(frequency, 1 - frequency)
        reasons.drop_kept("below --maf", minor < inputs.maf - 1e-12, loaded)
    return reasons.kept[loaded]


def _read_prior_weights(path: str, inputs: Inputs, variables: pa.Table, remarks: Remarks) -> Floats:
    """Read a weight for every variable. Those not listed get the mean weight."""
    table = TextTable(path, inputs)
    if table.width != 2:
        raise InputError(f"{path} must have 2 columns, a variable and a weight, not {table.width}.")
    lines, (names, cells) = table.columns([0, 1])
    weights = Column("weight", path, cells, lines, table.layout.decimal).values()
    if (unfit := np.flatnonzero(~(weights >= 0))).size:
        raise InputError(f"{path}, line {lines[unfit[0]]}: a weight must be a number, 0 or more.")
    first = pc.index_in(names, names).to_numpy()
    if (clash := np.flatnonzero(weights != weights[first])).size:
        name = names[clash[0]].as_py()
        raise InputError(f"{path}, line {lines[clash[0]]}: {name!r} already has another weight.")
    rows = np.asarray(pc.fill_null(pc.index_in(variables["variable"], names), -1))
    if not (listed := rows >= 0).any():
        raise InputError(
            f"{path} names none of the variables: it has {names[0].as_py()!r}, and the data "
            f"have {variables['variable'][0].as_py()!r}."
        )
    if not listed.all():
        remarks.note(f"{(~listed).sum():,} variables have no prior weight and get the mean.")
    return np.where(listed, weights[rows], weights[rows[listed]].mean())


def prior_weights(variables: pa.Table, inputs: Inputs, given: Any, remarks: Remarks) -> Floats:
    """The weights from --prior-weights, or else those ``given`` in memory, or else ones."""
    if path := inputs.prior_weights:
        return _read_prior_weights(path, inputs, variables, remarks)
    if given is None:
        return np.ones(len(variables))
    weights = arrays.columns_of(given, "prior_weights")[0].values()
    if arrays.is_pandas(given) and given.index.dtype.kind not in "iuf":
        rows = pc.index_in(variables["variable"], pa.array(list(map(str, given.index))))
        if rows.null_count < len(rows):  # Otherwise the variables have no names to be joined by.
            weights = np.asarray(pa.array(weights).take(rows))
    if len(weights) != len(variables) or not (weights >= 0).all():
        raise InputError(f"prior_weights must be {len(variables):,} numbers, each 0 or more.")
    return weights
