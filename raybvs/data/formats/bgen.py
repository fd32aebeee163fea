"""Read BGEN through the bgen package.

The second allele is counted, in a polyploid too, and a haploid dosage is doubled.
"""

import contextlib
import os
import struct
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from raybvs.data.formats.opened import OpenedData, variable_table
from raybvs.data.individuals.sheet import Sheet, grid_columns, pedigree_sheet, without_oxford_types
from raybvs.data.matrices.builder import batches
from raybvs.data.remarks import Remarks
from raybvs.data.tables import headings
from raybvs.data.tables.grid import text_grid
from raybvs.data.tables.individuals import Individuals
from raybvs.data.tables.pipes import on_disk
from raybvs.data.tables.text import TextTable
from raybvs.data.tables.textfile import first_bytes
from raybvs.errors import InputError, require
from raybvs.settings import Inputs
from raybvs.system.native.structs import Mask

# The bgen package sums probabilities in single precision. A dosage times 255 that is this close to
# a whole number is taken to be one. A much larger tolerance would round finer dosages too.
_ROUNDING = 2e-4
# The ploidy is that of so many first variants. Each has to be decompressed to learn it.
_PLOIDY_VARIANTS = 5
# A file starts with the offset of its variants, the length of its header, p, n and magic bytes.
_HEADER = struct.Struct("<4I4s")


def is_bgen(path: str) -> bool:
    return path.lower().endswith(".bgen") or first_bytes(path, _HEADER.size)[-4:] == b"bgen"


@contextlib.contextmanager
def _opened(path: str) -> Iterator[Any]:
    """Open the file, and turn the bgen package's errors into an ``InputError``."""
    bgen = require("bgen", extra="bgen", purpose="Reading BGEN")
    try:
        with bgen.BgenReader(on_disk(path), delay_parsing=True) as file:
            yield file
    except InputError:
        raise
    except (ValueError, RuntimeError, OSError, IndexError, MemoryError) as error:
        raise InputError(f"{path} is damaged, cut short or not a BGEN file: {error}") from None


def _read_sample(path: str, inputs: Inputs) -> Sheet:
    """Read an Oxford .sample file, in which columns of type D are categorical."""
    grid, types = without_oxford_types(text_grid(TextTable(path, inputs, plink_style=True)))
    if not types:
        raise InputError(f"{path} is not a .sample file: it lacks the header and the row of types.")
    key = [0, 1] if grid.width > 1 and headings.heading(grid, 1) == "id_2" else [0]
    others = list(range(len(key), grid.width))
    columns = zip(grid_columns(grid, others), others, strict=True)
    typed = [replace(column, categorical=types[index] == "D") for column, index in columns]
    return pedigree_sheet(grid.individuals(key), typed)


def _individuals(path: str, file: Any, inputs: Inputs) -> Sheet:
    """The individuals named by the .sample file, or else by the BGEN file itself."""
    n = file.header.nsamples
    sample = inputs.sample or os.path.splitext(path)[0] + ".sample"
    inside = Individuals(path, n, list(file.samples) if file.header.has_sample_ids else None)
    if not inputs.sample and not os.path.exists(sample):
        if inside.iid is None:
            raise InputError(
                f"{path} does not name its individuals. Give its .sample with --sample."
            )
        return Sheet(inside, [])
    sheet = _read_sample(sample, inputs)
    if (count := sheet.individuals.count) != n:
        raise InputError(f"{sample} lists {count:,} individuals, but {path} has {n:,}.")
    rows = inside.find_in(sheet.individuals)[0] if inside.iid else np.arange(n)
    if (rows >= 0).all() and (rows != np.arange(n)).any():
        raise InputError(f"{sample} lists the individuals in another order than {path} does.")
    return sheet


def _polyploid_dosages(variant: Any) -> NDArray[np.float32]:
    """The expected copies of the second allele, which the bgen package gives only for diploids.

    A row of probabilities has one for each count or, if it is phased, two for each haplotype. It is
    padded with NaN where the ploidy is lower, and is all NaN where the call is missing.
    """
    probabilities = variant.probabilities
    columns = np.arange(probabilities.shape[1])
    dosages = np.nan_to_num(probabilities) @ (columns % 2 if variant.is_phased else columns)
    return np.where(np.isnan(probabilities[:, 0]), np.nan, dosages).astype(np.float32)


def _dosages(variant: Any) -> NDArray[np.float32]:
    """One variant's dosages of its second allele, with those of haploids doubled."""
    ploidy = variant.ploidy
    dosages = _polyploid_dosages(variant) if ploidy.max() > 2 else variant.alt_dosage
    whole = np.rint(255 * dosages)
    # Probabilities stored in eight bits give multiples of 1/255, which are restored exactly.
    if not (np.abs(255 * dosages - whole) > _ROUNDING).any():
        dosages = whole / 255
    return np.where(ploidy == 1, 2 * dosages, dosages) if ploidy.min() < 2 else dosages


def open_bgen(path: str, inputs: Inputs) -> OpenedData:
    """Open a BGEN file, with one pass over it to list the variants."""
    header = first_bytes(path, _HEADER.size).ljust(_HEADER.size, b"?")
    offset, length, p, n, magic = _HEADER.unpack(header)
    size = os.path.getsize(on_disk(path))
    if magic not in (b"bgen", bytes(4)) or not (length <= offset < size and 0 < p < size and n):
        raise InputError(f"{path} is not a BGEN file, or it is empty or cut short.")
    with _opened(path) as file:
        sheet = _individuals(path, file, inputs)
        sites, ploidies = [], set()
        for v in file:
            rsid = v.rsid if v.rsid not in ("", ".") else v.varid or "."
            sites.append((rsid, v.chrom, v.pos, v.alleles, v.next_variant_offset))
            if len(sites) <= _PLOIDY_VARIANTS and v.next_variant_offset <= size:
                ploidies.update(np.unique(v.ploidy).tolist())
    if len(sites) != p or sites[-1][-1] > size:
        raise InputError(f"{path} is truncated: it should hold {p:,} variants.")
    name, chrom, pos, alleles, _ = map(list, zip(*sites, strict=True))
    alt = [",".join(each[1:]) or "." for each in alleles]
    ref = [each[0] for each in alleles]

    def read(wanted: Mask) -> Iterator[NDArray[np.float32]]:
        with _opened(path) as file:
            variants = (variant for variant, keep in zip(file, wanted, strict=True) if keep)
            for part in batches(int(wanted.sum()), n):
                yield np.array([_dosages(next(variants)) for _ in range(part.start, part.stop)])

    variables = variable_table(name, chrom=chrom, pos=pos, effect_allele=alt, other_allele=ref)
    ploidy = max(ploidies | {2})
    remarks = Remarks()
    if len(ploidies - {0, 1}) > 1:
        remarks.warn(
            f"{path} mixes ploidies. Alleles are counted, and frequencies are of {ploidy}."
        )
    return OpenedData(sheet.individuals, variables, read, sheet, remarks=remarks, ploidy=ploidy)
