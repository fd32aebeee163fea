"""Check the effect allele, and the column of frequencies, against the panel's frequencies."""

from dataclasses import replace

import numpy as np

from raybvs.data.reasons import Counts, Reasons
from raybvs.data.remarks import Remarks
from raybvs.data.sumstats.panel import Ld
from raybvs.data.sumstats.rows import SummaryRows
from raybvs.data.sumstats.statistics import Statistics
from raybvs.data.variants.matching import Matches
from raybvs.errors import InputError
from raybvs.system.native.structs import Floats

# A frequency tells which allele it is of only if it is this far from one half, in both files.
_CLEAR = 0.1
# Nothing is concluded from fewer variants than this. By chance, five agree once in 32 times, and
# they would also have to be at the wrong side of one half in a sound file.
_ENOUGH = 5
# A reading of the column holds if it fits this share of the variants that can tell. Another
# ancestry turns some frequencies round, but far fewer.
_NEARLY_ALL = 0.9
# Two frequencies of one allele are taken to agree within this, as they do within a continent.
_CLOSE = 0.15
# Ancestry is judged from this share of the variants, and only if they are at least so many.
_UNTRIMMED, _ENOUGH_FOR_ANCESTRY = 0.97, 30
# Neighbouring populations differ by less than this F_ST, and continents by ten times as much.
_OTHER_ANCESTRY = 0.003
# In a region of strong LD, which amounts to one or two variants, a panel of B can reach this over B
# by chance.
_CHANCE_DISTANCE = 1.5


def _mirrored(rows: SummaryRows, role: str, count: int, remarks: Remarks) -> None:
    """Stop at frequencies of the other allele, unless the user has named the effect allele."""
    effect, other, column = map(rows.heading, ("effect_allele", "other_allele", role))
    finding = (
        f"In {rows.source}, {column} is the panel's frequency of the other allele, and not of "
        f"{effect}, for {count:,} variants."
    )
    if "effect_allele" not in rows.header.declared:
        raise InputError(
            f"{finding} If the effects are for {other}, as in MungeSumstats' files, give --columns "
            f"effect_allele={other},other_allele={effect}. If they are for {effect}, give "
            f"--columns effect_allele={effect}."
        )
    remarks.warn(f"{finding} If the effects are for that allele too, every sign is wrong.")


def _checked(
    rows: SummaryRows, ours: Floats, panel: Floats, remarks: Remarks
) -> tuple[Floats, bool]:
    """The study's frequencies of the effect alleles, and whether they were of the minor alleles.

    ``panel`` has the panel's frequencies of the effect alleles, and NaN where it is not sure of
    the allele. A column whose heading names no allele is evidence here, but is not used otherwise.
    """
    role = next((r for r in ("other_frequency", "frequency") if r in rows.cells), "some_frequency")
    try:
        given = rows.numbers(role) if role == "some_frequency" else ours
    except InputError:
        return ours, False
    may_be_munged = rows.header.format == "LDSC or polyfun" and "se" in rows.cells
    if (
        may_be_munged
        and np.isnan(given + panel).all()
        and "effect_allele" not in rows.header.declared
    ):
        remarks.warn(
            f"Effects in {rows.source} are taken to be for A1, as LDSC's are, and no frequencies "
            "can confirm it. In MungeSumstats' files they are for A2. Say which with --columns "
            "effect_allele=A1, or effect_allele=A2,other_allele=A1."
        )
    telling = np.minimum(np.abs(given - 0.5), np.abs(panel - 0.5)) > _CLEAR
    opposite = telling & ((given > 0.5) != (panel > 0.5))
    mirrors = int((opposite & (np.abs(1 - given - panel) < _CLOSE)).sum())
    if mirrors < _ENOUGH or rows.text("effect_allele").null_count == rows.count:
        return ours, False
    if opposite.sum() >= _NEARLY_ALL * telling.sum():
        _mirrored(rows, role, int(opposite.sum()), remarks)
        return 1 - ours, False
    if role == "frequency" and not (given > 0.5).any() and mirrors >= _NEARLY_ALL * opposite.sum():
        remarks.note(
            f"{rows.heading(role)} never exceeds one half, though the panel's frequencies do, so "
            "it is read as the frequency of the minor allele."
        )
        return np.where(panel > 0.5, 1 - ours, np.where(panel >= 0, ours, np.nan)), True
    return ours, False


def of_panel(ld: Ld, found: Matches) -> Floats:
    """The panel's frequency of each row's effect allele."""
    counted = np.where(found.rows >= 0, ld.frequency[found.rows], np.nan)
    return np.where(found.signs < 0, 1 - counted, counted)


def settle(
    rows: SummaryRows, stats: Statistics, ld: Ld, found: Matches, reasons: Reasons, remarks: Remarks
) -> Statistics:
    """Check the frequencies against the panel's, and use them to settle the strands."""
    is_unsure = found.palindromes & found.other_strand.any()
    in_panel = of_panel(ld, found)
    frequency, were_minor = _checked(
        rows, stats.frequency, np.where(is_unsure, np.nan, in_panel), remarks
    )
    unknown_strand = found.settle_strands(None if were_minor else frequency, in_panel)
    reasons.drop("A/T or C/G, of unknown strand", unknown_strand)
    Counts.of(reasons, "variants")
    return replace(stats, frequency=frequency)


def warn_of_ancestry(ours: Floats, panel: Floats, panel_size: float, remarks: Remarks) -> None:
    """Warn if the study's frequencies are further from the panel's than its size explains.

    The measure is Hudson's F_ST, without the variants that differ most, which may be errors.
    """
    known = np.flatnonzero(~np.isnan(ours + panel))
    known = known[np.argsort(np.abs(ours - panel)[known])[: int(len(known) * _UNTRIMMED)]]
    a, b = ours[known], panel[known]
    if len(known) < _ENOUGH_FOR_ANCESTRY or np.ptp(a) == 0:
        return
    excess = (a - b) ** 2 - b * (1 - b) / (2 * panel_size - 1)
    distance = excess.sum() / (a * (1 - b) + b * (1 - a)).sum()
    if distance > _OTHER_ANCESTRY + _CHANCE_DISTANCE / panel_size:
        remarks.warn(
            f"The panel's allele frequencies are far from the study's (F_ST = {distance:.3f}), so "
            "it seems to be of another ancestry. Its LD will differ too, and credible sets may be "
            "false. Use a panel of the study's ancestry, or choose one with --keep."
        )
