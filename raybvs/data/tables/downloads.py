"""Copy input files from a bucket to TMPDIR, since readers seek and make several passes."""

import fnmatch
import glob
import os
import re
import tempfile
from typing import Self

from raybvs.errors import InputError
from raybvs.system.cloud import Bucket

# Files that differ only in these endings belong together, such as the parts of a PLINK set, a BGEN
# file and its samples, or a matrix and its IDs.
_ENDING = (
    r"(\.(bed|bim|fam|pgen|pvar|psam|ped|map|bgen|sample"
    r"|grm|rel|king|mibs|mdist|dist|sp|npy|bin|id|N|vars|gz|zst))"
)


def _wanted(bucket: Bucket, folder: str, name: str, with_companions: bool) -> list[str]:
    """The objects to copy: ``name``, or ``with_companions`` all that share its stem."""
    if not with_companions:
        return [name]
    stem = re.sub(f"{_ENDING}+$", "", name)
    names = bucket.names(folder)
    pattern = re.escape(stem)
    if glob.has_magic(stem) and name not in names:
        pattern = fnmatch.translate(stem)[:-2]  # The slice removes the final anchor.
    ids = os.path.splitext(stem)[0] + ".id"  # The IDs of a matrix in a .txt or a .csv.
    return [n for n in names if re.fullmatch(f"{pattern}{_ENDING}*", n) or n == ids]


def _copy(bucket: Bucket, path: str, root: str) -> None:
    """Copy an object to below ``root``, or a whole folder of them, such as a Zarr array."""
    try:
        with bucket.store() as store:
            chunks = store.get(path).stream()
            os.makedirs(os.path.dirname(target := os.path.join(root, path)), exist_ok=True)
            with open(target, "wb") as file:
                file.writelines(chunks)
    except FileNotFoundError:
        if not (names := bucket.names(path)):
            raise InputError(f"{bucket.scheme}://{bucket.name}/{path} does not exist.") from None
        for name in names:
            _copy(bucket, f"{path}/{name}", root)


class Downloaded(str):
    """The path of a local copy, which is deleted when this string is no longer referenced."""

    folder: tempfile.TemporaryDirectory[str]

    def __new__(cls, address: str, with_companions: bool = False) -> Self:
        bucket = Bucket(address)
        scratch = tempfile.TemporaryDirectory(prefix="raybvs-")
        root = os.path.join(scratch.name, f"{bucket.scheme}:", bucket.name)
        folder, _, name = bucket.path.rpartition("/")
        if not (names := _wanted(bucket, folder, name, with_companions)):
            raise InputError(f"{address} does not exist, and is not the prefix of a PLINK set.")
        for other in names:
            _copy(bucket, f"{folder}/{other}".lstrip("/"), root)
        path = super().__new__(cls, os.path.join(root, bucket.path))
        path.folder = scratch
        return path
