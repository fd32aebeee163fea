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
from raybvs.data.traits.values import Family
from raybvs.errors import InputError
from raybvs.settings import ALL_TRAITS
from raybvs.system.native.structs import Floats, Floats2D, Ints, Mask

_ADVICE = {True: "Choose another with --trait.", False: "Give a phenotype file with --pheno."}


class Adjustment(NamedTuple):
    """The individuals of an analysis, and what their trait is adjusted for."""

    used: Ints  # Their numbers in the data.
    individuals: Counts
    terms: list[Term]
    fixed: Floats2D  # A row for each term.
    offset: Floats
    remarks: Remarks  # What was noticed of the covariates of these individuals.


@dataclass(frozen=True)
class Phenotype:
    """One trait of the individuals that are analysed. Many can share one adjustment."""

    values: Floats
    adjustment: Adjustment
    title: str
    has_offset: bool
    is_ranked: bool

    @functools.cached_property
    def trait(self) -> Trait:
        return new_trait(self.values, self.adjustment.offset, self.adjustment.fixed)


def _default_trait(study: Study, sheets: list[Sheet]) -> Found:
    """The first column that is not part of a pedigree."""
    if len(sheets) > 1:
        raise InputError("With several --pheno files, name the trait with --trait.")
    sheet, source = sheets[0], sheets[0].individuals.source
    if study.objects.y is not None and len(sheet.columns) > 1:
        raise InputError(f"y has {len(sheet.columns)} columns; give one trait.")
    likely = [c for c in sheet.columns if c.name.lower() not in (*sheet.bookkeeping, "sex")]
    if not (chosen := (likely or sheet.columns)[:1]):
        raise no_such_column("1", [], source)
    if chosen[0].name in sheet.doubtful:
        raise InputError(
            f"{chosen[0].title} may hold IDs: its values never repeat. Name it with --id-column if "
            "it does, or with --trait if it is the trait."
        )
    return study.take(sheet, chosen)[0]


def trait_column(study: Study, pheno: list[Sheet]) -> Found:
    if not pheno and not any(sheet.columns for sheet in study.own):
        raise InputError(
            f"{study.individuals.source} gives no trait. Name a phenotype file with "
            "--pheno, or a table's own column with --trait."
        )
    if study.inputs.trait:
        return study.find_one(study.inputs.trait, pheno or study.own)
    return _default_trait(study, pheno or study.own)


def several_traits(study: Study, pheno: list[Sheet], wanted: tuple[str, ...]) -> list[Found]:
    """Some named columns; or with "all", every one that is not named as something else."""
    sheets = pheno or study.own
    if wanted != ALL_TRAITS:
        return [found for name in wanted for found in study.find(name, sheets)]
    named = study.inputs.named_columns
    taken = {column.name for name in named for sheet in sheets for column in sheet.find(name)}
    found = []
    for sheet in sheets:
        for column, rows in study.take(sheet, [c for c in sheet.columns if c.name not in taken]):
            is_bookkeeping = column.name.lower() in (*sheet.bookkeeping, "sex")
            if is_bookkeeping and column.name not in study.companions.places:
                study.remarks.note(f"{column.title} is not scanned, unless --traits names it.")
            else:
                found.append((column, rows))
    return found


def _place(found: Found) -> tuple[str, str]:
    return found[0].source, found[0].name


def _whole_files(study: Study, covar: list[Sheet], spent: list[Found]) -> list[Found]:
    """Every column of the covariate files. Their names must tell them apart."""
    found: dict[str, Found] = {}
    taken = set(map(_place, spent))
    for sheet in covar:
        columns = [c for c in sheet.columns if c.name.lower() not in sheet.bookkeeping]
        for column, rows in study.take(sheet, columns):
            if _place((column, rows)) in taken:
                continue
            if column.name in sheet.doubtful:
                study.remarks.warn(f"The covariate {column.title} may hold IDs (see --id-column).")
            if len(covar) > 1 and column.name.isdecimal():
                column = replace(column, name=f"{os.path.basename(column.source)}:{column.name}")
            first, first_rows = found.setdefault(column.name, (column, rows))
            if first is not column and _lined_up(first, first_rows) != _lined_up(column, rows):
                raise InputError(
                    f"{first.title} and {column.title} have one name and different values. "
                    "Covariate files add columns, not rows."
                )
    return list(found.values())


def _lined_up(column: Column, rows: Ints) -> list[str | None]:
    labels = [*column.labels(), None]
    return [labels[row] for row in rows.tolist()]


def _covariates(study: Study, groups: list[list[Sheet]], spent: list[Found]) -> list[Covariate]:
    inputs, covar = study.inputs, groups[0]
    found = [each for name in inputs.covariates for each in study.find(name, *groups)]
    if covar and not found:
        offset = study.find(inputs.offset, *groups) if inputs.offset else []
        found = _whole_files(study, covar, spent + offset)
    declared = [each for name in inputs.categorical for each in study.find(name, *groups)]
    for sheet in covar:
        if sheet.individuals.source not in {column.source for column, _ in found + declared}:
            study.remarks.warn(f"No covariate is taken from {sheet.individuals.source}.")
    categorical = set(map(_place, declared))
    return [
        read_covariate(*each, each[0].categorical or place in categorical)
        for place, each in {_place(each): each for each in found + declared}.items()
    ]


def _adjustment(
    study: Study, people: Reasons, covariates: list[Covariate], offset: Floats
) -> Adjustment:
    for empty in (c.name for c in covariates if np.isnan(c.values).all()):
        raise InputError(
            f"The covariate {empty!r} has no values. Name the others with --covariates."
        )
    people.drop("missing a covariate", np.isnan(sum((c.values for c in covariates), offset)))
    individuals, used = Counts.of(people, "individuals"), np.flatnonzero(people.kept)
    remarks = Remarks()
    for covariate in covariates:
        covariate.check(used, study.inputs, remarks)
    terms, fixed = independent_terms(covariates, used, remarks)
    return Adjustment(used, individuals, terms, fixed, offset[used], remarks)


def read_covariates(study: Study, size: float | None) -> Adjustment:
    """For genotypes that supply LD. A trait only says who was in the study.

    That of --pheno always does, and the data's own does if it leaves just ``size`` individuals.
    """
    pheno, count = study.sheets(None, "y", "pheno"), study.individuals.count
    spent = [trait_column(study, pheno)] if pheno else []
    groups = [study.sheets(study.objects.covariates, "covariates", "covar"), pheno, study.own]
    study.check_id_columns()
    covariates, people = _covariates(study, groups, spent), study.chosen_individuals()
    own = [found for sheet in study.own for found in study.take(sheet, sheet.columns[:1])]
    for column, rows in spent or own * bool(size):
        lacking = np.array([label is None for label in _lined_up(column, rows)])
        complete = people.kept & ~np.isnan(sum((c.values for c in covariates), np.zeros(count)))
        if spent or (complete & ~lacking).sum() == size:
            people.drop("missing the trait", lacking)
    return _adjustment(study, people, covariates, np.zeros(count))


class Phenotypes:
    """Some traits, and the covariates and offset that they share."""

    def __init__(
        self, study: Study, family: type[Family], pheno: list[Sheet], found: list[Found]
    ) -> None:
        self.study, self.family = study, family
        groups = [study.sheets(study.objects.covariates, "covariates", "covar"), pheno, study.own]
        study.check_id_columns()
        self.has_offset = study.objects.offset is not None or study.inputs.offset is not None
        self.covariates, self.offset = _covariates(study, groups, found), study.offset(*groups)
        self.people, self._advice = study.chosen_individuals(), _ADVICE[bool(pheno)]
        self._last: tuple[bytes, Adjustment] | None = None

    def adjustment(self, is_listed: Mask, has_trait: Mask) -> Adjustment:
        """For the individuals that have a trait. Neighbouring traits often have the same ones."""
        people = copy.deepcopy(self.people)
        people.drop("not in the phenotype file", ~is_listed)
        people.drop("missing the trait", ~has_trait)
        key = people.codes.tobytes()
        if self._last is None or self._last[0] != key:
            self._last = key, _adjustment(self.study, people, self.covariates, self.offset)
        return self._last[1]

    def read(self, found: Found, remarks: Remarks) -> Phenotype:
        """A trait of the individuals that have it, and their covariates."""
        (column, rows), inputs = found, self.study.inputs
        trait = align(traits.read_trait(column, self.family, inputs, remarks), rows)
        if np.isnan(trait).all():
            raise InputError(
                f"The trait {column.title} is missing (−9 or NA) for everyone. {self._advice}"
            )
        adjustment = self.adjustment(rows >= 0, ~np.isnan(trait))
        remarks.adopt(adjustment.remarks)
        values = traits.finish_trait(trait[adjustment.used], column, self.family, inputs, remarks)
        title = column.title + (", rank-normalised" if inputs.rank_normal else "")
        return Phenotype(values, adjustment, title, self.has_offset, inputs.rank_normal)


def read_phenotype(study: Study, family: type[Family]) -> Phenotype:
    pheno = study.sheets(study.objects.y, "y", "pheno")
    found = trait_column(study, pheno)
    others = several_traits(study, pheno, study.inputs.scanned_traits)
    phenotype = Phenotypes(study, family, pheno, [found, *others]).read(found, study.remarks)
    _ = phenotype.trait  # It may be refused, which is better learnt before the genotypes are read.
    return phenotype
