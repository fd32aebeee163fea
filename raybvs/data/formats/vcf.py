"""VCF and BCF, through cyvcf2. ALT is counted, from GT, or on request from DS wherever it is given.

A haploid call or dosage is doubled, as in PLINK, and a call that is partly missing is missing.
"""

import collections
import contextlib
import os
import re
import shlex
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from raybvs.data.formats.opened import OpenedData, by_allele, variable_table
from raybvs.data.matrices.builder import batches
from raybvs.data.matrices.columns import SINGLE
from raybvs.data.remarks import Remarks
from raybvs.data.tables.individuals import Individuals
from raybvs.data.tables.pipes import on_disk
from raybvs.data.tables.textfile import reading
from raybvs.errors import InputError, require
from raybvs.settings import Inputs
from raybvs.system.native.structs import Mask

_BGZF_START = b"\x1f\x8b\x08\x04"
_BGZF_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")
# cyvcf2 pads a call of lower ploidy with this code. A missing allele is −1.
_ABSENT_ALLELE = -2
# The ploidy is inferred from so many first records. More would slow the pass that lists variants.
_PLOIDY_RECORDS = 100
_SEPARATORS = re.compile(rb"[:/|]")


def _ends_whole(file: IO[bytes]) -> bool:
    """Whether a last line that has no line end looks like a complete record.

    It must have as many fields as the line before, and its last call as many parts as a neighbour.
    """
    file.seek(0)
    before, last = (line.split(b"\t") for line in [b"", *collections.deque(file, 2)][-2:])
    comparable = last[9:-1][-1:]
    if not before[0].startswith(b"#"):
        comparable.append(before[-1])
    fewest = min((len(_SEPARATORS.findall(field)) for field in comparable), default=0)
    is_cut = not last[-1] or bool(_SEPARATORS.fullmatch(last[-1][-1:]))
    return len(last) == len(before) and not is_cut and len(_SEPARATORS.findall(last[-1])) >= fewest


def _check_ending(path: str, remarks: Remarks) -> None:
    """Refuse a truncated file, which htslib may read as if it were whole."""
    with reading(path), open(on_disk(path), "rb") as file:
        start = file.read(4)
        file.seek(max(os.fstat(file.fileno()).st_size - len(_BGZF_END), 0))
        end = file.read()
        is_open_ended = start[:2] == b"##" and end[-1:] != b"\n"
        if (start == _BGZF_START and end != _BGZF_END) or (is_open_ended and not _ends_whole(file)):
            raise InputError(f"{path} is truncated: it stops in the middle of a record or a block.")
    if is_open_ended:
        remarks.note(f"{path} has no last line end, but its last record looks whole.")


@contextlib.contextmanager
def _opened(path: str) -> Iterator[Any]:
    """Open the file, and turn cyvcf2's errors into an ``InputError``."""
    cyvcf2 = require("cyvcf2", extra="vcf", purpose="Reading VCF and BCF")
    cyvcf2.cyvcf2.set_htslib_log_level(0)
    try:
        with contextlib.closing(cyvcf2.VCF(os.path.abspath(on_disk(path)))) as file:
            yield file
    except (InputError, MemoryError):
        raise
    except Exception as error:  # cyvcf2 raises plain Exception for a malformed record.
        raise InputError(f"{path} is not a valid VCF or BCF file: {error}") from None


def _calls(alleles: NDArray[Any]) -> NDArray[Any]:
    """Count ALT copies in an array of individuals by alleles. Haploid calls are doubled."""
    first = alleles[:, 0]
    if alleles.shape[1] <= 2:
        second = np.where(alleles[:, -1] == _ABSENT_ALLELE, first, alleles[:, -1])
        return np.where((first < 0) | (second < 0), np.nan, first + second)
    copies = (alleles > 0).sum(axis=1) * np.where(alleles[:, 1] == _ABSENT_ALLELE, 2, 1)
    return np.where((alleles == -1).any(axis=1), np.nan, copies)


def _values(record: Any, allele: int, dosage: bool) -> NDArray[Any]:
    """One record's counts or dosages of the ALT with the number ``allele``, from 1.

    Where a dosage is missing, the call stands in for it.
    """
    keys = record.FORMAT
    if "GT" not in keys:
        return record.format("DS")[:, allele - 1]
    alleles = record.genotype.array()[:, :-1]
    if len(record.ALT) > 1:
        alleles = np.where(alleles > 0, alleles == allele, alleles)
    if not (dosage and "DS" in keys):
        return _calls(alleles)
    dosages = record.format("DS")[:, allele - 1]
    haploid = (
        alleles[:, 1] == _ABSENT_ALLELE if alleles.shape[1] > 1 else np.full(len(dosages), True)
    )
    # Haploid dosages are doubled, unless one above 1 shows that the file has doubled them already.
    # A lone "." is no evidence of a haploid, since it may be a diploid's missing call.
    if (haploid & (alleles[:, 0] >= 0)).any() and not (dosages[haploid] > 1.001).any():
        dosages = np.where(haploid, 2 * dosages, dosages)
    gaps = np.isnan(dosages)
    return np.where(gaps, _calls(alleles), dosages) if gaps.any() else dosages


def _ploidies(record: Any) -> set[int]:
    """The ploidies that occur among one record's calls."""
    alleles = record.genotype.array()[:, :-1]
    return set(np.unique((alleles[alleles[:, 0] >= 0] != _ABSENT_ALLELE).sum(axis=1)).tolist())


def _unusable(path: str, formats: Mask, dosage: bool, remarks: Remarks) -> dict[str, Mask]:
    """Mark the records with nothing to read. ``formats`` says if each has GT, and DS."""
    calls, dosages = formats.T
    if not (usable := calls | (dosages & dosage)).any():
        convert = f"plink2 --vcf {shlex.quote(path)} dosage=GP --make-pgen"
        advice = (
            "Give --dosage to read DS." if dosages.any() else f"If it has GP, convert it: {convert}"
        )
        raise InputError(f"No record of {path} has GT. {advice}")
    if dosage and not dosages.any():
        remarks.warn(f"No record of {path} has DS, so GT is read.")
    return {"no GT or DS" if dosage else "no GT": ~usable}


def open_vcf(path: str, inputs: Inputs, split_alleles: bool) -> OpenedData:
    """Open a VCF or BCF file, with one pass over it to list the variants."""
    remarks = Remarks()
    sites, formats, ploidies = [], [], set()
    _check_ending(path, remarks)
    with _opened(path) as file:
        samples = list(file.samples)
        for record in file:
            alts = ",".join(record.ALT) or "."
            sites.append((record.ID or ".", record.CHROM, record.POS, alts, record.REF))
            keys = record.FORMAT
            formats.append(("GT" in keys, "DS" in keys))
            if len(sites) <= _PLOIDY_RECORDS and "GT" in keys and samples:
                ploidies |= _ploidies(record) - {1}
    if not samples or not sites:
        raise InputError(f"{path} has no {'variants' if samples else 'individuals'}.")
    name, chrom, pos, alt, ref = map(list, zip(*sites, strict=True))
    variables = variable_table(name, chrom=chrom, pos=pos, effect_allele=alt, other_allele=ref)
    variables, site, allele = by_allele(variables, split_alleles)

    def read(wanted: Mask) -> Iterator[NDArray[np.float32]]:
        with _opened(path) as file:
            counts = zip(file, np.bincount(site[wanted]).tolist(), strict=False)
            records = (record for record, count in counts for _ in range(count))
            chosen = zip(records, allele[wanted].tolist(), strict=True)
            for part in batches(int(wanted.sum()), len(samples)):
                values = np.empty((part.stop - part.start, len(samples)), np.float32)
                for row, (record, number) in zip(values, chosen, strict=False):
                    row[:] = _values(record, number, inputs.dosage)
                yield values

    unusable = _unusable(path, np.array(formats)[site], inputs.dosage, remarks)
    ploidy = max(ploidies, default=2)
    if len(ploidies) > 1:
        remarks.warn(
            f"{path} mixes ploidies. ALT alleles are counted, and frequencies are of {ploidy}."
        )
    individuals = Individuals(path, len(samples), samples)
    return OpenedData(individuals, variables, read, None, SINGLE, remarks, unusable, ploidy)
