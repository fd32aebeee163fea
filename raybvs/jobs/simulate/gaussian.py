"""The papers' designs: Gaussian columns with correlation ρ^|i − j|, the first few causal."""

import math

import numpy as np
from numpy.random import Generator

from raybvs.jobs.simulate.plan import Causal, Simulation, Vector

# The relative effects in the linear design of Yang, Wainwright and Jordan (2016), which the PARNI
# and LIT-MH papers also use.
_PATTERN = (2, -3, 2, 2, -3, 3, -2, 3, -2, 3)


def write_design(prefix: str, plan: Simulation, rng: Generator) -> tuple[Vector, Causal]:
    """Write PREFIX.npy a column at a time. Return the linear predictor and the causal variables."""
    count = min(plan.causal, plan.p)
    if plan.design == "linear":
        effects = np.resize(_PATTERN, count) * plan.snr * math.sqrt(math.log(plan.p) / plan.n)
    else:
        effects = rng.uniform(2, 3, count) * rng.choice([-1, 1], count)
    predictor = np.zeros(plan.n)
    column = rng.standard_normal(plan.n)
    with open(prefix + ".npy", "wb") as file:
        header = {"descr": "<f8", "fortran_order": True, "shape": (plan.n, plan.p)}
        np.lib.format.write_array_header_1_0(file, header)
        for j in range(plan.p):
            column = plan.rho * column + math.sqrt(1 - plan.rho**2) * rng.standard_normal(plan.n)
            file.write(column.astype("<f8").tobytes())
            if j < count:
                predictor += effects[j] * column
    return predictor, [(j, f"x{j}", float(effect)) for j, effect in enumerate(effects)]
