"""The kinship of the analysed individuals: given as a matrix, or left to their genotypes."""

import os
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from raybvs.data.formats import kinship as formats
from raybvs.data.formats import squares
from raybvs.data.matrices.matrix import Matrix
from raybvs.data.remarks import Remarks
from raybvs.data.study import Study
from raybvs.data.tables.individuals import Individuals
from raybvs.errors import InputError
from raybvs.system.native.structs import Floats2D, Ints

# An asymmetry up to this share of the largest entry is taken for rounding, and averaged away. A
# much smaller limit would refuse matrices that were written with few digits.
_ASYMMETRY = 1e-3


@dataclass(frozen=True)
class GenomicKinship:
    """The variables that K is computed from, of which the analysed ones are a selection."""

    origin: ClassVar[Literal["genotypes"]] = "genotypes"
    name: ClassVar[str] = "The kinship matrix"
    matrix: Matrix
    rows: Ints  # Each variable's row in the summary.


@dataclass(frozen=True)
class GivenKinship:
    """A kinship matrix that the user gave, cut down to the analysed individuals."""

    origin: ClassVar[Literal["given"]] = "given"
    name: str
    # The values are None if they were passed in memory to a command that has since ended.
    values: Floats2D | None


@dataclass(frozen=True)
class OpenedKinship:
    """A given matrix, which is checked for what it means whenever its values are read."""

    matrix: formats.Kinship
    remarks: Remarks

    @property
    def individuals(self) -> Individuals:
        return self.matrix.individuals

    def cut(self, rows: Ints) -> Floats2D:
        """Read the submatrix of the given rows and the same columns, in that order."""
        values = self.matrix.cut(rows)
        if len(rows) > 1:
            _check_meaning(values, self.individuals.source, self.remarks)
        return values


def open_kinship(study: Study) -> OpenedKinship | None:
    """The matrix that the user gave, if any."""
    if study.objects.kinship is not None:
        return OpenedKinship(squares.open_object(study.objects.kinship, "kinship"), study.remarks)
    if not (path := study.inputs.kinship):
        return None
    return OpenedKinship(formats.open_file(path, study.inputs, study.remarks), study.remarks)


def read_kinship(study: Study, used: Ints) -> GivenKinship | None:
    """Read and check the given kinship of the individuals ``used``, if there is one."""
    if (opened := open_kinship(study)) is None:
        return None
    ours = study.individuals
    labels = [ours.labels[index] for index in used]
    name = opened.individuals.source
    rows = study.join(opened.individuals)[used]
    if (lacking := np.flatnonzero(rows < 0)).size:
        raise InputError(
            f"{name} lacks {len(lacking):,} of the {len(used):,} analysed individuals, such as "
            f"{labels[lacking[0]]!r}. Leave them out with --keep or --remove."
        )
    values = opened.cut(rows)
    _check(values, name, labels)
    study.remarks.note(f"Kinship: from {name}.")
    return GivenKinship(name, (values + values.T) / 2)


def _check_meaning(values: Floats2D, name: str, remarks: Remarks) -> None:
    """Refuse a matrix of distances, and remark on one of kinship coefficients."""
    diagonal = values.diagonal()
    if diagonal.mean() < values.mean() and not np.allclose(values, values.mean()):
        raise InputError(
            f"{name} is not a kinship matrix: its diagonal is smaller than its other entries. "
            "If it holds distances, turn them into similarities, or use --background in its place."
        )
    if not (diagonal == 0.5).all():
        return
    # A pedigree's coefficients have the same diagonal, but they are never negative.
    if values.min() < 0 or ".king" in os.path.basename(name):
        remarks.warn(
            f"{name} has a diagonal of one half, as KING's coefficients do. They find close "
            "relatives, but are not a covariance, and leave out inbreeding and ancestry. Prefer "
            "plink2 --make-rel, or --background."
        )
    else:
        remarks.note(f"{name} has a diagonal of one half. Its scale does not change the results.")


def _check(values: Floats2D, name: str, labels: list[str]) -> None:
    """Refuse a matrix that has a missing entry or is not symmetric."""

    if not (finite := np.isfinite(values)).all():
        i, j = divmod(int(finite.argmin()), len(values))
        raise InputError(
            f"{name} has no value for the individuals {labels[i]!r} and {labels[j]!r}."
        )
    gaps = np.abs(values - values.T)
    if gaps.max() > _ASYMMETRY * np.abs(values).max():
        i, j = divmod(int(gaps.argmax()), len(values))
        raise InputError(
            f"{name} is not symmetric: it has {values[i, j]:g} for the individuals {labels[i]!r} "
            f"and {labels[j]!r}, and {values[j, i]:g} the other way round."
        )
