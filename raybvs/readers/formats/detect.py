"""Choose the reader for a path, and join the files of several chromosomes."""

import glob
import os
import re
from collections.abc import Iterator
from dataclasses import replace

import pyarrow as pa

from raybvs.errors import InputError
from raybvs.readers.formats import arrays, bimbam, plink1, plink2, tables, vcf
from raybvs.readers.formats.opened import Mask, OpenedData
from raybvs.readers.pipes import on_disk
from raybvs.readers.text import TextTable
from raybvs.readers.textfile import TextFile, first_bytes
from raybvs.settings import Inputs
from raybvs.sources.builder import Batch

_VCF_MAGIC = (b"##fileformat=VCF", b"BCF\x02")
_FILE_SETS = {
    (".bed", ".bim", ".fam"): plink1.open_plink1,
    (".pgen", ".pvar", ".psam"): plink2.open_plink2,
}


def _file_set(path: str) -> tuple[str, tuple[str, str, str]] | None:
    """The prefix and the suffixes of the PLINK set that ``path`` names."""
    stem, suffix = os.path.splitext(path)
    for suffixes in _FILE_SETS:
        if suffix in suffixes:
            return stem, suffixes
    for count in (1, 3):
        for suffixes in _FILE_SETS:
            if not os.path.isfile(path) and any(os.path.exists(path + s) for s in suffixes[:count]):
                return path, suffixes
    return None


def _open_one(path: str, inputs: Inputs) -> OpenedData:
    if file_set := _file_set(path):
        return _FILE_SETS[file_set[1]](file_set[0], inputs)
    if path.endswith(".bed.gz") or os.path.exists(path + ".bed.gz"):
        raise InputError(f"{path} is a compressed PLINK set. Unzip its .bed, .bim and .fam first.")
    if not os.path.exists(on_disk(path)):
        raise InputError(f"{path} does not exist, and neither does {path}.bed or {path}.pgen.")
    if os.path.isdir(path):
        return arrays.open_zarr(path)
    magic = first_bytes(path, 16)
    if re.search(r"\.(vcf|bcf)(\.b?gz)?$", path, re.I) or TextFile(path).head.startswith(
        _VCF_MAGIC
    ):
        return vcf.open_vcf(path, inputs)
    if path.lower().endswith(".parquet") or magic.startswith(b"PAR1"):
        return tables.open_parquet(path, inputs)
    if path.lower().endswith(".npy"):
        return arrays.open_npy(path)
    table = TextTable(path, inputs)
    if bimbam.is_bimbam(table):
        return bimbam.open_bimbam(table)
    return tables.open_text_table(table, inputs)


def _natural(path: str) -> list[int | str]:
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", path)]


def _expand(patterns: tuple[str, ...]) -> list[str]:
    """One path per file or PLINK set. Wildcards are sorted so that chr2 precedes chr10."""
    paths: dict[object, str] = {}
    for pattern in patterns:
        is_plain = os.path.exists(pattern) or (_file_set(pattern) and not glob.has_magic(pattern))
        matches = [] if is_plain else glob.glob(pattern) or glob.glob(pattern + ".bed")
        for path in sorted(matches, key=_natural) or [pattern]:
            paths.setdefault(_file_set(path) or path, path)
    return list(paths.values())


def open_files(inputs: Inputs) -> OpenedData:
    first, *others = sources = [_open_one(path, inputs) for path in _expand(inputs.data)]
    for other in others:
        if other.individuals.labels != first.individuals.labels:
            raise InputError(
                f"{other.individuals.source} does not list the same individuals, in the same "
                f"order, as {first.individuals.source}."
            )

    def read(wanted: Mask) -> Iterator[Batch]:
        start = 0
        for source in sources:
            part, start = wanted[start:][: len(source.variables)], start + len(source.variables)
            if part.any():
                yield from source.read(part)

    return replace(
        first,
        variables=pa.concat_tables(source.variables for source in sources).combine_chunks(),
        read=read,
        worded=None if others else first.worded,
        dense_kind=max(source.dense_kind for source in sources),
    )
