"""The opened data that every reader of genotypes returns, and its table of variables."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raybvs.data.individuals.sheet import Sheet
from raybvs.data.matrices.builder import Batch
from raybvs.data.matrices.columns import SINGLE
from raybvs.data.remarks import Remarks
from raybvs.data.tables.individuals import Individuals
from raybvs.system.native.structs import Ints, Mask

VARIABLES = pa.schema(
    {
        "variable": pa.string(),
        "chrom": pa.string(),
        "pos": pa.int64(),
        "effect_allele": pa.string(),
        "other_allele": pa.string(),
    }
)


@dataclass(frozen=True)
class OpenedData:
    """Opened data, of which only the names have been read.

    ``read`` streams the variables that a mask selects, in order and for all individuals. ``sheet``
    holds the trait and covariate columns that came with the data.
    """

    individuals: Individuals
    variables: pa.Table
    read: Callable[[Mask], Iterator[Batch]]
    sheet: Sheet | None = None
    dense_kind: int = SINGLE  # The precision in which values other than hard calls are stored.
    remarks: Remarks = field(default_factory=Remarks)  # Reading the values may add remarks.
    # For each reason that variables cannot be used, a mask of those variables.
    unusable: dict[str, Mask] = field(default_factory=dict)
    # The ploidy is None if the format does not state it. Such data may hold codes for missing.
    ploidy: int | None = 2


def variable_table(variable: Any, **known: Any) -> pa.Table:
    """Build a table of variables from their names and any other known columns.

    A position of 0 or less becomes null.
    """
    given = {"variable": variable, **known}
    columns = [given.get(column.name, pa.nulls(len(variable))) for column in VARIABLES]
    table = pa.table(columns, schema=VARIABLES)
    return table.set_column(2, "pos", pc.if_else(pc.greater(table["pos"], 0), table["pos"], None))


def by_allele(variables: pa.Table, split: bool) -> tuple[pa.Table, Ints, Ints]:
    """Give each ALT allele of a site its own row, if ``split`` is set.

    Returns the table, each row's site in ``variables``, and the number of its allele at that site,
    counting from 1.
    """
    if not split:
        return variables, np.arange(len(variables)), np.ones(len(variables), np.int64)
    alleles = pc.split_pattern(variables["effect_allele"].combine_chunks(), ",")
    sites = pc.list_parent_indices(alleles).to_numpy()
    table = variables.take(sites).set_column(3, "effect_allele", alleles.flatten())
    return table, sites, 1 + np.arange(len(sites)) - alleles.offsets.to_numpy()[sites]
