"""From what the user gave to a :class:`Dataset`. Every format passes through here."""

import copy
from dataclasses import dataclass

import msgspec
import numpy as np
import pyarrow as pa

from raybvs.errors import InputError
from raybvs.likelihoods import family_named
from raybvs.likelihoods.design import new_design
from raybvs.likelihoods.kinship import check_size
from raybvs.machine import memory
from raybvs.native.structs import Floats, Ints
from raybvs.readers import filters, traits
from raybvs.readers.dataset import Account, Counts, Dataset, take_fingerprint
from raybvs.readers.filters import Reasons
from raybvs.readers.formats import arrays
from raybvs.readers.kinship import GenomicKinship, GivenKinship, read_kinship
from raybvs.readers.phenotype import Phenotype, read_phenotype
from raybvs.readers.study import Objects, Study
from raybvs.settings import Inputs
from raybvs.sources.matrix import KIND_NAMES, Matrix


def _prior_weights(study: Study) -> Floats:
    variables, given = study.opened.variables, study.objects.prior_weights
    if path := study.inputs.prior_weights:
        return filters.read_prior_weights(path, study.inputs, variables, study.remarks)
    if given is None:
        return np.ones(len(variables))
    weights = arrays.columns_of(given, "prior_weights")[0].values()
    if len(weights) != len(variables) or not (weights >= 0).all():
        raise InputError(f"prior_weights must be {len(variables):,} numbers, each 0 or more.")
    return weights


@dataclass(frozen=True)
class Variables:
    """What was read of the variables. Any trait of the same individuals can be joined to it."""

    matrix: Matrix
    table: pa.Table  # This and the next two cover every variable of the input.
    reasons: Reasons
    prior_weights: Floats
    genome: GenomicKinship | None  # If it was asked for.


def _usable(study: Study, inputs: Inputs) -> Reasons:
    reasons = filters.filter_by_name(study.opened.variables, inputs, study.remarks)
    for reason, unusable in study.opened.unusable.items():
        reasons.drop(reason, unusable)
    return reasons


def read_variables(
    study: Study, used: Ints, covariates: int, whole_genome: bool = False
) -> Variables:
    """With ``whole_genome``, the variables that are sound but not wanted are read too."""
    reasons, weights = _usable(study, study.inputs), _prior_weights(study)
    reasons.drop("prior weight 0", weights == 0)
    Counts.of(reasons, "variables")
    if whole_genome:
        sound = _usable(
            study, msgspec.structs.replace(study.inputs, chr=(), region=None, extract=None)
        )
        genome = GenomicKinship(study.read(used, sound, covariates), np.flatnonzero(sound.kept))
        reasons.adopt(sound)
        matrix = genome.matrix.select(reasons.kept[genome.rows])
    else:
        genome, matrix = None, study.read(used, reasons, covariates)
    Counts.of(reasons, "variables")
    return Variables(matrix, study.opened.variables, reasons, weights, genome)


def join(
    study: Study,
    variables: Variables,
    phenotype: Phenotype,
    threads: int,
    given: GivenKinship | None = None,
) -> Dataset:
    kinship = given or variables.genome
    reasons, trait = copy.deepcopy(variables.reasons), phenotype.trait
    rows = np.flatnonzero(reasons.kept)
    design = new_design(variables.matrix, trait, variables.prior_weights[rows], rows, threads)
    explained = np.ones(len(variables.table), bool)
    explained[design.kept] = False
    reasons.drop("explained by covariates", explained)
    matrix, terms = design.matrix, phenotype.terms
    account = Account(
        individuals=phenotype.individuals,
        variables=Counts.of(reasons, "variables"),
        trait=phenotype.title,
        covariates=terms,
        has_offset=phenotype.has_offset,
        storage=KIND_NAMES[matrix.kind],
        memory_bytes=memory.needed(matrix.storage.nbytes, matrix.p, len(terms)),
        notes=list(study.remarks.notes),
        warnings=list(study.remarks.warnings),
    )
    table = variables.table.append_column("status", pa.array(reasons.names).take(reasons.codes))
    # The ranks are negated, to differ from a trait that has them as its values.
    as_read = -traits.mean_ranks(trait.values) if study.inputs.rank_normal else trait.values
    fingerprint = take_fingerprint(design, table["variable"], as_read, kinship, threads)
    return Dataset(design, table, account, fingerprint, kinship)


def load(
    inputs: Inputs, objects: Objects, family: str, threads: int = 1, background: bool = False
) -> Dataset:
    likelihood = family_named(family)
    study = Study.open(inputs, objects)
    phenotype = read_phenotype(study, likelihood)
    used, given = phenotype.used, None
    if background:
        check_size(len(used))
        if study.inputs.kinship or objects.kinship is not None:
            given = read_kinship(study, used)
    variables = read_variables(study, used, len(phenotype.terms), background and not given)
    if variables.genome:
        study.remarks.note(
            f"Kinship: from the genotypes of {variables.genome.matrix.p:,} variables."
        )
    return join(study, variables, phenotype, threads, given)
