"""Turn a column into the trait that a family needs."""

import re
from typing import ClassVar, Literal, Protocol

import numpy as np

from raybvs.data.remarks import Remarks
from raybvs.data.tables import sentinels
from raybvs.data.tables.column import Column
from raybvs.errors import InputError
from raybvs.settings import Inputs
from raybvs.system.native.structs import Floats

# These words say which of a binary trait's two labels is the case, and which the control.
_CASE = re.compile(r"cases?|yes|y|true|t|affected|aff|pos(itive)?|diseased?|sick|patients?")
_CONTROL = re.compile(
    r"ctrl?s?|ctl|con|cn|hc|healthy|normal|well|no|n|false|neg(ative)?|unaff(ected)?|no[nt]?[ _-].*"
)


class Family(Protocol):
    """What the readers need to know of a likelihood."""

    name: ClassVar[str]
    trait_kind: ClassVar[Literal["continuous", "binary", "count"]]


def _likeness_to_case(word: str) -> int:
    """A sort key that puts words for controls first and words for cases last."""
    if "control" in word:
        return -2
    return 1 if _CASE.fullmatch(word) else -1 if _CONTROL.fullmatch(word) else 0


def read_trait(column: Column, family: type[Family], inputs: Inputs, remarks: Remarks) -> Floats:
    """The trait, NaN where it is missing. Binary traits become 0 and 1."""
    if column.is_text and family.trait_kind != "count":
        return _from_words(column, remarks)
    values = column.values()
    levels = np.unique(values[~np.isnan(values)])
    if family.trait_kind == "binary" and len(levels) == 2:
        sentinels.check_values(levels, column.name, column.title, remarks, inputs)
    if family.trait_kind == "count" and (unfit := levels[(levels < 0) | (levels % 1 != 0)]).size:
        fault = "negative" if unfit[0] < 0 else "fractional"
        raise InputError(
            f"--family {family.name} needs counts, but {column.title} has the "
            f"{fault} value {unfit[0]:g}."
        )
    if family.trait_kind == "continuous" and column.plink_style and levels.tolist() == [0, 1, 2]:
        is_pedigree = column.name == "PHENOTYPE" or re.search(r"\.(fam|psam|ped)\b", column.source)
        (remarks.warn if is_pedigree else remarks.note)(
            "The trait is 0, 1 or 2, which looks like PLINK's code for missing, control and case. "
            "It is analysed as a quantity; --family binomial reads it as that code."
        )
    if family.trait_kind != "binary" or not levels.size:
        return values
    if column.plink_style and levels.tolist() == [0, 1, 2]:
        remarks.note("The trait is read in PLINK's code: 2 is a case, 1 a control, 0 missing.")
        values, levels = np.where(values == 0, np.nan, values), levels[1:]
    if len(levels) > 2:
        raise _too_many_classes(column, [f"{level:g}" for level in levels])
    return np.where(np.isnan(values), np.nan, values == levels[-1])


def _too_many_classes(column: Column, levels: list[str]) -> InputError:
    shown = ", ".join(levels[:5]) + (", …" if len(levels) > 5 else "")
    return InputError(
        f"A binary trait has two classes, but {column.title} has {len(levels)}: {shown}. If one "
        "means missing, declare it with --missing-codes."
    )


def _from_words(column: Column, remarks: Remarks) -> Floats:
    """Code a trait of two labels as 0 and 1. If neither is a known word, the later one is 1."""
    labels = [label and label.casefold() for label in column.labels()]
    levels = sorted({label for label in labels if label}, key=lambda w: (_likeness_to_case(w), w))
    if len(levels) > 20:
        column.values()  # So many labels are not classes: report the first that is no number.
    if len(levels) > 2:
        raise _too_many_classes(column, list(map(repr, levels)))
    sentinels.check_labels(levels, f"The trait {column.title}", remarks)
    remarks.note(f"The trait is coded 1 for {levels[-1]!r} and 0 for {levels[0]!r}.")
    return np.array([np.nan if label is None else label == levels[-1] for label in labels], float)


def finish_trait(
    values: Floats, column: Column, family: type[Family], inputs: Inputs, remarks: Remarks
) -> Floats:
    """Check the trait of the analysed individuals, and transform it if asked."""
    levels, counts = np.unique(values, return_counts=True)
    if len(levels) == 1:
        raise InputError(f"The trait {column.title} is constant among the analysed individuals.")
    skewed = family.trait_kind == "count" or inputs.rank_normal
    title = f"The trait {column.title}"
    sentinels.check_values(values, column.name, title, remarks, inputs, skewed)
    if len(levels) == 2 and family.trait_kind != "count":
        remarks.note(f"The trait has {counts[1]:,} cases and {counts[0]:,} controls.")
        if family.trait_kind == "continuous":
            remarks.note("It takes only two values: consider --family binomial.")
    if not inputs.rank_normal:
        return values
    from scipy.special import ndtri

    return ndtri((mean_ranks(values) - 0.5) / len(values))


def mean_ranks(values: Floats) -> Floats:
    """Ranks counted from 1. Tied values share the mean of their ranks."""
    _, inverse, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - (counts - 1) / 2)[inverse]
