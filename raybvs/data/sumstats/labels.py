"""What the name of a variant says about it, as in 1:12345:A:G, chr1_12345_A_G_b38 or rs1_A_G."""

import pyarrow as pa
import pyarrow.compute as pc

_SITE = r"^(?:chr)?(?P<chrom>[0-9]+|[XY])[:_](?P<pos>[0-9]{1,12})(?:[:_].*)?$"
_ALLELES = r"^(?P<stem>.+?)[:_](?P<first>[ACGT]+)(?:[:_/](?P<second>[ACGT]+))?(?:_b3[78])?$"


def sites_in(names: pa.Array) -> tuple[pa.Array, pa.Array]:
    """The chromosome and the position in each name, or nulls where it has none."""
    if pc.all(pc.starts_with(names, "rs")).as_py():  # This spares most files the slow pattern.
        return pa.nulls(len(names), pa.string()), pa.nulls(len(names), pa.int64())
    site = pc.extract_regex(names, _SITE)
    return pc.struct_field(site, "chrom"), pc.struct_field(site, "pos").cast(pa.int64())


def alleles_in(names: pa.Array) -> tuple[pa.Array, pa.Array, pa.Array]:
    """Each name without its alleles, and then its first and second alleles, or nulls."""
    parts = pc.extract_regex(names, _ALLELES)
    stem, first, second = (pc.struct_field(parts, part) for part in ("stem", "first", "second"))
    return pc.coalesce(stem, names), first, pc.if_else(pc.equal(second, ""), None, second)
