"""Flag the variants that do not fit the panel, and warn of what that means for the results."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from raybvs.data.reasons import Counts, Reasons
from raybvs.data.remarks import Remarks
from raybvs.data.sumstats import completion, mismatch
from raybvs.data.sumstats.design import SummaryDesign
from raybvs.system.native.structs import Floats, Mask

CONTRADICTS = "z contradicts its neighbours"
OTHER_N = "n is out of line"
OTHER_FREQUENCY = "frequency differs from the panel's"
# The LD explains z-scores only if they come from much the same people. So a variant is flagged if
# its n is outside these multiples of the usual n. Tighter limits would lose more variants.
_LEAST_N = 0.7
_MOST_N = 1.5
# A frequency is flagged only if it differs from the panel's by more than this, which leaves room
# for ordinary differences between populations.
_FREQUENCY_GAP = 0.2
# The difference must also exceed so many standard errors, so that a small panel flags few by
# chance.
_FREQUENCY_SDS = 5.0
# A partly measured z is flagged if it has the wrong sign, and is this far from its prediction.
_FLIPPED_GAP = 6.0
# The neighbours are asked about a z that its test changed by more than this. They predict no
# better than to about 1.
_LARGE_CHANGE = 2.0
# The LD fits badly if the contradictions number this share of the variants that carry a signal,
# which are those with an expected |z| above 3.
_MANY_FLAGS = 0.1
# There must also be so many contradictions, so that one or two stray errors do not condemn a panel.
_FEW_FLAGS = 3
# The LD also fits badly if the panel's effective size is smaller than its real size by this factor,
# which is three halvings.
_WORST_SHRINKING = 8.0


class Settled(NamedTuple):
    """What a run first decided about its statistics, which it must keep when it is resumed."""

    statuses: list[str]
    z: Floats
    n: int
    completes: bool
    effective_size: float


class Diagnosis(NamedTuple):
    """The outcome of checking the statistics against their LD."""

    design: SummaryDesign  # The variants that remain, with the panel at its effective size.
    expected: Floats  # Each row's z as its neighbours predict it, or NaN if it was not checked.
    fits_badly: bool


def _out_of_line(design: SummaryDesign, ours: Floats, theirs: Floats, completes: bool) -> Reasons:
    """Flag variants whose n is unusual, or whose frequency is far from the panel's.

    ``ours`` and ``theirs`` are the study's and the panel's frequencies of the same allele. Nothing
    is flagged if the LD is the study's own, and no low n is if the analysis ``completes`` those.
    """
    flags = Reasons(len(design.z))
    if size := design.panel_size:
        shares = completion.shares_of(design)
        flags.drop(OTHER_N, ((shares < _LEAST_N) & (not completes)) | (shares > _MOST_N))
        sd = np.sqrt(np.abs(ours * (1 - ours)) / (2 * size))
        allowed = np.maximum(_FREQUENCY_GAP, _FREQUENCY_SDS * sd)
        flags.drop(OTHER_FREQUENCY, np.abs(ours - theirs) > allowed)
    return flags


def _fits_badly(flags: Reasons, expected: Floats, size: float, effective: float) -> bool:
    """Whether many z-scores contradict the LD, or the panel's effective size fell far."""
    contradicting = flags.counts().get(CONTRADICTS, 0)
    many = contradicting >= max(_FEW_FLAGS, _MANY_FLAGS * (np.abs(expected) > 3).sum())
    return bool(many or size >= _WORST_SHRINKING * effective)


def overruled_tests(design: SummaryDesign, estimate: Floats, threads: int) -> Mask:
    """Mark the z-scores that were taken from a test, where the LD sides with the estimate instead.

    ``estimate`` has what each of the design's z-scores was before, for the same allele.
    """
    changed = np.abs(estimate - design.z) > _LARGE_CHANGE
    if not changed.any() or changed.mean() > _MANY_FLAGS:
        return np.zeros(len(changed), bool)
    size = design.panel_size or design.n
    expected = mismatch.check_variants(design, ~changed, size, threads).expected
    # With no neighbours in LD the expectation is 0, which says nothing for a weaker estimate.
    is_stronger = np.abs(estimate) > np.abs(design.z)
    return changed & is_stronger & (2 * np.abs(estimate - expected) < np.abs(design.z - expected))


def diagnose(
    design: SummaryDesign,
    frequencies: tuple[Floats, Floats],
    reasons: Reasons,
    keep_flagged: bool,
    completes: bool,
    settled: Settled | None,
    remarks: Remarks,
    threads: int,
) -> Diagnosis:
    """Flag the variants that do not fit the LD, and find the panel's effective size.

    ``frequencies`` are the study's and the panel's, for each row of the statistics. Flagged rows
    are dropped from ``reasons``, unless ``keep_flagged`` is set.
    """
    ours, theirs = (values[design.kept] for values in frequencies)
    flags = _out_of_line(design, ours, theirs, completes)
    expected = np.full(len(reasons.codes), np.nan)
    size = design.panel_size or design.n
    settled = settled if settled and len(settled.statuses) == len(expected) else None
    effective = settled.effective_size if settled else 0.0
    shares = completion.shares_of(design)
    is_partial = (shares < completion.WHOLE) & completes
    sound = flags.kept & ~is_partial
    effective = effective or mismatch.effective_size(design, sound, size)
    found, contradicts, _ = mismatch.check_variants(design, sound, effective, threads)
    # A partly measured z is too noisy to predict others, but it can still show that it is flipped.
    gap = np.abs(design.z - found * np.sqrt(shares))
    contradicts |= (
        is_partial & (design.z * found < 0) & (gap > _FLIPPED_GAP) & (gap < 4 * np.abs(found))
    )
    flags.drop(CONTRADICTS, contradicts)
    expected[design.kept] = found * np.sign(design.units)
    if keep_flagged and flags.counts():
        remarks.warn(f"These variants are flagged, and kept: {flags.describe()}.")
    for code, flag in enumerate([] if keep_flagged else flags.names[1:], 1):
        flagged = np.isin(np.arange(len(expected)), design.kept[flags.codes == code])
        reasons.drop(flag, np.equal(settled.statuses, flag) if settled else flagged)
    Counts.of(reasons, "variants")
    design = design.take(np.flatnonzero(reasons.kept[design.kept]))
    if fits_badly := _fits_badly(flags, found, size, effective):
        of_panel = "that the panel is of the study's ancestry"
        remarks.warn(
            "The LD fits the z-scores badly, so only the strongest signal can be trusted. Check "
            f"the alleles, and {of_panel if design.panel_size else 'whether --in-sample is true'}."
        )
    design = replace(design, panel_size=design.panel_size and effective)
    return Diagnosis(design, expected, fits_badly)
