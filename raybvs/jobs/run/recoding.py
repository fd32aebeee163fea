"""Compare how new genotypes are coded with how the training data were.

A marker is *mirrored* if the new data count its other allele. Its frequency then lies as far from
one half as before, but on the other side. In another population the distance changes too, and that
tells the two apart. Frequencies are compared as angles, arcsin(2f − 1), on which scale chance moves
rare and common alleles alike.
"""

from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from raybvs.data.remarks import counted
from raybvs.errors import InputError
from raybvs.system.native.structs import Floats, Floats2D, Mask

# Fewer individuals may share a rare haplotype by chance, so their frequencies alone change nothing.
_FEWEST_INDIVIDUALS = 10
# So many calls with no −1 among them are unlikely under −1/0/1, unless the means say otherwise.
_FEWEST_CALLS = 100
# Evidence is clear at this many standard deviations, which chance passes once in 16,000 times.
_CLEAR = 4.0
# Angles that agree this closely come from the same individuals. It allows for rounded dosages.
_IDENTICAL = 1e-3
# A smaller share of mirrored markers may be the work of selection, or of errors in typing.
_MIXED_SHARE = 0.05
# Markers that hold a smaller share of the squared effects hardly move a prediction.
_NEGLIGIBLE = 0.01
# New frequencies follow the old with a slope near 1, or −1 if all are mirrored. This slope leaves
# room for drift, but not for more than an eighth of the markers being coded the other way.
_STEEP = 0.75
# Below this slope the frequencies give no support to the coding. Distant populations stay above it.
_FLAT = 0.3
# Another shift or scale is believed if it divides the squared error of the means by this much.
_BETTER_FIT = 4.0

_ADVICE = (
    "Give data that are coded as the run's were, or that name their alleles if the run's did. "
    "Otherwise --coding same takes the values as they are, and --coding mirrored mirrors them all."
)


@dataclass(frozen=True)
class Evidence:
    """What is known of the markers that both data sets have. Arrays have an entry for each."""

    source: str
    names: pa.ChunkedArray
    trained: Floats  # The training means.
    seen: Floats  # The means of the new data, as they are written.
    called: Floats  # The number of new individuals with a call.
    weight: Floats  # The squared effects.
    unnamed: Mask  # The markers whose alleles are not named on both sides.
    training_size: int
    training_zero: float  # The value that meant no copies in training, which is 0 or −1.
    ploidy: int
    low: float  # The least and the greatest of the new values.
    high: float
    are_counts: bool  # Whether the new format can hold nothing but counts of alleles.
    expects_names: bool  # Whether just one side names alleles, which makes a mismatch likely.


@dataclass
class Recoding:
    """How to bring new values to the training coding: add ``shift``, then mirror some markers."""

    mirrored: Mask
    ends: float  # The sum of the least and the greatest value, from which a mirrored one is taken.
    shift: float = 0.0
    notes: list[str] = field(default_factory=list)

    def apply(self, values: Floats2D, markers: slice) -> Floats2D:
        shifted = values + self.shift if self.shift else values
        if not (mirrored := self.mirrored[markers, None]).any():
            return shifted
        return np.where(mirrored, self.ends - shifted, shifted)


def _misfit(evidence: Evidence, copies: Floats) -> float:
    """The squared error of some new mean counts, whichever allele each of them counts."""
    trained = evidence.trained - evidence.training_zero
    errors = np.minimum(np.abs(copies - trained), np.abs(evidence.ploidy - copies - trained))
    return float(np.nansum(errors**2))


def _new_zero(evidence: Evidence) -> float:
    """The value that means no copies in the new data. A −1 or a 2 among them shows which it is."""
    if evidence.are_counts or (evidence.low >= 0 and evidence.high == 2):
        return 0.0
    if evidence.ploidy == 2 and evidence.low == -1 and evidence.high <= 1:
        return -1.0
    if evidence.training_zero and evidence.low >= 0 and evidence.called.sum() >= _FEWEST_CALLS:
        gaps = evidence.seen - evidence.trained
        if _BETTER_FIT * np.nansum((gaps - 1) ** 2) < np.nansum(gaps**2):
            return 0.0
    return evidence.training_zero


def _refuse_other_scale(evidence: Evidence, copies: Floats) -> None:
    """Refuse data that write a homozygote as 1 where the run had 2, or the other way round."""
    if np.count_nonzero(evidence.called >= _FEWEST_INDIVIDUALS) < _FEWEST_INDIVIDUALS:
        return
    trained = evidence.trained - evidence.training_zero
    if evidence.high - evidence.low <= evidence.ploidy / 2:
        factor, word = 2.0, "half"
    elif np.nanmax(trained) <= 1 < np.nanmax(copies):
        factor, word = 0.5, "twice"
    else:
        return
    if _BETTER_FIT * _misfit(evidence, factor * copies) < _misfit(evidence, copies):
        raise InputError(
            f"The allele counts in {evidence.source} are about {word} those of the run's data, as "
            f"when one is coded 0/1 and the other 0/2. {_ADVICE}"
        )


def _noise(evidence: Evidence, old: Floats, new: Floats, called: Floats) -> Floats:
    """How far each angle may move by sampling and by drift, whichever allele is counted."""
    from scipy.special import chdtri

    squares = float(((np.abs(new) - np.abs(old)) ** 2).sum())
    # A few markers may agree by luck, so this is the upper 95% limit of the spread.
    spread = np.sqrt(squares / chdtri(len(old), 0.95))
    if spread < _IDENTICAL and len(np.unique(np.abs(old))) > 2:
        return np.full(len(old), _IDENTICAL)
    # The variance from sampling is that of inbred lines, which is the largest.
    return np.maximum(spread, np.sqrt(1 / called + 1 / evidence.training_size))


def _mirrored(evidence: Evidence, judged: Mask, old: Floats, new: Floats, notes: list[str]) -> Mask:
    """Decide which of the ``judged`` markers are mirrored, from their angles, or refuse."""
    source, called, weight = evidence.source, evidence.called[judged], evidence.weight[judged]
    none, every = np.zeros(len(old), bool), np.ones(len(old), bool)
    enough = called.max() >= _FEWEST_INDIVIDUALS
    noise = _noise(evidence, old, new, called)
    clear = enough & (np.minimum(np.abs(old), np.abs(new)) > _CLEAR / 2 * noise)
    opposite = old * new < 0
    turned = clear & opposite
    products = np.sin(old) * np.sin(new)
    slope = products.sum() / max((np.sin(old) ** 2).sum(), 1e-12)
    z = products.sum() / max(np.sqrt((products**2).sum()), 1e-12)

    fewest = 1 if noise.max() <= _IDENTICAL else 2
    is_turned, is_kept = (
        count >= max(fewest, _MIXED_SHARE * clear.sum())
        for count in (turned.sum(), (clear & ~opposite).sum())
    )
    is_settled = weight[~clear].sum() <= _NEGLIGIBLE * evidence.weight.sum()
    if enough and not is_kept and slope < -_STEEP and (is_turned or z < -_CLEAR):
        notes.append(f"By its frequencies, {source} counts the other allele, so it is mirrored.")
        return every
    strongest = np.flatnonzero(judged)[np.argmax(np.where(turned, weight, -1))]
    example = evidence.names[strongest].as_py()
    if is_turned and is_settled:
        notes.append(
            f"By its frequencies, {source} counts the other allele of "
            f"{counted(opposite.sum(), 'marker')}, such as {example!r}. Those are mirrored."
        )
        return opposite
    if is_turned or (enough and z < -_CLEAR):
        raise InputError(
            f"{source} seems to count the other allele of some markers: {opposite.sum():,} of "
            f"{len(old):,} have frequencies on the other side of one half than in the run. The "
            f"frequencies cannot settle which are mirrored, and no alleles say. {_ADVICE}"
        )
    if weight[turned].sum() > _NEGLIGIBLE * evidence.weight.sum():
        notes.append(
            f"The frequency of {example!r} in {source} mirrors that in the run. It is taken as "
            "given, so check that the same allele is counted."
        )
    is_supported = is_kept or (z > _CLEAR and slope > _FLAT)
    error = abs(slope / z) if z else np.inf
    is_contradicted = slope < _FLAT and slope + _CLEAR * error < 1
    if is_contradicted or (evidence.expects_names and not is_supported):
        notes.append(
            f"The frequencies in {source} do not confirm that it counts the same alleles as the "
            "run's data, and no alleles say. Its values are taken as they are (see --coding)."
        )
    return none


def settle(evidence: Evidence, all_mirrored: bool = False) -> Recoding:
    """Find the shift and the mirrored markers, unless the user says that it is ``all_mirrored``."""
    if evidence.low < -1 or (evidence.low < 0 and evidence.high > evidence.ploidy - 1):
        raise InputError(
            f"The values in {evidence.source} run from {evidence.low:.3g} to {evidence.high:.3g}, "
            f"so they are no counts of alleles. They may have been centred or scaled. {_ADVICE}"
        )
    zero = _new_zero(evidence)
    copies, trained = evidence.seen - zero, evidence.trained - evidence.training_zero
    # Markers that are scored as absent or present have their mirror at one half, and not at 1.
    is_binary = not evidence.are_counts and evidence.high - zero == 1 and not (trained > 1).any()
    span = 1 if is_binary else evidence.ploidy
    ends = span + 2 * evidence.training_zero
    found = Recoding(evidence.unnamed & all_mirrored, ends, evidence.training_zero - zero)
    if found.shift:
        ours, theirs = ("0/1/2", "−1/0/1")[:: int(found.shift)]
        found.notes.append(
            f"{evidence.source} is coded {theirs} and the run's data were coded {ours}, so its "
            f"values are shifted by {found.shift:+g}."
        )
    judged = evidence.unnamed & (evidence.called > 0) & ~np.isnan(trained)
    if all_mirrored or not judged.any():
        return found
    _refuse_other_scale(evidence, copies)
    old, new = (np.arcsin(np.clip(2 * m[judged] / span - 1, -1, 1)) for m in (trained, copies))
    found.mirrored[judged] = _mirrored(evidence, judged, old, new, found.notes)
    return found
