"""Matrices of LD as PLINK, polyfun, R and NumPy write them, and what names their variants."""

import os
import re
import zipfile
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raybvs.data.formats import arrays, detect, plink1, squares
from raybvs.data.formats.opened import variable_table
from raybvs.data.formats.squares import Square
from raybvs.data.sumstats.metadata import optional_text
from raybvs.data.tables import columnar, numbers
from raybvs.data.tables.grid import text_grid
from raybvs.data.tables.individuals import Individuals, as_text
from raybvs.data.tables.layout import id_header
from raybvs.data.tables.pipes import on_disk
from raybvs.data.tables.text import TextTable
from raybvs.data.tables.textfile import TextFile, first_bytes, reading
from raybvs.errors import InputError
from raybvs.settings import Inputs
from raybvs.system.native.structs import Floats2D

Counted = Literal["minor", "major", "reference"]

_PLINK = re.compile(r"(.*?)\.(ld|(?:unphased|phased)\.vcor[12])(\.bin)?(\.gz|\.zst)?", re.S)
# A matrix may be LD if no entry is larger than this. It allows for rounding, and excludes a 2.
_LARGEST_R = 1.05
# LD is told from genotypes by so many first rows, so that a large file need not be read for it.
_SAMPLED_ROWS = 12
# In a text file only so many columns of those rows are looked at, as each is parsed in Python.
_SAMPLED_COLUMNS = 500
# The headings that polyfun's list of variants may have for each column.
_POLYFUN = {
    "variable": ("rsid", "snp"),
    "chrom": ("chromosome", "chr"),
    "pos": ("position", "bp"),
    "effect_allele": ("allele1", "a1"),
    "other_allele": ("allele2", "a2"),
}


@dataclass(frozen=True)
class LdMatrix:
    """An opened matrix of LD, and what is known of its variants."""

    square: Square
    variants: pa.Table | None  # This is None if only their order is known.
    # The allele that the signs refer to, if it is not the effect allele of ``variants``.
    counted: Counted | None = None
    lacks_log: bool = False  # Whether PLINK wrote it, and no log says which allele it counts.

    @property
    def source(self) -> str:
        return self.square.individuals.source


def _of_square(square: Square) -> LdMatrix:
    """A matrix whose variants are named by its own labels, if it has any."""
    names = square.individuals.iid
    return LdMatrix(square, variable_table(names) if names else None)


def _binary_row_count(path: str) -> int:
    """Infer the size of a binary square whose variants are not listed.

    Its first entry is 1, which tells single from double precision.
    """
    width = 8 if np.frombuffer(first_bytes(path, 8).ljust(8), "<f8")[0] == 1 else 4
    return round((os.path.getsize(path) / width) ** 0.5)


def _counted(log: str, kind: str, has_alleles: bool, is_own_list: bool) -> Counted | None:
    """The allele that PLINK's log says a matrix counts, or None for that in its list."""
    if kind == "ld":
        keeps_order = re.search("keep-allele-order|a[12]-allele|real-ref", log)
        wrote_list = is_own_list and re.search("--make-(bed|just-bim)", log)
        return "minor" if re.search(r"--r\b", log) and not (keeps_order or wrote_list) else None
    if "ref-based" in log:
        return None if has_alleles else "reference"
    return "major" if "--r-" in log else None


def _open_plink(path: str, match: re.Match[str], inputs: Inputs) -> LdMatrix:
    """Open a matrix that PLINK wrote. Its log, if present, tells which allele is counted."""
    stem, kind = match[1], match[2]
    log = optional_text(stem + ".log")
    if kind.endswith("2") or re.search(r"(?m)^\s*--r2\b", log):
        raise InputError(f"{path} holds r², which has no signs. Compute r: --r, or --r-unphased.")
    sites = inputs.ld_variants or detect.existing(stem, (".bim", ".pvar"))
    variants = plink1.read_variants(sites, inputs) if sites else None
    if os.path.exists(listed := f"{stem}.{kind}{match[3] or ''}.vars"):
        names = pa.array([words[0] for _, words in squares.words_by_line(listed, inputs)])
        rows = pc.index_in(names, variants["variable"]) if variants else pa.nulls(1)
        is_known = variants and not rows.null_count and len(pc.unique(rows)) == len(rows)
        variants = variants.take(rows) if variants and is_known else variable_table(names)
    if match[3]:
        count = _binary_row_count(path) if variants is None else len(variants)
        square = squares.open_binary(path, Individuals(path, count))
    elif squares.starts_as_triangle(path, inputs):
        count = sum(1 for _ in squares.words_by_line(path, inputs))
        square = squares.open_rows(path, Individuals(path, count), inputs)
    else:
        table = TextTable(path, inputs, plink_style=True)
        if "SNP_A" in (table.header or ()):
            raise InputError(f"{path} lists pairs of variants. Write a matrix: --r square.")
        square = squares.open_table(table)
    has_alleles = variants is not None and not variants["effect_allele"].null_count
    counted = _counted(log, kind, has_alleles, is_own_list=not inputs.ld_variants)
    matrix = LdMatrix(square, variants) if variants else _of_square(square)
    return replace(matrix, counted=counted, lacks_log=not re.search(r"--r\b", log))


def _open_polyfun(path: str, inputs: Inputs) -> LdMatrix:
    """Open one of polyfun's sparse matrices, which store A such that R = A + A′."""
    import scipy.sparse

    stem = path.removesuffix(".npz")
    if not (listed := inputs.ld_variants or detect.existing(stem, (".gz", ".parquet"), ("",))):
        raise InputError(f"{path} needs its variants in {stem}.gz or {stem}.parquet.")
    is_parquet = columnar.is_parquet(listed)
    grid = columnar.parquet_grid(listed) if is_parquet else text_grid(TextTable(listed, inputs))
    names = [id_header(name) for name in grid.top()]
    known = {}
    for role, choices in _POLYFUN.items():
        if not (found := [names.index(name) for name in choices if name in names]):
            raise InputError(f"{listed} has no column {choices[0]}.")
        known[role] = grid.columns(found[:1])[0].cast(pa.string())
    positions = numbers.parse(known["pos"], ".", lambda row: f"{listed}, row {row + 1}")
    known["pos"] = positions.astype(np.int64)
    try:
        with reading(path):
            half = scipy.sparse.load_npz(path)
    except (ValueError, KeyError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is not one of polyfun's sparse matrices: {error}") from None
    # The diagonal of A is one half. A diagonal nearer to 1 shows that R itself was stored.
    whole = (half + half.T if np.nanmax(half.diagonal()) < 0.75 else half).tocsr()
    count = whole.shape[0]
    parts = (whole[start : start + 256].toarray() for start in range(0, count, 256))
    square = Square(Individuals(path, count), lambda: (row for part in parts for row in part))
    return LdMatrix(square, variable_table(**known))


def _holds_correlations(top: Floats2D) -> bool:
    """Judge from its first rows whether a matrix holds LD and not genotypes.

    Genotypes are whole numbers, or lack the symmetry and the diagonal of ones.
    """
    size = min(top.shape)
    corner = top[:size, :size]
    known = top[~np.isnan(top)]
    has_diagonal = not (np.abs(corner.diagonal() - 1) > 0.01).any() and not np.isnan(corner).all()
    is_symmetric = size > 2 and np.allclose(corner, corner.T, 0, 1e-3, equal_nan=True)
    has_fractions = bool((known % 1).any())
    if has_diagonal and not (np.abs(known) > _LARGEST_R).any():
        return has_fractions or is_symmetric or top.shape == (size, size)
    return is_symmetric and has_fractions and bool((corner.diagonal() > 0).all())


def _open_array(value: Any, name: str) -> LdMatrix | None:
    """Open an array as a matrix of LD, or return None if it is not one."""
    if np.ndim(value) == 1:
        raise InputError(f"{name} is a vector. Give the LD first, and the z-scores as sumstats.")
    if hasattr(value, "tocsc") or isinstance(value, pa.Table) or np.ndim(value) != 2:
        return None
    array = np.asarray(value)
    if array.dtype.kind not in "iuf" or not array.size:
        return None
    if _holds_correlations(array[:_SAMPLED_ROWS].astype(float)):
        return _of_square(squares.open_object(value, name))
    return None


def _open_text(path: str, inputs: Inputs) -> LdMatrix | None:
    """Open a text file as a matrix of LD, or return None if it is not one."""
    if os.path.isdir(path) or detect.calls_of(path) or not os.path.isfile(on_disk(path)):
        return None
    file = TextFile(path, inputs.encoding)
    is_vcf_or_bgen = file.head.startswith((b"##", b"BCF")) or b"bgen" in file.head[:20]
    if columnar.is_parquet(path) or is_vcf_or_bgen:
        return None
    table = TextTable(file, inputs, plink_style=True)
    fields, width = next(table.batches()).fields, table.width
    count = min(len(fields) // width, _SAMPLED_ROWS)
    top = [as_text(fields[k * width : (k + 1) * width][:_SAMPLED_COLUMNS]) for k in range(count)]
    parsed = [[numbers.as_number(cell.replace(",", ".")) for cell in row] for row in top]
    values = np.array(parsed, float)
    if any(_holds_correlations(values[:, margin:]) for margin in range(min(3, width))):
        return _of_square(squares.open_table(table))
    return None


def open_ld_matrix(value: Any, inputs: Inputs) -> LdMatrix | None:
    """Open ``value``, or else the data file, as a matrix of LD. Genotypes give None."""
    if value is not None:
        found = _open_array(value, "data")
    elif len(inputs.data) > 1:
        return None
    elif match := _PLINK.fullmatch(path := inputs.data[0]):
        found = _open_plink(path, match, inputs)
    elif path.endswith(".npz"):
        found = _open_polyfun(path, inputs)
    elif path.endswith(".npy"):
        found = _open_array(arrays.load_npy(path), path)
    else:
        found = _open_text(path, inputs)
    if found is None:
        return None
    if inputs.ld_variants and (found.variants is None or found.variants["pos"].null_count):
        found = replace(found, variants=plink1.read_variants(inputs.ld_variants, inputs))
    if found.variants and len(found.variants) != (size := found.square.individuals.count):
        raise InputError(
            f"{found.source} is of the wrong size: it has {size:,} rows, and the file that names "
            f"its variants has {len(found.variants):,}."
        )
    return found
