"""A source that is a matrix of correlations, with no individuals behind it."""

import hashlib
from dataclasses import dataclass

import numpy as np

from raybvs.data.matrices.source import FROM_TABLE, Products, no_columns
from raybvs.data.matrices.storage import Storage
from raybvs.system.native.structs import Floats, Floats2D, Ints


@dataclass(frozen=True)
class CorrelationTable:
    """A source whose inner products are looked up in a ``p`` by ``p`` correlation (LD) matrix."""

    n: int  # The number of individuals that the correlations were computed from.
    p: int
    storage: Storage  # Its only block is the matrix.

    @property
    def values(self) -> Floats2D:
        return self.storage.blocks[0]

    @property
    def sum_of_squares(self) -> Floats:
        return np.ones(self.p)

    def products(self) -> Products:
        return Products(FROM_TABLE, no_columns(), self.values)

    def correlations(self, j: int, others: Ints) -> Floats:
        return self.values[j, others]

    def inner_products(self, chosen: Ints) -> Floats2D:
        return self.values[np.ix_(chosen, chosen)]

    def take(self, wanted: Ints) -> "CorrelationTable":
        if np.array_equal(wanted, np.arange(self.p)):
            return self
        return CorrelationTable(self.n, len(wanted), Storage([self.inner_products(wanted)]))

    def digest(self, threads: int = 1) -> bytes:
        """A hash of the correlations.

        They are rounded first, since the last digits of a repaired matrix depend on the linear
        algebra library.
        """
        digest = hashlib.sha256()
        for row in self.values:
            digest.update(np.rint(row * 4096).astype("<i2").data)
        return digest.digest()
