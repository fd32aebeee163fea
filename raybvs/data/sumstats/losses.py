"""Name the significant variants that were left out, since no credible set can hold them."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raybvs.data.reasons import Reasons
from raybvs.data.remarks import Remarks, counted
from raybvs.system.native.structs import Floats, Mask

# This |z| is genome-wide significant: its p-value is 5e-8.
SIGNIFICANT_Z = 5.45
# A variant that was left out rivals those analysed if its |z| is at least this share of theirs.
# Below it, the variant would hardly have had a place in their set.
RIVAL = 0.9
# It is compared with this many variants on either side, which is about one block of LD.
_NEIGHBOURS = 25
_MOST_NAMED = 5


def significant_losses(strength: Floats, reasons: Reasons) -> Mask:
    """Mark the significant rows that were left out, but for copies of a row that was kept."""
    lost = ~reasons.kept & (strength > SIGNIFICANT_Z)
    is_duplicate = np.equal(reasons.names, "duplicate")[reasons.codes]
    return lost & ~(is_duplicate & np.isin(strength, strength[reasons.kept]))


def _strongest_nearby(variants: pa.Table, strength: Floats, kept: Mask) -> Floats:
    """For each row, the largest |z| among the kept variants around it."""
    from scipy.ndimage import maximum_filter1d

    by_site = [("chrom", "ascending"), ("pos", "ascending")]
    order = np.asarray(pc.sort_indices(variants, by_site))
    nearby = np.empty(len(order))
    nearby[order] = maximum_filter1d(np.where(kept, strength, 0.0)[order], 2 * _NEIGHBOURS + 1)
    return nearby


def warn_of_losses(
    variants: pa.Table, strength: Floats, reasons: Reasons, remarks: Remarks
) -> None:
    """Warn of significant variants that were left out, and name those that stand out most."""
    lost = np.flatnonzero(significant_losses(strength, reasons))
    if not lost.size:
        return
    standing = strength[lost] / (_strongest_nearby(variants, strength, reasons.kept)[lost] + 1e-9)
    named = []
    for row in lost[np.argsort(-standing, kind="stable")[:_MOST_NAMED]]:
        size = f"|z| = {strength[row]:.1f}: " if np.isfinite(strength[row]) else ""
        name, reason = variants["variable"][row].as_py(), reasons.names[reasons.codes[row]]
        named.append(f"{name!r} ({size}{reason})")
    advice = "If one of them is causal, a credible set there is false."
    if standing.max() >= RIVAL:
        advice = (
            "The first is about as strong as any analysed near it, or stronger. If it is the "
            "causal variant, a credible set there is false."
        )
    remarks.warn(
        f"{counted(len(lost), 'significant variant')} had to be left out: {', '.join(named)}"
        f"{' and more' if len(lost) > _MOST_NAMED else ''}. {advice}"
    )
