"""Give a problem its polygenic background, from the run folder or by computing it."""

import math
from dataclasses import dataclass

import msgspec
import numpy as np

from raybvs.errors import InputError
from raybvs.likelihoods import family_named
from raybvs.likelihoods import kinship as kinships
from raybvs.likelihoods.gaussian import Gaussian
from raybvs.likelihoods.kinship import Progress
from raybvs.likelihoods.mixed import Mixed
from raybvs.likelihoods.problem import Problem, new_problem
from raybvs.likelihoods.rotation import Rotation, new_rotation
from raybvs.native.structs import Singles2D
from raybvs.readers.dataset import Dataset
from raybvs.readers.kinship import GenomicKinship
from raybvs.readers.study import Objects
from raybvs.settings import Inputs, Settings
from raybvs.store import background as stored
from raybvs.store.folder import Folder


@dataclass
class Unsaved:
    """What has been computed, until the folder has it."""

    kinship: Singles2D
    rotation: Rotation


def implied(settings: Settings, inputs: Inputs, objects: Objects) -> Settings:
    """A kinship matrix, or a share, asks for a background too."""
    asked = inputs.kinship or objects.kinship is not None or settings.background_share is not None
    if not (asked or settings.background):
        return settings
    if not family_named(settings.family).linear:
        values = "0/1 trait" if settings.family == "binomial" else "counts, with --rank-normal,"
        raise InputError(
            f"--family {settings.family} cannot have a background. Leave --family out, to analyse "
            f"the {values} as Gaussian."
        )
    return msgspec.structs.replace(settings, background=True)


def _compute(
    dataset: Dataset, plain: Problem[Gaussian], threads: int, progress: Progress
) -> Unsaved:
    given, likelihood = dataset.kinship, plain.likelihood
    if isinstance(given, GenomicKinship):
        name, kinship = (
            "The kinship matrix",
            kinships.genomic_kinship(given.matrix, threads, progress),
        )
    elif given and given.values is not None:
        name, kinship = given.name, given.values  # It is spent from here on.
    else:
        raise InputError(
            "The run's copy of its kinship matrix is missing or damaged. Call fit again with the "
            "same data and this folder as out."
        )
    kinships.normalise(kinship, name)
    copy = kinship.astype(np.float32)
    progress("Finding the eigenvectors of kinship", math.nan)
    spectrum = kinships.decompose(kinship, likelihood.fixed, name)
    del kinship
    share, residual = plain.settings.background_share, likelihood.trait.residual
    return Unsaved(
        copy, new_rotation(likelihood.matrix, residual, spectrum, share, threads, progress)
    )


def add_background(
    dataset: Dataset,
    plain: Problem[Gaussian],
    folder: Folder | None,
    threads: int,
    progress: Progress,
) -> tuple[Problem, Unsaved | None]:
    """``folder`` holds an earlier stretch of the same run, if there was one."""
    rotation, unsaved = stored.read_rotation(folder) if folder else None, None
    if rotation is None:
        unsaved = _compute(dataset, plain, threads, progress)
        rotation = unsaved.rotation
    likelihood = Mixed(dataset.design, plain.settings, rotation, threads, progress)
    return new_problem(
        likelihood, plain.settings, plain.prior_weights, plain.kept, plain.resolved
    ), unsaved
