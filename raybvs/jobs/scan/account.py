"""What a scan says of itself: its account beforehand, and afterwards what its analyses reported."""

import pyarrow as pa
import pyarrow.compute as pc

from raybvs.data.account import listed_terms
from raybvs.data.reasons import Counts
from raybvs.data.remarks import counted
from raybvs.jobs.scan.plan import ScanPlan
from raybvs.jobs.scan.rows import SEPARATOR

_MOST_KINDS = 10  # Of notes, of warnings and of failures: each list should fit on a screen.
_PARTICULARS = r"'[^']*'|[-\d,.]*\d|(DIR .* --out)"  # Names and numbers, by which one kind varies.


def account_of(plan: ScanPlan) -> list[str]:
    """What holds for all the analyses. Each may lose more individuals or variables of its own."""
    traits = {spec.trait for spec in plan.specifications}
    variables = Counts.of(plan.reasons, "variables")
    variables.used = int(plan.needed.sum())
    if unneeded := int(plan.reasons.kept.sum()) - variables.used:
        variables.dropped["in no region"] = unneeded
    return [
        f"Analyses: {len(plan.specifications):,}, of {counted(len(traits), 'trait')}",
        *plan.account,
        f"Individuals{plan.role}: {plan.adjustment.individuals.describe()}",
        f"Variables{plan.role}: {variables.describe()}",
        f"Covariates: {listed_terms(plan.adjustment.terms)}",
        *plan.study.remarks.notes,
    ]


def by_kind(analyses: pa.Table, column: str, said: list[str]) -> list[str]:
    """A line for each kind of text in a column, commonest first, but for what has been ``said``."""
    lists = pc.split_pattern(analyses[column].combine_chunks(), SEPARATOR)
    names = analyses["analysis"].take(pc.list_parent_indices(lists))
    texts = pa.table({"analysis": names, "text": lists.flatten()})
    texts = texts.filter(pc.invert(pc.is_in(texts["text"], pa.array(said, pa.string()))))
    texts = texts.append_column("kind", pc.replace_substring_regex(texts["text"], _PARTICULARS, ""))
    wanted = [("analysis", "count"), ("analysis", "first"), ("text", "first")]
    kinds = texts.group_by("kind", use_threads=False).aggregate(wanted)
    lines = []
    for kind in kinds.sort_by([("analysis_count", "descending")])[:_MOST_KINDS].to_pylist():
        several = f"{kind['analysis_count']:,} analyses, such as " * (kind["analysis_count"] > 1)
        lines.append(f"In {several}{kind['analysis_first']}: {kind['text_first']}")
    if (more := len(kinds) - _MOST_KINDS) > 0:
        lines.append(f"The column {column} of analyses.tsv has {counted(more, 'more kind')}.")
    return lines
