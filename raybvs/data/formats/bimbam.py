"""Read BIMBAM mean genotypes.

Each row has a variant's ID, its two alleles, and then every individual's dosage of the first.
"""

import re
from collections.abc import Iterator

import numpy as np

from raybvs.data.formats.opened import OpenedData, variable_table
from raybvs.data.tables.individuals import Individuals
from raybvs.data.tables.text import TextTable
from raybvs.system.native.structs import Floats2D, Mask

_ALLELE = re.compile(r"[A-Za-z*<>:+-]+")


def is_bimbam(table: TextTable) -> bool:
    """Whether a text table has no header, and alleles in its second and third columns."""
    if table.header is not None or table.width < 4:
        return False
    first = next(table.batches()).fields[:3].to_pylist()
    return any(_ALLELE.fullmatch(allele) and allele != "NA" for allele in first[1:])


def open_bimbam(table: TextTable) -> OpenedData:
    _, (name, counted, other) = table.columns([0, 1, 2])

    def read(wanted: Mask) -> Iterator[Floats2D]:
        done = 0
        for rows in table.batches():
            keep = wanted[done : done + len(rows.lines)]
            done += len(rows.lines)
            if keep.any():
                yield rows.numbers(np.arange(3, table.width))[keep]

    variables = variable_table(name, effect_allele=counted, other_allele=other)
    return OpenedData(Individuals(table.path, table.width - 3), variables, read, ploidy=None)
