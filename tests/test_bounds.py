"""Kernels work in whole vectors, past the logical ends of arrays. They must stay in the padding."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numba import njit

import raybvs
from raybvs.system.native import simd
from tests import problems
from tests.harness import ROOT

GUARD = 256  # Bytes of ones, which read as NaN or −1.
FEW = {"working_set": 9}
RUNS = {
    "parni": {"g": "auto", "options": FEW | {"tempering": "on", "rungs": 2, "swap_rule": "gibbs"}},
    "background parni": {"background": True, "options": FEW},
    "background wtgs": {"background": True, "options": FEW},
    "arni": {"slab": "zellner"},
    "lit": {"options": FEW | {"screen": 7}},
    "wtgs": {"options": FEW},
    "subset-wtgs": {"options": {"subset_size": 9}},
    "hamming-ball": {},
    "binomial parni": {"family": "binomial", "options": FEW},
    "counts parni": {"family": "negative-binomial", "options": FEW | {"tempering": "on"}},
    "binomial pseudo-prior": {"family": "binomial"},
    "spike-slab-gibbs": {"options": {"block": 3, "sigma": 1.0}},
}


class GuardedNumpy:
    """Allocates between guards. ``empty`` is spoilt too, so that reading it unset would show."""

    def __init__(self):
        self.buffers = []

    def __getattr__(self, name):
        return getattr(np, name)

    def empty(self, shape, dtype=np.float64):
        size = int(np.prod(shape)) * np.dtype(dtype).itemsize
        self.buffers.append(np.full(size + 2 * GUARD, 255, np.uint8))
        return self.buffers[-1][GUARD:-GUARD].view(dtype).reshape(shape)

    def full(self, shape, value, dtype=None):
        array = self.empty(shape, dtype or np.asarray(value).dtype)
        array[...] = value
        return array

    def zeros(self, shape, dtype=np.float64):
        return self.full(shape, 0, dtype)

    def intact(self):
        return all((b[:GUARD] == 255).all() and (b[-GUARD:] == 255).all() for b in self.buffers)


@pytest.mark.filterwarnings("ignore::UserWarning")  # Short runs, which press on their cap.
@pytest.mark.parametrize(("n", "p", "cap"), [(63, 15, 7), (64, 16, 8), (65, 17, 9)])
@pytest.mark.parametrize("name", RUNS)
def test_kernels_leave_the_guards_alone_and_read_nothing_unset(name, n, p, cap, monkeypatch):
    monkeypatch.setattr("raybvs.data.kinship.spectrum.STORED_BYTES", 2000)
    X = problems.genotypes(n, p, missing=0.05)
    y = np.nan_to_num(X).sum(axis=1) + np.random.default_rng(0).normal(size=n)
    run = {"sampler": name.split()[-1], "max_size": cap, "expected_size": p - 2, **RUNS[name]}
    run |= {"chains": 2, "warmup": 10, "iterations": 150, "workers": 1}
    data = (X, 1.0 * (y > np.median(y))) if "family" in run else (X * (1 + n % 2 / 10), y)
    plain, guarded = raybvs.fit(*data, **run), GuardedNumpy()
    layers = ("system.native", "data.matrices", "models", "inference", "papers")
    for path, module in list(sys.modules.items()):
        if path.startswith(tuple(f"raybvs.{layer}." for layer in layers)) and hasattr(module, "np"):
            monkeypatch.setattr(module, "np", guarded)
    result = raybvs.fit(*data, **run)
    assert len(guarded.buffers) > 100 and guarded.intact()
    assert result.pip.tolist() == plain.pip.tolist() and result.beta.tolist() == plain.beta.tolist()


@njit
def _fill(array):
    simd.fill(array, 0.0, len(array))


def test_a_store_past_the_padding_is_caught():
    guarded = GuardedNumpy()
    _fill(guarded.zeros(16))
    assert guarded.intact()
    if os.environ.get("NUMBA_BOUNDSCHECK"):
        with pytest.raises(IndexError):
            _fill(guarded.zeros(17))
    else:
        _fill(guarded.zeros(17))
        assert not guarded.intact()


@pytest.mark.slow
def test_the_same_with_every_index_and_store_checked():
    """Guards miss a store into the next row of an array. This compiles every kernel again."""
    arguments = [sys.executable, "-m", "pytest", "-q", "-m", "not slow", __file__]
    environment = os.environ | {"NUMBA_BOUNDSCHECK": "1"}
    done = subprocess.run(arguments, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
