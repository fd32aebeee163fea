"""`raybvs compile`. It makes tiny runs, and so compiles just what real ones will call."""

import warnings

import numpy as np

from raybvs.api import fit
from raybvs.data.matrices.builder import BedRows, as_values
from raybvs.models.families import family_named
from raybvs.system.native.cache import cache_folder

# The samplers that are compiled by default, keyed by whether the family is linear.
_AUTO_SAMPLERS = {True: ("parni", "exact", "regions"), False: ("parni",)}


def compile_kernels(families: list[str], samplers: list[str], workers: str | None) -> None:
    """Fill the kernel cache by running each sampler briefly for each family."""
    rng = np.random.default_rng(0)
    X = rng.binomial(2, 0.4, (200, 3000))
    y = 1.0 * (2 * X[:, 0] + rng.normal(size=len(X)) > 1.5)
    # Runs on an array never decode a PLINK file, so that kernel is called here.
    list(as_values(BedRows(np.zeros(16, np.uint8), np.zeros(1, np.int64)), 4))
    for family in families:
        for sampler in samplers or _AUTO_SAMPLERS[family_named(family).linear]:
            columns = X[:, :8] if sampler == "exact" else X
            run = {"family": family, "sampler": sampler, "workers": workers, "chains": 2}
            print(f"Compiling {sampler} for the {family} family.", flush=True)
            with warnings.catch_warnings(action="ignore"):
                fit(columns, y, warmup=20, iterations=200, **run)  # type: ignore[arg-type]
    print(f"The kernels are in {cache_folder()}")
