"""Read PLINK 2's .pgen through pgenlib. ALT is counted, as a dosage if one is stored."""

import os
from collections.abc import Iterator

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from raybvs.data.formats import plink1
from raybvs.data.formats.opened import OpenedData, by_allele
from raybvs.data.matrices.builder import batches
from raybvs.errors import InputError, require
from raybvs.settings import Inputs
from raybvs.system.native.structs import Mask


def open_pgen(
    path: str, sites: str, people: str, inputs: Inputs, split_alleles: bool
) -> OpenedData:
    """Open a .pgen, whose variants are listed in ``sites`` and individuals in ``people``.

    At a multi-allelic site, the hard calls of one ALT allele are read in place of dosages.
    """
    pgenlib = require("pgenlib", extra="pgen", purpose="Reading PLINK 2 files")
    sheet = plink1.read_individuals(people, inputs)
    variables = plink1.read_variants(sites, inputs)
    n, p = sheet.individuals.count, len(variables)
    counts = 2 + pc.count_substring(variables["effect_allele"], ",").to_numpy()
    offsets = np.cumsum([0, *counts]).astype(np.uintp) if counts.max() > 2 else None
    variables, site, allele = by_allele(variables, split_alleles)

    def read(wanted: Mask) -> Iterator[NDArray[np.float32]]:
        chosen, numbers = site[wanted].astype(np.uint32), allele[wanted]
        try:
            with pgenlib.PgenReader(os.fsencode(path), n, p, allele_idx_offsets=offsets) as reader:
                for part in batches(len(chosen), n):
                    values = np.empty((part.stop - part.start, n), np.float32)
                    reader.read_dosages_list(chosen[part], values)
                    for row in np.flatnonzero(counts[chosen[part]] > 2):
                        calls = np.empty(n, np.int8)
                        reader.read(chosen[part][row], calls, allele_idx=numbers[part][row])
                        values[row] = calls
                    np.putmask(values, values < 0, np.nan)
                    yield values
        except RuntimeError as error:
            reason = error.args[0].decode() if isinstance(error.args[0], bytes) else str(error)
            raise InputError(
                f"{path} is damaged, or does not belong to {sites} and {people}: {reason.strip()}"
            ) from None

    return OpenedData(sheet.individuals, variables, read, sheet)
