"""Headings and fields that say where something lies on a genome."""

import re
from decimal import Decimal

# Each role that a column can have, with a pattern for its headings as `_plain` spells them.
_OWNER = r"(?:chr|chrom|chromosome|gene|tx|transcript|region|locus|block|window|bp|pos|position)?"
_UNIT = r"(?:pos|position)?(?:bp|kb|mb)?(?:hg\d\d|grch\d\d|b\d\d)?"
_ROLES = {
    "chrom": r"x?(?:gene)?(?:chr|chrom|chromosome|seqname|seqid|contig|scaffold|lg)s?"
    r"(?:scaffold)?(?:name|id|no|number)?",
    "start": rf"{_OWNER}(?:start|begin|from|left){_UNIT}|(?:s|bp|pos)1",
    "end": rf"{_OWNER}(?:end|stop|to|right){_UNIT}|(?:s|bp|pos)2",
    "pos": r"pos|position|bp|tss",
    "name": r"id|pid|name|label|loc|symbol|(?:ensembl|hgnc|external)?"
    r"(?:gene|pheno|phenotype|trait|probe|feature|locus|region|block)(?:id|name|symbol)?",
    "other": r"gid|grp|group|groupid|info|length|width|strand|score",
}
_BASES = {"kb": 1_000, "mb": 1_000_000}
_CHROMOSOME = re.compile(r"(chr(om(osome)?)?[_.]?)?(0?[1-9][0-9]?[A-DLR]?|[XYZW]|XY|MT?)", re.I)
# Thousands are parted by commas, blanks or apostrophes, or by dots if there are several.
_GROUPED = re.compile(r"-?\d{1,3}((?:[, \u00a0\u202f\u2009'\u2019]\d{3})+|(?:\.\d{3}){2,})")
_NUMBER = re.compile(r"[-+]?[0-9]{1,18}([.,][0-9]+)?([eE]\+?[0-9]{1,2})?")
# This may be a whole number with decimals, or a thousand times as much.
_DOUBTFUL = re.compile(r"-?[1-9]\d{0,2}\.000")
_FURTHEST = 10**18  # A larger position would not fit in 64 bits once a window is added.


def _plain(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.lower())


def role(heading: str) -> str | None:
    """What a heading says its column is: chrom, start, end, pos, name or other. Or else None."""
    name = _plain(heading)
    return next((role for role, names in _ROLES.items() if re.fullmatch(names, name)), None)


def bases_per_unit(heading: str) -> int:
    """How many bases one unit of a column of positions is, which is 1,000 under "start_kb"."""
    return next((bases for unit, bases in _BASES.items() if unit in _plain(heading)), 1)


def is_chromosome(text: str) -> bool:
    """Whether a field is one of the usual names of a chromosome, such as 2, chrX or 3B."""
    return bool(_CHROMOSOME.fullmatch(text))


def position(text: str, unit: int = 1) -> int | None:
    """A whole number of bases, such as 3000000, 3e+06 or 3,000,000. Any other text gives None."""
    text = text.replace("\u2212", "-")
    if _GROUPED.fullmatch(text):
        text = re.sub(r"[^-\d]", "", text)
    if not _NUMBER.fullmatch(text) or (unit == 1 and _DOUBTFUL.fullmatch(text)):
        return None
    bases = Decimal(text.replace(",", ".")) * unit
    return int(bases) if abs(bases) < _FURTHEST and bases == int(bases) else None
