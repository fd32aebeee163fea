"""background/: the kinship matrix, and what took long to compute from it."""

import io

import numpy as np

from raybvs.likelihoods.rotation import Rotation
from raybvs.native.structs import Singles2D
from raybvs.store import codec
from raybvs.store.folder import Folder

_KINSHIP, _ROTATION = "background/kinship.npy", "background/rotation"


def save(folder: Folder, kinship: Singles2D, rotation: Rotation) -> None:
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, np.lib.format.header_data_from_array_1_0(kinship))
    folder.write(_KINSHIP, iter([header.getvalue(), kinship.data]), durable=True)
    folder.write(_ROTATION, codec.encode(rotation), durable=True)


def read_rotation(folder: Folder) -> Rotation | None:
    """None if it is missing or damaged. It can be computed again, to the same bits."""
    try:
        return codec.decode(folder.read(_ROTATION) or b"", "rotation", Rotation)
    except codec.DamagedError:
        return None
