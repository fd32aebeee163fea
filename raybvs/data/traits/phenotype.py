"""Read one trait with its covariates, and settle which individuals are analysed."""

import copy
import functools
import os
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from raybvs.data.design import Trait, new_trait
from raybvs.data.individuals.sheet import Sheet
from raybvs.data.reasons import Counts, Reasons
from raybvs.data.remarks import Remarks
from raybvs.data.study import Found, Study
from raybvs.data.tables.column import Column, align
from raybvs.data.tables.names import no_such_column
from raybvs.data.traits import values as traits
from raybvs.data.traits.covariates import Covariate, Term, independent_terms, read_covariate
from raybvs.data.traits.offsets import check_offset
from raybvs.data.traits.values import Family
from raybvs.errors import InputError
from raybvs.settings import ALL_TRAITS
from raybvs.system.native.structs import Floats, Floats2D, Ints, Mask


class Adjustment(NamedTuple):
    """The individuals of an analysis, and what their trait is adjusted for."""

    used: Ints  # The analysed individuals' indices among the genotyped ones.
    individuals: Counts
    terms: list[Term]
    fixed: Floats2D  # The covariates' values, with a row for each term.
    offset: Floats
    remarks: Remarks  # Notes and warnings about these individuals' covariates.


@dataclass(frozen=True)
class Phenotype:
    """One trait of the analysed individuals. Many traits can share one adjustment."""

    values: Floats
    adjustment: Adjustment
    title: str
    has_offset: bool
    is_ranked: bool

    @functools.cached_property
    def trait(self) -> Trait:
        return new_trait(self.values, self.adjustment.offset, self.adjustment.fixed)


def _may_be_trait(column: Column, sheet: Sheet) -> bool:
    """Whether a column can be a trait by default, which the pedigree and the sex cannot."""
    is_gene = bool(sheet.places and sheet.places.get(column.name))
    return is_gene or column.name.lower() not in (*sheet.bookkeeping, "sex")


def _default_trait(study: Study, sheets: list[Sheet]) -> Found:
    """The trait when --trait is not given: the first column that is not pedigree or sex."""
    if len(sheets) > 1:
        raise InputError("With several --pheno files, name the trait with --trait.")
    sheet = sheets[0]
    if study.objects.y is not None and len(sheet.columns) > 1:
        raise InputError(f"y has {len(sheet.columns)} columns; give one trait.")
    if not sheet.columns:
        raise no_such_column("1", [], sheet.individuals.source)
    column = next((c for c in sheet.columns if _may_be_trait(c, sheet)), sheet.columns[0])
    if column.name in sheet.doubtful:
        raise InputError(
            f"{column.title} may hold IDs: its values never repeat. Name it with --id-column if "
            "it does, or with --trait if it is the trait."
        )
    return study.take(sheet, [column])[0]


def trait_column(study: Study, pheno: list[Sheet]) -> Found:
    """The trait's column, from the phenotype files or else from the genotypes' own sheet."""
    if not pheno and not any(sheet.columns for sheet in study.own):
        raise InputError(
            f"{study.individuals.source} gives no trait. Name a phenotype file with "
            "--pheno, or a table's own column with --trait."
        )
    if study.inputs.trait:
        return study.find_one(study.inputs.trait, pheno or study.own)
    return _default_trait(study, pheno or study.own)


def several_traits(study: Study, pheno: list[Sheet], wanted: tuple[str, ...]) -> list[Found]:
    """The traits of a scan: the named columns, or with "all" every one that has no other role."""
    sheets = pheno or study.own
    if wanted != ALL_TRAITS:
        return [found for name in wanted for found in study.find(name, sheets)]
    named = study.inputs.named_columns
    taken = {column.name for name in named for sheet in sheets for column in sheet.find(name)}
    found = []
    for sheet in sheets:
        for column, rows in study.take(sheet, [c for c in sheet.columns if c.name not in taken]):
            if _may_be_trait(column, sheet):
                found.append((column, rows))
            else:
                study.remarks.note(f"{column.title} is not scanned, unless --traits names it.")
    return found


def _identity(found: Found) -> tuple[str, str]:
    """The file and the name that identify a column."""
    return found[0].source, found[0].name


def _all_covariate_columns(study: Study, covar: list[Sheet], excluded: list[Found]) -> list[Found]:
    """Every column of the covariate files, except the ``excluded`` ones and the pedigree.

    Two columns may share a name only if they agree for every individual.
    """
    found: dict[str, Found] = {}
    taken = set(map(_identity, excluded))
    for sheet in covar:
        columns = [c for c in sheet.columns if c.name.lower() not in sheet.bookkeeping]
        if unused := [repr(c.name) for c in sheet.columns if c.name.lower() in sheet.bookkeeping]:
            study.remarks.note(
                f"{sheet.individuals.source}: these are not covariates, unless --covariates names "
                f"them: {', '.join(unused)}."
            )
        for column, rows in study.take(sheet, columns):
            if _identity((column, rows)) in taken:
                continue
            if column.name in sheet.doubtful:
                study.remarks.warn(f"The covariate {column.title} may hold IDs (see --id-column).")
            if len(covar) > 1 and column.name.isdecimal():
                column = replace(column, name=f"{os.path.basename(column.source)}:{column.name}")
            first, first_rows = found.setdefault(column.name, (column, rows))
            if first is not column and _labels(first, first_rows) != _labels(column, rows):
                raise InputError(
                    f"{first.title} and {column.title} have one name and different values. "
                    "Covariate files add columns, not rows."
                )
    return list(found.values())


def _labels(column: Column, rows: Ints) -> list[str | None]:
    """Each genotyped individual's label in a column, or None if it is missing or has no row."""
    labels = [*column.labels(), None]
    return [labels[row] for row in rows.tolist()]


def _covariates(study: Study, groups: list[list[Sheet]], outcomes: list[Found]) -> list[Covariate]:
    """The covariates that the user names, or else every column of the covariate files.

    ``groups`` are searched in order, and the first holds the covariate files. The traits, which are
    the ``outcomes``, and the offset become covariates only if they are named.
    """
    inputs = study.inputs
    covar = groups[0]
    found = [each for name in inputs.covariates for each in study.find(name, *groups)]
    if covar and not found:
        offset = study.find(inputs.offset, *groups) if inputs.offset else []
        found = _all_covariate_columns(study, covar, outcomes + offset)
    declared = [each for name in inputs.categorical for each in study.find(name, *groups)]
    for sheet in covar:
        if sheet.individuals.source not in {column.source for column, _ in found + declared}:
            study.remarks.warn(f"No covariate is taken from {sheet.individuals.source}.")
    categorical = set(map(_identity, declared))
    distinct = {_identity(each): each for each in found + declared}
    return [
        read_covariate(column, rows, column.categorical or identity in categorical)
        for identity, (column, rows) in distinct.items()
    ]


def _adjustment(
    study: Study, people: Reasons, covariates: list[Covariate], offset: Floats
) -> Adjustment:
    """Drop from ``people`` those who lack a covariate or the offset, and build the terms."""
    if empty := [c.name for c in covariates if np.isnan(c.values).all()]:
        advice = "Name the others with --covariates."
        raise InputError(f"The covariate {empty[0]!r} has no values. {advice}")
    totals = sum((c.values for c in covariates), np.zeros(len(offset)))
    people.drop("missing a covariate", np.isnan(totals))
    people.drop("missing the offset", np.isnan(offset))
    individuals = Counts.of(people, "individuals")
    used = np.flatnonzero(people.kept)
    remarks = Remarks()
    check_offset(offset[used], study.inputs.offset, remarks)
    for covariate in covariates:
        covariate.check(used, study.inputs, remarks)
    terms, fixed = independent_terms(covariates, used, remarks)
    return Adjustment(used, individuals, terms, fixed, offset[used], remarks)


def read_covariates(study: Study, size: float | None) -> Adjustment:
    """The individuals and covariates of genotypes that supply LD for summary statistics.

    A trait serves only to say who was in the study. One from --pheno always does so. The genotypes'
    own trait does so only if it leaves exactly ``size`` individuals.
    """
    pheno = study.sheets(None, "y", "pheno")
    no_offset = np.zeros(study.individuals.count)
    outcomes = [trait_column(study, pheno)] if pheno else []
    groups = [study.sheets(study.objects.covariates, "covariates", "covar"), pheno, study.own]
    study.check_id_columns()
    covariates = _covariates(study, groups, outcomes)
    people = study.chosen_individuals()
    own = [found for sheet in study.own for found in study.take(sheet, sheet.columns[:1])]
    for column, rows in outcomes or (own if size else []):
        lacking = np.array([label is None for label in _labels(column, rows)])
        complete = people.kept & ~np.isnan(sum((c.values for c in covariates), no_offset))
        if outcomes or (complete & ~lacking).sum() == size:
            people.drop("missing the trait", lacking)
    return _adjustment(study, people, covariates, no_offset)


class Phenotypes:
    """Some traits, and the covariates and offset that they share."""

    def __init__(
        self, study: Study, family: type[Family], pheno: list[Sheet], found: list[Found]
    ) -> None:
        self.study, self.family = study, family
        groups = [study.sheets(study.objects.covariates, "covariates", "covar"), pheno, study.own]
        study.check_id_columns()
        self.has_offset = study.objects.offset is not None or study.inputs.offset is not None
        self.covariates = _covariates(study, groups, found)
        self.offset = study.offset(*groups)
        self.people = study.chosen_individuals()
        advice = "Choose another with --trait." if pheno else "Give a phenotype file with --pheno."
        self._all_missing = f"is missing (−9 or NA) for everyone. {advice}"
        self._last: tuple[bytes, Adjustment] | None = None

    def adjustment(self, is_listed: Mask, has_trait: Mask) -> Adjustment:
        """The adjustment for the individuals who have a trait.

        The last one is cached, since neighbouring traits often have the same individuals.
        """
        people = copy.deepcopy(self.people)
        people.drop("not in the phenotype file", ~is_listed)
        people.drop("missing the trait", ~has_trait)
        key = people.codes.tobytes()
        if self._last is None or self._last[0] != key:
            self._last = key, _adjustment(self.study, people, self.covariates, self.offset)
        return self._last[1]

    def read(self, found: Found, remarks: Remarks) -> Phenotype:
        """Read one trait, for the individuals who have both it and the covariates."""
        column, rows = found
        inputs = self.study.inputs
        trait = align(traits.read_trait(column, self.family, inputs, remarks), rows)
        if np.isnan(trait).all():
            raise InputError(f"The trait {column.title} {self._all_missing}")
        adjustment = self.adjustment(rows >= 0, ~np.isnan(trait))
        remarks.adopt(adjustment.remarks)
        values = traits.finish_trait(trait[adjustment.used], column, self.family, inputs, remarks)
        title = column.title + (", rank-normalised" if inputs.rank_normal else "")
        return Phenotype(values, adjustment, title, self.has_offset, inputs.rank_normal)


def read_phenotype(study: Study, family: type[Family]) -> Phenotype:
    """Read the trait of a single analysis, with its covariates."""
    pheno = study.sheets(study.objects.y, "y", "pheno")
    found = trait_column(study, pheno)
    others = several_traits(study, pheno, study.inputs.scanned_traits)
    phenotype = Phenotypes(study, family, pheno, [found, *others]).read(found, study.remarks)
    # A trait that the covariates explain is refused here, before the genotypes are read.
    _ = phenotype.trait
    return phenotype
