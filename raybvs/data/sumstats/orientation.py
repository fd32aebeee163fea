"""Check, by the signs of z among variants in strong LD, that z and LD count the same alleles.

A *reading* gives each variant a sign: 1 if its z is for the allele that the LD counts, and −1 if
it is for the other. Under a wrong reading, many pairs in strong LD are *discordant*: their
z-scores are large, and of the opposite signs to those that their correlation demands.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raybvs.data.remarks import Remarks, counted
from raybvs.data.sumstats import labels
from raybvs.data.sumstats.design import SummaryDesign
from raybvs.data.sumstats.panel import GenotypePanel, Panel
from raybvs.data.sumstats.rows import SummaryRows
from raybvs.data.sumstats.statistics import Statistics
from raybvs.data.variants.matching import Matches
from raybvs.errors import InputError
from raybvs.system.native.arrays import largest
from raybvs.system.native.structs import Floats, Floats2D, Ints, Mask

# The signs are judged among this many of the strongest variants. Weaker ones tell little, and each
# costs a correlation with all the others.
_JUDGED = 150
# A pair can overturn a reading only from this correlation on. Below it, two causal variants with
# opposite effects look the same, and about one locus in 250 has such a pair.
_STRONG_LD = 0.9
# Signs that are in doubt anyway, as are those of a PLINK matrix with no log, are settled by
# partners from this correlation on.
_FAIR_LD = 0.6
# The two z-scores of a discordant pair are this many standard deviations apart.
_APART = 5.0
# Another reading is believed if it leaves at most this share of the discordant pairs. A single
# pair is never enough, as one wrong row would explain it.
_LEFT_OVER = 0.2


class _Pairs:
    """The pairs of strong variants whose z-scores can tell whether their signs agree."""

    def __init__(self, design: SummaryDesign, z: Floats, strong_ld: float) -> None:
        self.chosen = np.sort(largest(np.abs(z), _JUDGED))
        r, z = design.correlations(self.chosen), z[self.chosen]
        size = np.abs(z)
        # If the signs were opposed, this is how far apart the two would be. The 0.1 allows for the
        # panel's error. Each must also be large enough for its own sign to be sure.
        apart = np.add.outer(size, size) / np.sqrt(2 * np.abs(1 - np.abs(r)) + 0.1)
        is_sure = np.minimum.outer(size, size) > np.maximum.outer(size, size) * np.abs(r) / 3
        telling = (np.abs(r) >= _FAIR_LD) & (apart > _APART) & is_sure
        np.fill_diagonal(telling, False)
        self.agreement: Floats2D = np.sign(r * np.outer(z, z)) * telling
        self.is_strong = np.abs(r) >= strong_ld

    def discordant(self, signs: Ints) -> int:
        own = signs[self.chosen]
        return int((self.agreement * np.outer(own, own) < 0)[self.is_strong].sum()) // 2

    def settled(self, signs: Ints, doubtful: Mask) -> Ints:
        """The signs, with each ``doubtful`` one turned if most of its partners are against it."""
        signs = signs.copy()
        movable = doubtful[self.chosen]
        while True:
            own = signs[self.chosen]
            support = own * (self.agreement @ own) * movable
            if support.min() >= 0:
                return signs
            signs[self.chosen[support.argmin()]] *= -1


def is_effect(variants: pa.Table, allele: pa.Array) -> Floats:
    """1 where an allele is the effect allele, −1 where it is not, and NaN where it is unknown."""
    same = pc.equal(variants["effect_allele"], pc.ascii_upper(allele)).cast(pa.float64())
    return 2 * np.asarray(same) - 1


def _is_near_half(frequency: Floats, panel_size: float) -> Mask:
    """Mark the frequencies whose minor allele may be the other one in a panel of this size.

    That is within three standard errors, and a little for populations or rounding. A size of 0
    means that the LD is the study's own.
    """
    error = 3 * np.sqrt(0.25 / (2 * panel_size)) + 0.03 if panel_size else 0.01
    return np.abs(frequency - 0.5) < error


def _readings_of_ld(
    rows: SummaryRows, variants: pa.Table, frequency: Floats, listed: Ints
) -> dict[str, Floats]:
    """The readings of a matrix of LD, by the allele that it may count. NaN means not known.

    ``listed`` is the reading by the alleles in the matrix's own list of variants.
    """
    return {
        "the alleles listed beside it": listed.astype(float),
        "the reference alleles": is_effect(variants, rows.text("ref")),
        "the minor alleles": np.sign(0.5 - frequency),
        "the alleles in the IDs": is_effect(variants, labels.alleles_in(rows.text("id"))[1]),
        "the effect alleles": np.ones(rows.count),
    }


def _readings_of_effects(
    rows: SummaryRows, variants: pa.Table, theirs: pa.Table, in_panel: Floats, listed: Ints
) -> dict[str, Floats]:
    """The readings of effects beside genotypes, by the allele that they may really be for.

    ``theirs`` has each row's variant in the panel.
    """
    return {
        "the last alleles in the IDs": is_effect(theirs, labels.alleles_in(rows.text("id"))[2]),
        "the panel's minor alleles": np.sign(0.5 - in_panel) * listed,
        "the panel's own alleles, REF or ALT throughout": np.ones(rows.count),
        "REF or ALT throughout": listed * is_effect(variants, rows.text("ref")),
    }


def _best_reading(
    design: SummaryDesign,
    signs: Ints,
    doubtful: Mask,
    others: dict[str, Floats],
    strong_ld: float = _STRONG_LD,
) -> tuple[str | None, Ints]:
    """The name of another reading if one fits far better than ``signs``, and the signs to use.

    ``design`` was made with ``signs``, and they have an entry for each row of the statistics. The
    ``doubtful`` ones are settled one by one, by their neighbours.
    """
    kept = design.kept
    pairs = _Pairs(design, design.z * signs[kept], strong_ld)

    def completed(reading: Floats) -> Ints:
        known = np.abs(reading[kept]) == 1
        return pairs.settled(np.where(known, reading[kept], signs[kept]), doubtful[kept] | ~known)

    name, best = None, pairs.settled(signs[kept], doubtful[kept])
    if (count := pairs.discordant(best)) > 1:
        usable = {n: completed(r) for n, r in others.items() if np.isnan(r[kept]).mean() < 0.5}
        other = min(usable, key=lambda name: pairs.discordant(usable[name]))
        if pairs.discordant(usable[other]) <= _LEFT_OVER * count:
            name, best = other, usable[other]
    found = signs.copy()
    found[kept] = best
    return name, found


def _report_of_ld(name: str | None, turned: int, source: str, remarks: Remarks) -> None:
    """Say how the signs of a matrix of LD were settled."""
    if name:
        remarks.warn(
            f"The signs of z in strong LD show that {source} counts {name}, so it is read that "
            f"way, which turns {counted(turned, 'variant')} round."
        )
    elif turned:
        remarks.note(
            f"For {counted(turned, 'variant')} with a frequency near one half, the neighbours' "
            f"z-scores show that {source} counts the other allele."
        )


def _report_of_effects(name: str, rows: SummaryRows, has_alleles: bool, remarks: Remarks) -> None:
    """Stop if effects are not for the alleles that their file names. If it names none, warn."""
    finding = f"The signs of z in strong LD show that the effects in {rows.source} are for {name}"
    if has_alleles:
        raise InputError(
            f"{finding}, and not for {rows.heading('effect_allele')}. Name the right column with "
            "--columns effect_allele=NAME, or give --keep-flagged to take the file as it is."
        )
    remarks.warn(
        f"{finding}, or else for the opposite ones. They are read that way. The PIPs are the same "
        "in both cases, but the effects' signs are not."
    )


def settle(
    design: SummaryDesign,
    rows: SummaryRows,
    stats: Statistics,
    panel: Panel,
    found: Matches,
    listed: Ints,
    in_panel: Floats,
    remarks: Remarks,
) -> Ints:
    """Each row's sign, once the z-scores have been heard.

    The design was made with the signs of ``found``. ``listed`` are those by the panel's variants.
    """
    current, variants = found.signs, stats.variants
    doubtful = np.zeros(len(current), bool)
    if isinstance(panel, GenotypePanel):
        theirs = panel.variants.take(pa.array(found.rows, mask=found.rows < 0))
        others = _readings_of_effects(rows, variants, theirs, in_panel, current)
        name, best = _best_reading(design, current, doubtful, others)
        has_alleles = variants["effect_allele"].null_count < len(variants)
        if not name or (has_alleles and panel.study.inputs.keep_flagged):
            return current
        are_both_named = has_alleles and not panel.variants["effect_allele"].null_count
        _report_of_effects(name, rows, are_both_named, remarks)
        return best
    near_half = _is_near_half(stats.frequency, design.panel_size)
    doubtful = near_half & (panel.counted in ("minor", "major"))
    others = _readings_of_ld(rows, variants, np.where(near_half, np.nan, stats.frequency), listed)
    strong_ld = _FAIR_LD if panel.matrix.lacks_log else _STRONG_LD
    name, best = _best_reading(design, current, doubtful, others, strong_ld)
    _report_of_ld(name, int((best != current).sum()), panel.source, remarks)
    return best
