"""From what the user gave to a :class:`Dataset`. Every format passes through here."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from raybvs.errors import InputError
from raybvs.machine import memory
from raybvs.native.structs import Floats, Floats2D, Ints
from raybvs.readers import filters, traits
from raybvs.readers.covariates import EXPLAINED, Covariate, align, independent_terms, read_covariate
from raybvs.readers.dataset import Account, Counts, Dataset, Design, take_fingerprint
from raybvs.readers.filters import Reasons
from raybvs.readers.formats import arrays, detect
from raybvs.readers.formats.opened import OpenedData
from raybvs.readers.sheet import Column, Sheet, read_sheet
from raybvs.settings import Family, Inputs
from raybvs.sources.builder import MatrixBuilder
from raybvs.sources.matrix import KIND_NAMES, Matrix


@dataclass(frozen=True)
class Objects:
    """Data that a Python caller passed in memory, in place of files."""

    X: Any = None
    y: Any = None
    covariates: Any = None
    offset: Any = None
    prior_weights: Any = None

    def __bool__(self) -> bool:
        return any(value is not None for value in vars(self).values())


@dataclass
class Study:
    """Opened data, and the columns about individuals lined up with them."""

    inputs: Inputs
    objects: Objects
    opened: OpenedData
    notes: list[str] = field(default_factory=list)
    _rows: dict[str, Ints] = field(default_factory=dict)

    @classmethod
    def open(cls, inputs: Inputs, objects: Objects) -> "Study":
        in_memory = objects.X is not None
        opened = arrays.open_object(objects.X, inputs) if in_memory else detect.open_files(inputs)
        individuals = opened.individuals
        memory.check_shape(individuals.count, len(opened.variables), individuals.source)
        individuals.check_unique()
        return cls(inputs, objects, opened, list(opened.notes))

    def sheet(self, value: Any, name: str, path: str | None) -> Sheet | None:
        if value is not None:
            return arrays.sheet_from(value, name)
        return read_sheet(path, self.inputs, self.opened.individuals) if path else None

    def rows(self, sheet: Sheet) -> Ints:
        """Each genotyped individual's row in a sheet, or −1."""
        theirs = sheet.individuals
        if theirs.source not in self._rows:
            rows = self._rows[theirs.source] = self.opened.individuals.rows_in(theirs)
            self.notes += sheet.notes
            if strangers := theirs.count - int((rows >= 0).sum()):
                self.notes.append(f"{strangers:,} rows of {theirs.source} match no individual.")
        return self._rows[theirs.source]

    def find(self, name: str, sheets: list[Sheet | None]) -> tuple[Column, Ints]:
        """A column from the first of the sheets that has it."""
        errors = []
        for sheet in filter(None, sheets):
            try:
                column = sheet.column(name)
            except InputError as error:
                errors.append(error)
            else:
                return column, self.rows(sheet)
        raise errors[0] if errors else InputError(f"There is no file to take {name!r} from.")

    def offset(self, sheets: list[Sheet | None]) -> Floats:
        given = self.sheet(self.objects.offset, "offset", None)
        if given is None and self.inputs.offset is None:
            return np.zeros(self.opened.individuals.count)
        column, rows = self.find(self.inputs.offset or "1", [given, *sheets])
        return align(column.values(self.inputs.minus_nine), rows)

    def chosen_individuals(self) -> Reasons:
        individuals, inputs = self.opened.individuals, self.inputs
        reasons = Reasons(individuals.count)
        if inputs.keep:
            listed = filters.listed_individuals(inputs.keep, inputs, individuals)
            reasons.drop("not in --keep", ~listed)
        if inputs.remove:
            listed = filters.listed_individuals(inputs.remove, inputs, individuals)
            reasons.drop("in --remove", listed)
        return reasons

    def read(self, used: Ints, reasons: Reasons, covariates: int) -> Matrix:
        """The variables that ``reasons`` keeps, and that pass the filters on their values."""
        builder = MatrixBuilder(used, int(reasons.kept.sum()), self.opened.dense_kind, covariates)
        for batch in self.opened.read(reasons.kept):
            builder.add(batch)
        return builder.finish(lambda matrix: filters.filter_by_values(matrix, self.inputs, reasons))


def _trait_column(study: Study, pheno: Sheet | None) -> tuple[Column, Ints]:
    sheet = pheno or study.opened.sheet
    if sheet is None or not (pheno or sheet.columns):
        raise InputError(
            f"{study.opened.individuals.source} gives no trait. Name a phenotype file with "
            "--pheno, or a table's own column with --trait."
        )
    if study.objects.y is not None and len(sheet.columns) > 1 and not study.inputs.trait:
        raise InputError(f"y has {len(sheet.columns)} columns; give one trait.")
    return study.find(study.inputs.trait or "1", [sheet])


def _covariates(study: Study, sheets: list[Sheet | None], trait: Column) -> list[Covariate]:
    inputs, covar = study.inputs, sheets[0]
    found = [study.find(name, sheets) for name in inputs.covariates]
    if covar and not found:
        offset = study.find(inputs.offset, sheets)[0] if inputs.offset else None
        spent = [(column.source, column.name) for column in (trait, offset) if column]
        columns = [c for c in covar.columns if (c.source, c.name) not in spent]
        found = [(column, study.rows(covar)) for column in columns]
    declared = [study.find(name, sheets) for name in inputs.categorical]
    found += [pair for pair in declared if all(pair[0] is not column for column, _ in found)]
    return [
        read_covariate(column, rows, any(column is c for c, _ in declared), inputs.minus_nine)
        for column, rows in found
    ]


def _prior_weights(study: Study) -> Floats:
    variables, given = study.opened.variables, study.objects.prior_weights
    if path := study.inputs.prior_weights:
        return filters.read_prior_weights(path, study.inputs, variables, study.notes)
    if given is None:
        return np.ones(len(variables))
    weights = arrays.sheet_from(given, "prior_weights").columns[0].values()
    if len(weights) != len(variables) or not (weights >= 0).all():
        raise InputError(f"prior_weights must be {len(variables):,} numbers, each 0 or more.")
    return weights


def project(covariates: Floats2D, trait: Floats) -> tuple[Floats2D, Floats]:
    """An orthonormal basis of the centred covariates, and what they leave of the trait."""
    centred = covariates - covariates.mean(axis=1, keepdims=True)
    basis = np.ascontiguousarray(np.linalg.qr(centred.T)[0].T)
    residual = spread = trait - trait.mean()
    for _ in range(2):
        residual = residual - residual.mean() - (basis @ residual) @ basis
    if residual @ residual <= 1e-20 * (spread @ spread):
        raise InputError("The covariates explain the trait fully; nothing is left to select for.")
    return basis, residual


def _counts(reasons: Reasons, what: str) -> Counts:
    if not reasons.kept.any():
        raise InputError(f"No {what} are left to analyse: {reasons.describe() or 'none found'}.")
    return Counts(len(reasons.codes), int(reasons.kept.sum()), reasons.counts())


def load(inputs: Inputs, objects: Objects, family: Family, threads: int = 1) -> Dataset:
    study = Study.open(inputs, objects)
    opened, notes = study.opened, study.notes
    pheno = study.sheet(objects.y, "y", inputs.pheno)
    sheets = [study.sheet(objects.covariates, "covariates", inputs.covar), pheno, opened.sheet]
    column, rows = _trait_column(study, pheno)
    trait = align(traits.read_trait(column, family, inputs, notes), rows)
    if np.isnan(trait).all():
        advice = "Choose another with --trait." if pheno else "Give a phenotype file with --pheno."
        raise InputError(f"The trait {column.title} is missing (−9 or NA) for everyone. {advice}")
    has_offset = objects.offset is not None or inputs.offset is not None
    if has_offset and family == "gaussian":
        raise InputError("--offset needs --family poisson or binomial.")
    covariates, offset = _covariates(study, sheets, column), study.offset(sheets)

    for empty in (c.name for c in covariates if np.isnan(c.values).all()):
        raise InputError(
            f"The covariate {empty!r} has no values. Name the others with --covariates."
        )

    people = study.chosen_individuals()
    people.drop("not in the phenotype file", rows < 0)
    people.drop("missing the trait", np.isnan(trait))
    people.drop("missing a covariate", np.isnan(sum((c.values for c in covariates), offset)))
    individuals, used = _counts(people, "individuals"), np.flatnonzero(people.kept)
    terms, fixed = independent_terms(covariates, used, notes)
    trait = traits.finish_trait(trait[used], column.title, family, inputs, notes)
    basis, residual = project(fixed, trait)

    reasons, weights = filters.filter_by_name(opened.variables, inputs), _prior_weights(study)
    if opened.worded is not None:
        reasons.drop("not numbers", opened.worded)
    reasons.drop("prior weight 0", weights == 0)
    _counts(reasons, "variables")
    matrix = study.read(used, reasons, len(terms))
    _counts(reasons, "variables")
    products = matrix.multiply(np.vstack([basis, residual]), threads)
    explained = np.square(products[:, :-1]).sum(axis=1) >= (1 - EXPLAINED) * matrix.sum_of_squares
    reasons.drop_kept("explained by covariates", explained, reasons.kept)
    matrix, products, kept = matrix.select(~explained), products[~explained], reasons.kept

    design = Design(
        matrix=matrix,
        trait=trait,
        offset=offset[used],
        covariates=fixed,
        basis=basis,
        residual=residual,
        loadings=np.ascontiguousarray(products[:, :-1]),
        cross=np.ascontiguousarray(products[:, -1]),
        prior_weights=weights[kept],
        kept=np.flatnonzero(kept),
    )
    account = Account(
        individuals=individuals,
        variables=_counts(reasons, "variables"),
        trait=column.title + (", rank-normalised" if inputs.rank_normal else ""),
        covariates=terms,
        has_offset=has_offset,
        storage=KIND_NAMES[matrix.kind],
        memory_bytes=memory.needed(matrix.storage.nbytes, matrix.p, len(terms)),
        notes=notes,
    )
    status = pa.array(reasons.names).take(reasons.codes)
    variables = opened.variables.append_column("status", status)
    # The ranks are negated, to differ from a trait that has them as its values.
    as_read = -traits.mean_ranks(trait) if inputs.rank_normal else trait
    fingerprint = take_fingerprint(design, variables["variable"], as_read, threads)
    return Dataset(design, variables, account, fingerprint)
