"""Turn columns into independent numeric covariates, in a way that prediction can repeat."""

from dataclasses import dataclass

import msgspec
import numpy as np

from raybvs.data.design import EXPLAINED
from raybvs.data.remarks import Remarks
from raybvs.data.tables import numbers, sentinels
from raybvs.data.tables.column import Column, align
from raybvs.errors import InputError
from raybvs.settings import Inputs
from raybvs.system.native.structs import Floats, Floats2D, Ints


class Term(msgspec.Struct, frozen=True):
    """A column of the covariate matrix: a numeric covariate, or the indicator of one level."""

    column: str
    level: str | None
    mean: float
    known_levels: tuple[str, ...] = ()  # Every level among the analysed individuals.

    @property
    def name(self) -> str:
        return self.column if self.level is None else f"{self.column}={self.level}"


@dataclass(frozen=True)
class Covariate:
    """A covariate's value for each genotyped individual, with NaN where it is missing.

    The values of a categorical covariate are indices into ``levels``.
    """

    name: str
    source: str
    values: Floats
    levels: list[str] | None

    def check(self, used: Ints, inputs: Inputs, remarks: Remarks) -> None:
        """Look for outliers and undeclared missing codes among the ``used`` individuals."""
        values = self.values[used]
        title = f"The covariate {self.name!r} in {self.source}"
        if self.levels is not None:
            sentinels.check_labels([self.levels[int(k)] for k in np.unique(values)], title, remarks)
            return
        sentinels.check_values(values, self.name, title, remarks, inputs)
        if self.name.lower() == "sex" and np.unique(values).tolist() == [0, 1, 2]:
            advice = f"If 0 is unknown, give --missing-codes {self.name}=0."
            remarks.warn(f"{title} is 0, 1 or 2. {advice}")


def _level_order(label: str) -> tuple[str, str]:
    """The sort key of a numeric label, which sorts as the text of its shortest spelling.

    The order decides the baseline level, so stored runs depend on it.
    """
    number = numbers.as_number(label)
    return label if number is None else f"{number:.15g}", label


def read_covariate(column: Column, rows: Ints, categorical: bool) -> Covariate:
    """Align a column with the genotypes. It is categorical if declared so, or if it holds words."""
    if not categorical and not column.is_text:
        return Covariate(column.name, column.source, align(column.values(), rows), None)
    labels = column.labels()
    present = {label for label in labels if label is not None}
    levels = sorted(present, key=None if column.is_text else _level_order)
    if not categorical and len(levels) > max(len(labels) // 2, 10):
        column.values()  # So many words are not categories: report the first of them.
    code = {level: float(index) for index, level in enumerate(levels)}
    codes = np.array([np.nan if label is None else code[label] for label in labels])
    return Covariate(column.name, column.source, align(codes, rows), levels)


def independent_terms(
    covariates: list[Covariate], used: Ints, remarks: Remarks
) -> tuple[list[Term], Floats2D]:
    """Expand categories, and drop each column that the intercept and earlier columns explain.

    Returns the terms that are kept, and their values with a row for each.
    """
    candidates: list[tuple[Term, Floats]] = []
    for covariate in covariates:
        values = covariate.values[used]
        if covariate.levels is None:
            candidates.append((Term(covariate.name, None, float(values.mean())), values))
            continue
        codes = np.unique(values)
        present = tuple(covariate.levels[int(code)] for code in codes)
        # The first level is the baseline. A lone level stays, to be reported as constant.
        first = 1 if len(codes) > 1 else 0
        for code, level in zip(codes[first:], present[first:], strict=True):
            indicator = (values == code).astype(float)
            term = Term(covariate.name, level, float(indicator.mean()), present)
            candidates.append((term, indicator))
    if len(candidates) + 2 > len(used):
        raise InputError(
            f"{len(used):,} individuals are too few for an intercept and "
            f"{len(candidates):,} covariate columns."
        )
    kept: list[tuple[Term, Floats]] = []
    basis = np.empty((len(candidates), len(used)))
    for term, values in candidates:
        # This is Gram-Schmidt, in two passes for accuracy. Subtracting the first value makes a
        # constant column exactly zero.
        rest = centred = (values - values[0]) - (values - values[0]).mean()
        for _ in range(2):
            rest = rest - (basis[: len(kept)] @ rest) @ basis[: len(kept)]
        if rest @ rest > EXPLAINED * (centred @ centred):
            basis[len(kept)] = rest / np.linalg.norm(rest)
            kept.append((term, values))
        else:
            cause = "the other covariates explain it" if centred.any() else "it is constant"
            remarks.note(f"The covariate {term.name!r} is dropped: {cause}.")
    matrix = np.array([values for _, values in kept]).reshape(len(kept), len(used))
    return [term for term, _ in kept], matrix
