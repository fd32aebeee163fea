"""Line summary statistics up with the variants that have LD, and say what became of each."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raybvs.data.formats.opened import variable_table
from raybvs.data.reasons import Reasons
from raybvs.data.remarks import Remarks
from raybvs.data.sumstats import labels, orientation
from raybvs.data.sumstats.headers import QTL_FORMATS
from raybvs.data.sumstats.panel import Panel
from raybvs.data.sumstats.rows import SummaryRows
from raybvs.data.sumstats.statistics import Statistics
from raybvs.data.variants import matching
from raybvs.data.variants.matching import Matches
from raybvs.errors import InputError
from raybvs.system.native.structs import Ints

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
# A file holds several traits if more than this share of its variants come again with other
# statistics, and more than so many. Fewer are stray duplicates, of which the first is used.
_MANY_REPEATS, _FEW_REPEATS = 0.1, 2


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


def _as_matrix_counts(
    found: Matches, rows: SummaryRows, stats: Statistics, panel: Panel, reasons: Reasons
) -> Ints:
    """The signs for a matrix that counts minor, major or reference alleles, as PLINK's may.

    Minor and major give the same matrix, as turning every variant round changes no correlation.
    """
    if panel.counted == "reference":
        signs = orientation.is_effect(stats.variants, rows.text("ref"))
        lacking, cure = "column REF", "Name its .pvar with --ld-variants"
    else:
        signs = np.where(stats.frequency == 0.5, -1.0, np.sign(0.5 - stats.frequency))
        lacking = "frequencies"
        cure = "Compute it with --keep-allele-order (ref-based in PLINK 2)"
    if np.isnan(signs).all():
        raise InputError(
            f"The signs in {panel.source} are those of the {panel.counted} alleles, as its log "
            f"shows, and the summary statistics have no {lacking} to tell which those are. "
            f"{cure}, or give the genotypes."
        )
    reasons.drop("no frequency to sign its LD", np.isnan(signs))
    found.palindromes[:] = False
    return np.nan_to_num(signs).astype(np.int64) * (found.rows >= 0)


def _with_labels_read(theirs: pa.Table, ours: pa.Table) -> pa.Table:
    """A panel's variants, with the IDs, sites and alleles that are in labels such as rs1_A_G.

    Labels are taken apart only if the statistics do not use them as they are.
    """
    names = theirs["variable"].combine_chunks()
    has_annotations = any(theirs[c].null_count < len(theirs) for c in ("pos", "effect_allele"))
    if has_annotations or pc.any(pc.is_in(ours["variable"], names)).as_py():
        return theirs
    stem, first, second = labels.alleles_in(names)
    chrom, pos = labels.sites_in(names)
    return variable_table(stem, chrom=chrom, pos=pos, effect_allele=first, other_allele=second)


def _unmatch_other_indels(found: Matches, ours: pa.Table, theirs: pa.Table) -> None:
    """Unmatch an insertion from a deletion with the same two alleles, where their IDs tell.

    That takes IDs that end in both alleles, in an order on which the files otherwise agree.
    """
    matched = np.flatnonzero(found.rows >= 0)
    (_, first, second), (_, their_first, their_second) = (
        labels.alleles_in(table["variable"].take(at).combine_chunks())
        for table, at in ((ours, matched), (theirs, found.rows[matched]))
    )
    swapped = pc.and_(pc.equal(first, their_second), pc.equal(second, their_first))
    is_indel = pc.not_equal(pc.utf8_length(first), pc.utf8_length(second))
    swapped, is_indel = (np.asarray(each.fill_null(False)) for each in (swapped, is_indel))
    if not (swapped & ~is_indel).any():
        other = np.isin(np.arange(len(ours)), matched[swapped & is_indel])
        found.drop(other, matching.ABSENT)


def _refuse_several_traits(rows: SummaryRows, stats: Statistics, found: Matches) -> None:
    """Refuse statistics of several genes or traits, which one analysis would mix."""
    repeated = found.faults == matching.REPEATED
    conflicting = repeated & ~np.isin(stats.strength, stats.strength[found.rows >= 0])
    traits = pc.unique(rows.text("trait")).drop_null().to_pylist()
    is_repeated = conflicting.sum() > max(_FEW_REPEATS, _MANY_REPEATS * (found.rows >= 0).sum())
    if len(traits) > 1 and (is_repeated or rows.header.format in QTL_FORMATS):
        raise InputError(
            f"{rows.source} holds {len(traits):,} genes or traits here, such as {traits[0]!r} and "
            f"{traits[1]!r}. Choose one with --trait."
        )
    if is_repeated:
        raise InputError(
            f"{rows.source} lists {conflicting.sum():,} variants again with other statistics, as a "
            "file of several genes, traits or tests does. Name the column that tells them apart "
            "with --columns trait=NAME, and choose one with --trait."
        )


def line_up(
    rows: SummaryRows, stats: Statistics, panel: Panel, reasons: Reasons, remarks: Remarks
) -> tuple[Matches, Ints]:
    """Match the rows that ``reasons`` keeps to the panel, and drop those that have no match.

    If either side does not name its variants, they are matched in order. Also returns the signs by
    the panel's list of variants alone, whatever allele a matrix may count.
    """
    count, source = len(stats.z), rows.source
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
        theirs = _with_labels_read(panel.variants, ours)
        found = matching.match_variants(ours, theirs)
        _unmatch_other_indels(found, ours, theirs)
        _check_build(found, ours, panel, source, remarks)
        found = found.spread(reasons.kept)
        _refuse_several_traits(rows, stats, found)
        for table, name in ((stats.variants, source), (theirs, panel.source)):
            if table["effect_allele"].null_count == len(table) and not panel.counted:
                remarks.note(
                    f"{name} names no alleles, so both files are taken to count the same one."
                )
    for fault, reason in FAULTS.items():
        reasons.drop(reason, found.faults == fault)
    listed = found.signs.copy()
    if panel.counted:
        found.signs = _as_matrix_counts(found, rows, stats, panel, reasons)
    return found, listed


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
