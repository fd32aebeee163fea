"""Line summary statistics up with the variants that have LD, and say what became of each."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raybvs.data.reasons import Reasons
from raybvs.data.remarks import Remarks
from raybvs.data.sumstats.panel import Panel
from raybvs.data.sumstats.statistics import Statistics
from raybvs.data.variants import matching
from raybvs.data.variants.matching import Matches
from raybvs.errors import InputError

FAULTS = {
    matching.ABSENT: "not in the panel",
    matching.OTHER_ALLELES: "other alleles in the panel",
    matching.REPEATED: "duplicate",
    matching.AMBIGUOUS: "fits several variants of the panel",
}
# Another genome build is suspected if less than this share of the variants match where the files
# overlap. A higher share would also warn of files that merely typed different variants.
_FEW_MATCH = 0.2
# Both files need so many variants in the overlap, since among fewer a low share may be chance.
_ENOUGH_TO_TELL = 20


def _has_names(variants: pa.Table) -> bool:
    return not pc.all(pc.equal(variants["variable"], ".")).as_py()


def _example(variants: pa.Table) -> str:
    """Describe a table's first variant, for an error message."""
    first = variants.slice(0, 1).to_pylist()[0]
    place = f" at {first['chrom']}:{first['pos']}" if first["pos"] else ""
    return repr(first["variable"]) + place


def _check_build(
    found: Matches, ours: pa.Table, panel: Panel, source: str, remarks: Remarks
) -> None:
    """Refuse files with no match, and warn if they seem to be of different genome builds.

    The signs of that are shared IDs at different positions, or few matches where the files overlap.
    """
    matched = int((found.rows >= 0).sum())
    if not matched:
        raise InputError(
            f"No variant of {source} matches one of {panel.source} by ID or position, and by "
            f"alleles. The first has {_example(ours)}; the second has {_example(panel.variants)}. "
            "They may be of different regions or genome builds."
        )
    if found.other_build:
        remarks.warn(
            f"{found.moved:,} of {found.placed:,} variants with one ID have other positions in "
            f"{panel.source}, which suggests another genome build. Only IDs are matched."
        )
    elif not found.placed and not ours["pos"].null_count and not panel.variants["pos"].null_count:
        our_pos, their_pos = ours["pos"], panel.variants["pos"]
        overlap = min(_within(our_pos, their_pos), _within(their_pos, our_pos))
        if overlap >= _ENOUGH_TO_TELL and matched < _FEW_MATCH * overlap:
            remarks.warn(
                f"Only {matched:,} variants of {source} are in {panel.source}, though both have "
                f"{overlap:,} or more in that region. That suggests another genome build."
            )


def _within(positions: pa.ChunkedArray, others: pa.ChunkedArray) -> int:
    """Count the ``positions`` that lie within the range of the ``others``."""
    values = positions.to_numpy()
    return int(((values >= pc.min(others).as_py()) & (values <= pc.max(others).as_py())).sum())


def _sign_by_frequency(found: Matches, stats: Statistics, panel: Panel, reasons: Reasons) -> None:
    """Set the signs for a matrix that counts minor or major alleles, as PLINK's may.

    The statistics' frequencies say which allele that is. Minor and major give the same matrix,
    because turning every variant round changes no correlation.
    """
    if np.isnan(stats.frequency).all():
        raise InputError(
            f"The signs in {panel.source} are those of the {panel.counted} alleles, as its log "
            "shows, and the summary statistics have no frequencies to tell which those are. "
            "Compute it with --keep-allele-order (ref-based in PLINK 2), or give the genotypes."
        )
    reasons.drop("no frequency to sign its LD", np.isnan(stats.frequency))
    found.signs = np.where(stats.frequency < 0.5, 1, -1) * (found.rows >= 0)
    found.palindromes[:] = False


def line_up(
    stats: Statistics, panel: Panel, reasons: Reasons, source: str, remarks: Remarks
) -> Matches:
    """Match the rows that ``reasons`` keeps to the panel, and drop those that have no match.

    If either side does not name its variants, they are matched in order.
    """
    count = len(stats.z)
    if not panel.is_named or not _has_names(stats.variants):
        if count != len(panel.variants):
            raise InputError(
                f"{panel.source} is of the wrong size: it has {len(panel.variants):,} variants, "
                f"and {source} has {count:,}. With no names in both, they are matched in order."
            )
        found = matching.match_in_order(count)
        remarks.note(
            f"Variants: matched to {panel.source} in order, as both count the same allele."
        )
    else:
        ours = stats.variants.take(np.flatnonzero(reasons.kept))
        found = matching.match_variants(ours, panel.variants)
        _check_build(found, ours, panel, source, remarks)
        found = found.spread(reasons.kept)
        for table, name in ((stats.variants, source), (panel.variants, panel.source)):
            if table["effect_allele"].null_count == len(table) and not panel.counted:
                remarks.note(
                    f"{name} names no alleles, so both files are taken to count the same one."
                )
    for fault, reason in FAULTS.items():
        reasons.drop(reason, found.faults == fault)
    if panel.counted:
        _sign_by_frequency(found, stats, panel, reasons)
    return found


def named(stats: Statistics, panel: Panel, found: Matches) -> pa.Table:
    """The statistics' variants, with their missing annotations filled in from the panel."""
    ours = stats.variants
    theirs = panel.variants.take(pa.array(found.rows, mask=found.rows < 0))
    same = found.signs >= 0
    is_known = ~found.other_strand & (panel.counted is None)
    alleles = theirs["effect_allele"], theirs["other_allele"]
    from_panel = {
        "chrom": theirs["chrom"],
        "pos": theirs["pos"] if not found.other_build else pa.nulls(len(ours), pa.int64()),
        "effect_allele": pc.if_else(is_known, alleles[0], None),
        "other_allele": pc.if_else(is_known, pc.if_else(same, *alleles[::-1]), None),
    }
    names = (ours if _has_names(ours) else theirs)["variable"].fill_null(".")
    filled = {name: pc.coalesce(ours[name], column) for name, column in from_panel.items()}
    return pa.table({"variable": names} | filled)
