"""Choose the reader for a path, and join the files of several chromosomes."""

import glob
import os
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from raybvs.data.formats import arrays, bgen, bimbam, ped, plink1, plink2, tables, vcf
from raybvs.data.formats.opened import OpenedData
from raybvs.data.individuals.companions import Companions
from raybvs.data.matrices.builder import Batch
from raybvs.data.tables import columnar
from raybvs.data.tables.pipes import on_disk
from raybvs.data.tables.text import TextTable
from raybvs.data.tables.textfile import TextFile, first_bytes
from raybvs.data.tables.unread import refuse_unread
from raybvs.errors import InputError
from raybvs.settings import Inputs
from raybvs.system.native.structs import Mask

_VCF_MAGIC = (b"##fileformat=VCF", b"BCF\x02")
_ZIPPED = ("", ".zst", ".gz")
_VARIANT_FILES = (".bim", ".pvar")
_SAMPLE_FILES = (".fam", ".psam")
# The suffix of a genotype file gives its reader, and the suffixes that each of its companion files
# may have. The usual suffix comes first.
_FILE_SETS: dict[str, tuple[Callable[..., OpenedData], list[tuple[str, ...]]]] = {
    ".bed": (plink1.open_bed, [_VARIANT_FILES, _SAMPLE_FILES]),
    ".pgen": (plink2.open_pgen, [_VARIANT_FILES[::-1], _SAMPLE_FILES[::-1]]),
    ".ped": (ped.open_ped, [(".map",)]),
    ".bgen": (bgen.open_bgen, []),
}
_COMPANION = re.compile(r"(.*)\.(bim|fam|pvar|psam|map)(\.zst|\.gz)?", re.S)


def existing(stem: str, suffixes: Iterable[str], endings: tuple[str, ...] = _ZIPPED) -> str | None:
    """The first file that exists of ``stem`` plus a suffix, compressed or not."""
    paths = (stem + suffix + ending for suffix in suffixes for ending in endings)
    return next(filter(os.path.isfile, paths), None)


def calls_of(path: str) -> str | None:
    """The genotype file of the set that ``path`` names, by its prefix or any of its files.

    Returns None if ``path`` names no set. The file itself may be absent, so that the caller can say
    which one is missing.
    """
    if path.endswith((*_FILE_SETS, ".ped.gz")):
        return path
    if companion := _COMPANION.fullmatch(path):
        usual = {"bim": ".bed", "fam": ".bed", "map": ".ped"}.get(companion[2], ".pgen")
        return existing(companion[1], [usual, *_FILE_SETS], ("",)) or companion[1] + usual
    if os.path.isfile(path):
        return None
    with_variant_file = (
        path + suffix
        for suffix, (_, companions) in _FILE_SETS.items()
        if companions and existing(path, companions[0][:1])
    )
    return existing(path, _FILE_SETS, ("",)) or next(with_variant_file, None)


def _open_set(path: str, inputs: Inputs, split_alleles: bool) -> OpenedData:
    """Open a genotype file together with the files that name its variants and individuals."""
    stem, suffix = os.path.splitext(path.removesuffix(".gz"))
    reader, companions = _FILE_SETS[suffix]
    if not os.path.exists(path):
        advice = f" Unzip {path}.gz first." if os.path.exists(path + ".gz") else ""
        raise InputError(f"{path} does not exist.{advice}")
    paths = [existing(stem, each) or stem + each[0] for each in companions]
    options = [split_alleles] if suffix == ".pgen" else []
    return reader(path, *paths, inputs, *options)


def _open_one(path: str, companions: Companions) -> OpenedData:
    """Open one path, whose format is told by its name or its first bytes."""
    inputs = companions.inputs
    if calls := calls_of(path):
        return _open_set(calls, inputs, companions.split_alleles)
    if path.endswith(".bed.gz"):
        raise InputError(f"{path} is a compressed PLINK set. Unzip its .bed first.")
    if not os.path.exists(on_disk(path)):
        raise InputError(f"{path} does not exist, and neither does {path}.bed or {path}.pgen.")
    refuse_unread(path)
    if os.path.isdir(path):
        return arrays.open_zarr(path)
    if columnar.is_parquet(path):
        return tables.open_columnar(columnar.parquet_grid(path), companions)
    if path.lower().endswith(".npy") or first_bytes(path, 6) == b"\x93NUMPY":
        return arrays.open_npy(path)
    if bgen.is_bgen(path):
        return bgen.open_bgen(path, inputs)
    file = TextFile(path, inputs.encoding)
    if re.search(r"\.(vcf|bcf)(\.b?gz)?$", path, re.I) or file.head.startswith(_VCF_MAGIC):
        return vcf.open_vcf(path, inputs, companions.split_alleles)
    table = TextTable(file, inputs)
    refuse_unread(path, headerless_text=table.header is None)
    if bimbam.is_bimbam(table):
        return bimbam.open_bimbam(table)
    return tables.open_text_table(table, companions)


def _natural_sort_key(path: str) -> list[int | str]:
    """Compare runs of digits as numbers, so that chr2 precedes chr10."""
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", path)]


def expand(patterns: tuple[str, ...]) -> list[str]:
    """Expand wildcards to one path for each file or PLINK set, in natural order."""
    paths: dict[object, str] = {}
    for pattern in patterns:
        is_plain = os.path.exists(pattern) or (calls_of(pattern) and not glob.has_magic(pattern))
        matches = [] if is_plain else glob.glob(pattern) or glob.glob(pattern + ".bed")
        for path in sorted(matches, key=_natural_sort_key) or [pattern]:
            paths.setdefault(calls_of(path) or path, path)
    return list(paths.values())


def _unusable(sources: list[OpenedData], reason: str) -> Mask:
    """Mark, across all the files, the variables that are unusable for this reason."""
    masks = [each.unusable.get(reason, np.zeros(len(each.variables), bool)) for each in sources]
    return np.concatenate(masks)


def open_files(companions: Companions) -> OpenedData:
    """Open all the data files as one. They must list the same individuals in the same order."""
    inputs = companions.inputs
    paths = expand(inputs.data)
    first, *others = sources = [_open_one(path, companions) for path in paths]
    if inputs.sample and first.individuals.source != inputs.sample:
        raise InputError("--sample goes with BGEN data. Name a phenotype file with --pheno.")
    for other in others:
        if other.individuals.labels != first.individuals.labels:
            raise InputError(
                f"{other.individuals.source} does not list the same individuals, in the same "
                f"order, as {first.individuals.source}."
            )

    def read(wanted: Mask) -> Iterator[Batch]:
        start = 0
        for source in sources:
            part = wanted[start : start + len(source.variables)]
            start += len(source.variables)
            if part.any():
                yield from source.read(part)
            first.remarks.adopt(source.remarks)

    ploidies = {source.ploidy for source in sources}
    return replace(
        first,
        variables=pa.concat_tables(source.variables for source in sources).combine_chunks(),
        read=read,
        unusable={r: _unusable(sources, r) for source in sources for r in source.unusable},
        ploidy=None if None in ploidies else max(filter(None, ploidies)),
        dense_kind=max(source.dense_kind for source in sources),
    )
