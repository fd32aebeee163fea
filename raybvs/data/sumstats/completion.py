"""Complete the z-scores of variants that only part of a meta-analysis measured.

If variant j was measured in a share f of the study, z/√f is its full z plus noise of variance
N_jj = (1 − f)/f. Its full z is estimated from the variants S in strongest LD with it, itself among
them, as z* = A(z/√f), where A_jS = R_jS (R_SS + N_SS + εI)⁻¹ and A's other rows are the identity's.
Then z* has the covariance G = A(R + N)A′, which takes the place of R in the panel's score.
"""

from dataclasses import replace

import numpy as np

from raybvs.data.matrices.storage import Storage
from raybvs.data.matrices.table import CorrelationTable
from raybvs.data.sumstats.design import SummaryDesign
from raybvs.data.sumstats.scales import usual_size
from raybvs.system.machine import memory
from raybvs.system.native.structs import Floats

# A variant is partly measured below this share. Missing calls alone cost a few percent, which the
# shrinkage of the LD already allows for.
WHOLE = 0.95
# G is a dense matrix, which for this many variants takes about 1 GB while it is made.
MOST_VARIANTS = 6000
# A z is completed from this many variants. More would fit the panel's own noise.
_PREDICTORS = 40
_RIDGE = 0.01  # This is ε, without which variants in perfect LD would have no inverse.
_LEAST_INFORMATION = 1e-9  # A variant in LD with nothing that was measured has none.


def shares_of(design: SummaryDesign) -> Floats:
    """The share of the study that measured each variant, as a multiple of the usual n."""
    return design.sizes / usual_size(design.sizes[design.sizes > 0])


def completed(design: SummaryDesign, has_errors: bool) -> SummaryDesign:
    """The design with z* and G, whose diagonal becomes each variant's ``information``.

    If its units are from the file's errors (``has_errors``), those are too large by 1/√f.
    """
    from scipy.sparse import lil_array

    p, shares = len(design.z), shares_of(design)
    partial = np.flatnonzero(shares < WHOLE)
    is_measured = shares > 0
    shares = np.where(is_measured & (shares < WHOLE), shares, 1.0)
    memory.check(memory.needed(32 * p**2, p, 0), f"The correlations of {p:,} variants")
    noisy = design.correlations(np.arange(p))  # It becomes R + N.
    np.fill_diagonal(noisy, 1 / shares)

    weights = lil_array((p, p))
    weights.setdiag(is_measured * 1.0)
    for j in partial.tolist():
        r = np.where(np.arange(p) == j, 1.0, noisy[j])
        closeness = np.where(np.arange(p) == j, np.inf, np.abs(r))
        closeness[~is_measured] = -1.0
        chosen = np.sort(np.argsort(-closeness, kind="stable")[:_PREDICTORS])
        chosen = chosen[is_measured[chosen]]
        among = noisy[np.ix_(chosen, chosen)] + _RIDGE * np.eye(len(chosen))
        weights[j, chosen] = np.linalg.solve(among, r[chosen])
    weights = weights.tocsr()
    covariance = weights @ (weights @ noisy).T
    information = np.maximum(covariance.diagonal(), _LEAST_INFORMATION)
    covariance /= np.sqrt(np.outer(information, information))
    np.fill_diagonal(covariance, 1.0)
    table = np.ascontiguousarray((covariance + covariance.T) / 2)
    z = weights @ (design.z / np.sqrt(shares))
    return replace(
        design,
        z=np.where(is_measured, design.z, z / np.sqrt(information)),
        source=CorrelationTable(design.source.n, p, Storage([table])),
        loadings=np.zeros((p, 0)),
        units=design.units * np.sqrt(shares) if has_errors else design.units,
        completed_z=z,
        information=information,
    )
