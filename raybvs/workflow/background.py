"""Give a problem its polygenic background, from the run folder or by computing it."""

import math
from dataclasses import dataclass

import msgspec
import numpy as np

from raybvs.errors import InputError
from raybvs.likelihoods import family_named
from raybvs.likelihoods import kinship as kinships
from raybvs.likelihoods.kinship import Progress
from raybvs.likelihoods.rotation import Rotation, new_rotation
from raybvs.native.structs import Singles2D
from raybvs.readers.dataset import Dataset
from raybvs.readers.kinship import GenomicKinship
from raybvs.readers.study import Objects
from raybvs.settings import Inputs, Settings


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


def compute(dataset: Dataset, share: float | None, threads: int, progress: Progress) -> Unsaved:
    """A kinship matrix that was given is overwritten, to spare memory."""
    given, design = dataset.kinship, dataset.design
    if isinstance(given, GenomicKinship):
        kinship = kinships.genomic_kinship(given.matrix, threads, progress)
    elif given and given.values is not None:
        kinship = given.values
    else:
        raise InputError(
            "The run's copy of its kinship matrix is missing or damaged. Call fit again with the "
            "same data and this folder as out."
        )
    kinships.normalise(kinship, given.name)
    copy = kinship.astype(np.float32)
    progress("Finding the eigenvectors of kinship", math.nan)
    spectrum = kinships.decompose(kinship, design.trait.basis, given.name)
    del kinship
    rotation = new_rotation(
        design.matrix, design.trait.residual, spectrum, share, threads, progress
    )
    return Unsaved(copy, rotation)
