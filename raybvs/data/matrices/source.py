"""A source gives samplers the inner products of the variables, and knows nothing of a trait."""

from typing import NamedTuple, Protocol

import numpy as np

from raybvs.data.matrices.columns import DOUBLE, Columns
from raybvs.data.matrices.storage import Storage
from raybvs.system.native.structs import Floats, Floats2D, Ints

# The ways in which kernels can find an inner product. They are told apart by a tag at run time and
# not by type, so that kernels are compiled only once.
FROM_COLUMNS, FROM_WEIGHTED_COLUMNS, FROM_TABLE, FROM_ROTATED_COLUMNS = range(4)


class Products(NamedTuple):
    """A source as kernels read it."""

    kind: int  # One of the FROM_ tags.
    columns: Columns  # Individuals' values, or `no_columns()`.
    table: Floats2D = np.zeros((0, 0))  # The products themselves, if they are stored.


class Source(Protocol):
    """``p`` centred variables, observed in ``n`` individuals."""

    @property
    def n(self) -> int: ...

    @property
    def p(self) -> int: ...

    @property
    def storage(self) -> Storage: ...

    def products(self) -> Products:
        """The view that kernels take. It is valid in this process, until the storage moves."""

    def correlations(self, j: int, others: Ints) -> Floats:
        """Pearson correlations of variable ``j`` with some others."""


def no_columns() -> Columns:
    """An empty :class:`Columns`, for a struct that needs one and will never read it."""
    none = np.zeros(0, np.int64)
    return Columns(
        kind=DOUBLE,
        n=0,
        width=0,
        stride=0,
        addresses=none,
        has_missing=False,
        centre=np.zeros(0),
        steps=np.zeros(0),
        lows=none,
    )
