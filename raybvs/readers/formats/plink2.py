"""PLINK 2: .pgen, through pgenlib. ALT is counted, as a dosage if stored."""

import os
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from raybvs.errors import InputError, require
from raybvs.readers.formats import plink1
from raybvs.readers.formats.opened import Mask, OpenedData
from raybvs.settings import Inputs
from raybvs.sources.builder import batches


def open_pgen(path: str, sites: str, people: str, inputs: Inputs) -> OpenedData:
    pgenlib = require("pgenlib", extra="pgen", purpose="Reading PLINK 2 files")
    sheet, variables = plink1.read_individuals(people, inputs), plink1.read_variants(sites, inputs)
    n = sheet.individuals.count

    def read(wanted: Mask) -> Iterator[NDArray[np.float32]]:
        chosen = np.flatnonzero(wanted).astype(np.uint32)
        alleles = [2 + alt.count(",") for alt in variables["effect_allele"].to_pylist()]
        offsets = np.cumsum([0, *alleles]).astype(np.uintp) if max(alleles) > 2 else None
        try:
            with pgenlib.PgenReader(
                os.fsencode(path), n, len(variables), allele_idx_offsets=offsets
            ) as reader:
                for part in batches(len(chosen), n):
                    values = np.empty((part.stop - part.start, n), np.float32)
                    reader.read_dosages_list(chosen[part], values)
                    values[values == -9] = np.nan
                    yield values
        except RuntimeError as error:
            reason = error.args[0].decode() if isinstance(error.args[0], bytes) else str(error)
            raise InputError(
                f"{path} is damaged, or does not belong to {sites} and {people}: {reason.strip()}"
            ) from None

    return OpenedData(sheet.individuals, variables, read, sheet)
