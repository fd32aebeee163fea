"""VCF and BCF, through cyvcf2. ALT is counted, from GT or on request from DS.

A haploid call counts as homozygous, as in PLINK, and a half-missing call as missing.
"""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from raybvs.errors import InputError, require
from raybvs.readers.formats.opened import Mask, OpenedData, variable_table
from raybvs.readers.pipes import on_disk
from raybvs.readers.sheet import Individuals
from raybvs.readers.textfile import reading
from raybvs.settings import Inputs
from raybvs.sources.builder import batches

_BGZF_START = b"\x1f\x8b\x08\x04"
_BGZF_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")
_ABSENT_ALLELE = -2


def _check_ending(path: str) -> None:
    """htslib reads a file cut at a block or a field as if it were whole."""
    with reading(path), open(on_disk(path), "rb") as file:
        start = file.read(4)
        file.seek(max(os.fstat(file.fileno()).st_size - len(_BGZF_END), 0))
        end = file.read()
    if (start == _BGZF_START and end != _BGZF_END) or (start[:2] == b"##" and end[-1:] != b"\n"):
        raise InputError(f"{path} is truncated: it stops in the middle of a record or a block.")


@contextlib.contextmanager
def _opened(path: str) -> Iterator[Any]:
    cyvcf2 = require("cyvcf2", extra="vcf", purpose="Reading VCF and BCF")
    cyvcf2.cyvcf2.set_htslib_log_level(0)
    try:
        with contextlib.closing(cyvcf2.VCF(os.path.abspath(on_disk(path)))) as file:
            yield file
    except (InputError, MemoryError):
        raise
    except Exception as error:  # cyvcf2 raises plain Exception for a malformed record.
        raise InputError(f"{path} is not a valid VCF or BCF file: {error}") from None


def _values(record: Any, path: str, dosage: bool) -> NDArray[Any]:
    key = "DS" if dosage else "GT"
    if key not in record.FORMAT:
        advice = "Leave out --dosage." if dosage else "Give --dosage to read DS."
        raise InputError(
            f"{path}: the record at {record.CHROM}:{record.POS} has no {key}. {advice}"
        )
    if dosage:
        return record.format("DS")[:, 0]
    alleles = record.genotype.array()[:, :-1]
    if alleles.shape[1] > 2:
        raise InputError(f"{path}: {record.CHROM}:{record.POS} has more than two alleles a call.")
    first = alleles[:, 0]
    second = np.where(alleles[:, -1] == _ABSENT_ALLELE, first, alleles[:, -1])
    return np.where((first < 0) | (second < 0), np.nan, first + second)


def open_vcf(path: str, inputs: Inputs) -> OpenedData:
    _check_ending(path)
    with _opened(path) as file:
        samples = list(file.samples)
        sites = [(r.ID or ".", r.CHROM, r.POS, ",".join(r.ALT) or ".", r.REF) for r in file]
    if not samples or not sites:
        raise InputError(f"{path} has no {'variants' if samples else 'individuals'}.")
    name, chrom, pos, alt, ref = map(list, zip(*sites, strict=True))
    variables = variable_table(name, chrom=chrom, pos=pos, effect_allele=alt, other_allele=ref)

    def read(wanted: Mask) -> Iterator[NDArray[np.float32]]:
        with _opened(path) as file:
            records = (record for record, keep in zip(file, wanted, strict=True) if keep)
            for part in batches(int(wanted.sum()), len(samples)):
                values = np.empty((part.stop - part.start, len(samples)), np.float32)
                for row, record in zip(values, records, strict=False):
                    row[:] = _values(record, path, inputs.dosage)
                yield values

    return OpenedData(Individuals(path, len(samples), samples), variables, read)
