"""Genotypes with blocks of linkage disequilibrium.

Each haplotype descends from one of 256 founders on a circle, and a variant is carried by an arc
of them. The arcs of nearby variants share their ends, as branches of one genealogy would.
Recombination moves haplotypes to other founders: a few between windows, and all at a hotspot.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from raybvs.jobs.simulate.plan import Causal, Simulation, Vector

# The number of variants in a window, within which nothing recombines. It is also how many variants
# are in memory at once.
_WINDOW = 16
# The chance of a hotspot before a window. A block of LD spans about three windows on average.
_HOTSPOT_CHANCE = 0.3
# The share of haplotypes that change founder between windows. More makes LD decay faster.
_CROSSOVER_SHARE = 0.1
# The number of places on the circle near which a block's arcs end. Fewer make LD stronger.
_BRANCH_POINTS = 9
# The largest number of chromosomes, which is that of the human autosomes.
_CHROMOSOMES = 22
# The distance between variants in base pairs. A million variants then span a human genome.
_SPACING = 3000
# The code of a missing call, beside the allele counts 0, 1 and 2.
_MISSING = 3
# The variance of each family's noise on the scale of the linear predictor, against which the
# heritability is measured. For counts it is approximate.
_NOISE_VARIANCE = {
    "gaussian": 1.0,
    "binomial": math.pi**2 / 3,
    "poisson": math.log(2),
    "negative-binomial": 1.0,
}


def _windows(n: int, p: int, rng: Generator) -> Iterator[NDArray[np.uint8]]:
    """Yield the calls of one chromosome, as a variants × individuals array for each window."""
    for start in range(0, p, _WINDOW):
        if start == 0 or rng.random() < _HOTSPOT_CHANCE:
            founders = rng.integers(256, size=2 * n, dtype=np.uint8)
            points = rng.integers(256, size=_BRANCH_POINTS)
        moved = rng.integers(2 * n, size=rng.binomial(2 * n, _CROSSOVER_SHARE))
        founders[moved] = rng.integers(256, size=len(moved), dtype=np.uint8)
        count = min(_WINDOW, p - start)
        first, last = rng.choice(points, (2, count, 1)) + rng.integers(-2, 3, (2, count, 1))
        length = np.clip((last - first) % 256, 8, 248).astype(np.uint8)
        # Unsigned bytes wrap round at 256, so this tests whether a founder lies on the arc.
        carries = (founders - first.astype(np.uint8) < length).view(np.uint8)
        yield carries[:, :n] + carries[:, n:]


def _bed_bytes(calls: NDArray[np.uint8]) -> bytes:
    """Pack calls as rows of a PLINK .bed file, with four individuals in each byte."""
    codes = np.zeros((len(calls), -(-calls.shape[1] // 4) * 4), np.uint8)
    codes[:, : calls.shape[1]] = (3 - calls) ^ (calls >> 1)  # 0, 1, 2, missing → 11, 10, 00, 01.
    # The product gathers the two low bits of four bytes into the top byte of their word.
    return ((codes.view("<u4") * np.uint32(0x01041040)) >> 24).astype(np.uint8).tobytes()


def write_genotypes(prefix: str, plan: Simulation, rng: Generator) -> tuple[Vector, Causal]:
    """Write PREFIX.bed and .bim. Return the linear predictor and the causal variants.

    Every causal variant explains the same variance, and together they explain ``heritability``.
    """
    chosen = np.sort(rng.choice(plan.p, min(plan.causal, plan.p), replace=False))
    predictor = np.zeros(plan.n)
    causal = []
    done = 0  # The number of variants written so far.
    chromosomes = min(_CHROMOSOMES, -(-plan.p // 1000))
    with open(prefix + ".bed", "wb") as bed, open(prefix + ".bim", "w") as bim:
        bed.write(b"\x6c\x1b\x01")
        for chromosome in range(1, chromosomes + 1):
            first = done
            for calls in _windows(plan.n, plan.p * chromosome // chromosomes - done, rng):
                for j in chosen[slice(*chosen.searchsorted([done, done + len(calls)]))].tolist():
                    column = calls[j - done].astype(float)
                    effect = rng.choice([-1, 1]) / (column.std() or math.inf)
                    predictor += effect * (column - column.mean())
                    causal.append((j, f"snp{j}", effect))
                # A call may be hit twice. With this many hits, each is missing at the rate asked
                # for.
                hits = rng.poisson(-calls.size * math.log1p(-plan.missing))
                calls.flat[rng.integers(calls.size, size=hits)] = _MISSING
                bed.write(_bed_bytes(calls))
                bim.writelines(
                    f"{chromosome}\tsnp{j}\t0\t{(j - first + 1) * _SPACING}\tA\tG\n"
                    for j in range(done, done + len(calls))
                )
                done += len(calls)
    signal = _NOISE_VARIANCE[plan.family] * plan.heritability / (1 - plan.heritability)
    scale = math.sqrt(signal) / (predictor.std() or math.inf)
    return predictor * scale, [(j, name, effect * scale) for j, name, effect in causal]
