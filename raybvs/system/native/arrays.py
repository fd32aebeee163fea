"""Small NumPy helpers that every layer uses."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from raybvs.system.native.simd import padded
from raybvs.system.native.structs import Ints


def pad(vectors: NDArray[Any]) -> NDArray[np.float64]:
    """A copy whose last axis is filled up with zeros to a whole number of SIMD vectors."""
    out = np.zeros((*vectors.shape[:-1], padded(vectors.shape[-1])))
    out[..., : vectors.shape[-1]] = vectors
    return out


def largest(values: np.ndarray, count: int) -> Ints:
    """The indices of the ``count`` largest values, largest first, and ties in index order."""
    if count == 0:
        return np.zeros(0, np.int64)
    cut = np.partition(values, -count)[-count] if count < len(values) else -np.inf
    chosen = np.flatnonzero(values >= cut)
    return chosen[np.argsort(-values[chosen], kind="stable")[:count]]
