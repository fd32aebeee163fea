"""The two kinds of LD panel, genotypes and a matrix, which both give LD for chosen variants."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from raybvs.data.design import EXPLAINED, covariate_basis
from raybvs.data.formats.opened import variable_table
from raybvs.data.matrices.matrix import KIND_NAMES, Matrix
from raybvs.data.matrices.storage import Storage
from raybvs.data.matrices.table import CorrelationTable
from raybvs.data.reasons import Counts, Reasons
from raybvs.data.remarks import Remarks, counted
from raybvs.data.study import Objects, Study
from raybvs.data.sumstats import ld_checks
from raybvs.data.sumstats.design import shrinkage
from raybvs.data.sumstats.ld_files import LdMatrix, open_ld_matrix
from raybvs.data.traits.phenotype import Adjustment, read_covariates
from raybvs.errors import InputError
from raybvs.settings import Inputs
from raybvs.system.machine import memory
from raybvs.system.native.structs import Floats, Floats2D, Mask

_NEED_GENOTYPES = (
    "pheno",
    "covar",
    "covariates",
    "categorical",
    "keep",
    "remove",
    "geno",
    "dosage",
    "map",
)


class Ld(NamedTuple):
    """The LD that was read from a panel.

    ``source`` and ``loadings`` cover the variants that ``reasons`` keeps, in the panel's order.
    ``frequency``, which is that of the counted allele, and ``missing_rate`` cover all the panel's
    variants, and are NaN where they are not known.
    """

    source: Matrix | CorrelationTable
    loadings: Floats2D
    reasons: Reasons
    frequency: Floats
    missing_rate: Floats
    individuals: Counts
    ploidy: int | None
    storage: str


@dataclass
class GenotypePanel:
    """Genotypes from which LD is computed as it is needed."""

    study: Study
    adjustment: Adjustment | None = None  # The individuals and covariates, if already read.
    counted = None  # Genotypes count their effect allele, unlike some matrices of LD.

    @property
    def source(self) -> str:
        return self.study.opened.individuals.source

    @property
    def variants(self) -> pa.Table:
        return self.study.opened.variables

    @property
    def is_named(self) -> bool:
        """Whether the variants have real names or positions to be matched by."""
        has_default_names = self.variants["variable"][0].as_py() in ("x0", "V1", "0")
        return not has_default_names or bool(self.variants["pos"][0].as_py())

    def read(self, wanted: Mask, z: Floats, n: float | None, threads: int) -> Ld:
        """Read the wanted variants' genotypes, and their loadings on the covariates."""
        study = self.study
        reasons = Reasons(len(wanted))
        reasons.drop("unwanted", ~wanted)
        reasons.drop_each(study.opened.unusable)
        size = n if study.inputs.in_sample else None
        used, individuals, terms, fixed, _, remarks = self.adjustment or read_covariates(
            study, size
        )
        study.remarks.adopt(remarks)
        if terms:
            names = ", ".join(term.name for term in terms[:12]) + (", …" if len(terms) > 12 else "")
            study.remarks.note(f"LD is of what these covariates leave of the genotypes: {names}.")
        if not reasons.kept.any():
            raise InputError(f"No variants are left to analyse: {reasons.describe()}.")
        loaded = study.read(used, reasons, len(terms))
        Counts.of(reasons, "variants of the panel")
        matrix = loaded.matrix
        loadings = (
            matrix.multiply(covariate_basis(fixed), threads) if terms else np.zeros((matrix.p, 0))
        )
        free = np.square(loadings).sum(axis=1) < (1 - EXPLAINED) * matrix.sum_of_squares
        reasons.drop_kept("explained by covariates", ~free, reasons.kept)
        moments = loaded.frequency, loaded.missing_rate
        kind = KIND_NAMES[matrix.kind]
        return Ld(
            matrix.select(free), loadings[free], reasons, *moments, individuals, loaded.ploidy, kind
        )


@dataclass
class MatrixPanel:
    """A precomputed matrix of LD."""

    matrix: LdMatrix
    inputs: Inputs
    remarks: Remarks

    def __post_init__(self) -> None:
        self.source = self.matrix.source
        self.counted = self.matrix.counted
        known = self.matrix.variants
        self.is_named = known is not None
        count = self.matrix.square.individuals.count
        self.variants = variable_table([f"x{j}" for j in range(count)]) if known is None else known

    def read(self, wanted: Mask, z: Floats, n: float | None, threads: int) -> Ld:
        """Read and check the correlations of the wanted variants.

        ``z`` has an entry for each variant of the panel, for the allele that the matrix counts.
        """
        rows = np.flatnonzero(wanted)
        reasons = Reasons(len(wanted))
        reasons.drop("unwanted", ~wanted)
        needed = memory.needed(24 * len(rows) ** 2, len(rows), 0)
        memory.check(needed, f"The correlations of {len(rows):,} variants")
        values = self.matrix.square.cut(rows)
        if (undefined := ld_checks.undefined_rows(values)).any():
            self.remarks.warn(
                f"{self.source} is NaN for {counted(int(undefined.sum()), 'variant')}, left out."
            )
            reasons.drop_kept("NaN in the LD matrix", undefined, wanted)
            Counts.of(reasons, "variants")
            values, rows = values[np.ix_(~undefined, ~undefined)], rows[~undefined]
        size = self.inputs.panel_size or round(n or 1)
        slack = shrinkage(size) / 4 if self.inputs.panel_size else 0.1 / size
        names = self.variants["variable"].take(rows).to_pylist()
        values = ld_checks.checked(values, z[rows], names, slack, self.source, self.remarks)
        source = CorrelationTable(size, len(rows), Storage([values]))
        loadings = np.zeros((len(rows), 0))
        unknown = np.full(len(wanted), np.nan)
        individuals = Counts(size, size, {})
        return Ld(source, loadings, reasons, unknown, unknown, individuals, 2, "a matrix of LD")


Panel = GenotypePanel | MatrixPanel


def open_panel(inputs: Inputs, objects: Objects) -> tuple[Panel, Remarks]:
    """Open the data as a matrix of LD or as genotypes, and refuse options that do not apply."""
    if inputs.impute and inputs.in_sample:
        raise InputError("--impute is for a panel's LD, and does not go with --in-sample.")
    if (matrix := open_ld_matrix(objects.X, inputs)) is None:
        if inputs.ld_variants:
            raise InputError(
                "--ld-variants names the rows of an LD matrix, and these data are genotypes."
            )
        study = Study.open(inputs, objects, split_alleles=True)
        people, names = study.individuals.iid, study.opened.variables["variable"]
        if people and len(people) == len(names) and set(people) == set(names.to_pylist()):
            raise InputError(
                f"{study.individuals.source} has the same labels on its rows and its columns, but "
                "is no matrix of correlations as it stands. Put both in the same order."
            )
        return GenotypePanel(study), study.remarks
    for name in _NEED_GENOTYPES:
        if getattr(inputs, name) or (name == "covariates" and objects.covariates is not None):
            raise InputError(f"--{name} needs genotypes, and {matrix.source} is a matrix of LD.")
    if not inputs.in_sample and not inputs.panel_size:
        raise InputError(
            f"{matrix.source} is a matrix of LD. Give --panel-size, the number of people that it "
            "was computed from, or --in-sample if they are the study's own."
        )
    remarks = Remarks()
    return MatrixPanel(matrix, inputs, remarks), remarks
