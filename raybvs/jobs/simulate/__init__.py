"""Simulated data with known causal variables, written in bounded memory."""

import os
from pathlib import Path

import numpy as np

from raybvs.errors import InputError
from raybvs.jobs.simulate import gaussian, genotypes
from raybvs.jobs.simulate.plan import Simulation, draw_trait

__all__ = ["Simulation", "write_simulation"]


def write_simulation(prefix: str, plan: Simulation) -> list[str]:
    """Write the files, and return their paths. Existing files are never replaced."""
    is_plink = plan.design == "genotypes"
    suffixes = [*((".bed", ".bim", ".fam") if is_plink else (".npy",)), ".pheno", ".causal.tsv"]
    paths = [prefix + suffix for suffix in suffixes]
    if existing := list(filter(os.path.exists, paths)):
        raise InputError(f"{existing[0]} exists. Choose another --out, or remove it.")
    rng = np.random.default_rng(plan.seed)
    try:
        Path(prefix).parent.mkdir(parents=True, exist_ok=True)
        write = genotypes.write_genotypes if is_plink else gaussian.write_design
        predictor, causal = write(prefix, plan, rng)
        trait = [f"{value:.10g}" for value in draw_trait(predictor, plan.family, rng)]
        if is_plink:
            with open(prefix + ".fam", "w") as fam:
                fam.writelines(f"f{i} i{i} 0 0 0 {value}\n" for i, value in enumerate(trait))
        with open(prefix + ".pheno", "w") as pheno:
            pheno.write("FID\tIID\ttrait\n")
            pheno.writelines(f"f{i}\ti{i}\t{value}\n" for i, value in enumerate(trait))
        with open(prefix + ".causal.tsv", "w") as truth:
            truth.write("index\tvariable\tbeta\n")
            truth.writelines(f"{j}\t{name}\t{beta:.10g}\n" for j, name, beta in causal)
    except OSError as error:
        for path in filter(os.path.isfile, paths):
            os.remove(path)
        raise InputError(f"Cannot write {prefix}.*: {error.strerror}.") from None
    return paths
