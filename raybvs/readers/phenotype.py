"""Read one trait with its covariates, and settle which individuals are analysed."""

from dataclasses import dataclass

import numpy as np

from raybvs.errors import InputError
from raybvs.likelihoods.design import Trait, new_trait
from raybvs.likelihoods.likelihood import Likelihood
from raybvs.native.structs import Ints
from raybvs.readers import traits
from raybvs.readers.covariates import Covariate, Term, align, independent_terms, read_covariate
from raybvs.readers.dataset import Counts
from raybvs.readers.sheet import Column, Sheet
from raybvs.readers.study import Study


@dataclass(frozen=True)
class Phenotype:
    trait: Trait
    used: Ints  # The analysed individuals, by their numbers in the data.
    individuals: Counts
    title: str
    terms: list[Term]
    has_offset: bool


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


def read_phenotype(study: Study, family: type[Likelihood]) -> Phenotype:
    inputs, objects, opened, remarks = study.inputs, study.objects, study.opened, study.remarks
    pheno = study.sheet(objects.y, "y", inputs.pheno)
    sheets = [study.sheet(objects.covariates, "covariates", inputs.covar), pheno, opened.sheet]
    column, rows = _trait_column(study, pheno)
    trait = align(traits.read_trait(column, family, inputs, remarks), rows)
    if np.isnan(trait).all():
        advice = "Choose another with --trait." if pheno else "Give a phenotype file with --pheno."
        raise InputError(f"The trait {column.title} is missing (−9 or NA) for everyone. {advice}")
    has_offset = objects.offset is not None or inputs.offset is not None
    if has_offset and not family.takes_offset:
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
    individuals, used = Counts.of(people, "individuals"), np.flatnonzero(people.kept)
    terms, fixed = independent_terms(covariates, used, remarks)
    trait = traits.finish_trait(trait[used], column.title, family, inputs, remarks)
    title = column.title + (", rank-normalised" if inputs.rank_normal else "")
    return Phenotype(
        new_trait(trait, offset[used], fixed), used, individuals, title, terms, has_offset
    )
