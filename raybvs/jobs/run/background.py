"""A run's kinship matrix and its rotation: computed once, and then kept in background/."""

import io
import math
from dataclasses import dataclass

import numpy as np

from raybvs.data.dataset import Dataset
from raybvs.data.kinship import spectrum as kinships
from raybvs.data.kinship.reading import GenomicKinship
from raybvs.data.kinship.spectrum import Progress
from raybvs.errors import InputError
from raybvs.models.linear.rotation import Rotation, new_rotation
from raybvs.system.native.structs import Singles2D
from raybvs.system.store import codec
from raybvs.system.store.folder import Folder

_KINSHIP, _ROTATION = "background/kinship.npy", "background/rotation"


@dataclass
class Unsaved:
    """A kinship matrix and its rotation, held in memory until the run's folder is claimed."""

    kinship: Singles2D
    rotation: Rotation


def compute(dataset: Dataset, share: float | None, threads: int, progress: Progress) -> Unsaved:
    """Find the kinship matrix, and rotate the data by its eigenvectors.

    ``share`` is the background's share of the variance, if that is fixed. A kinship matrix that was
    given is overwritten, to spare memory.
    """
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
    residual = design.trait.residual
    return Unsaved(copy, new_rotation(design.matrix, residual, spectrum, share, threads, progress))


def save(folder: Folder, unsaved: Unsaved) -> None:
    """Store the kinship matrix as a .npy file, and the rotation beside it."""
    kinship = unsaved.kinship
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, np.lib.format.header_data_from_array_1_0(kinship))
    folder.write(_KINSHIP, iter([header.getvalue(), kinship.data]), durable=True)
    folder.write(_ROTATION, codec.encode(unsaved.rotation), durable=True)


def read_rotation(folder: Folder) -> Rotation | None:
    """Read the stored rotation, or return None if it is missing or damaged.

    That is no error, since the rotation can be computed again to the same bits.
    """
    try:
        return codec.decode(folder.read(_ROTATION) or b"", "rotation", Rotation)
    except codec.DamagedError:
        return None
