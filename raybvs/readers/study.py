"""Opened data, and the sheets of traits and covariates that go with them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from raybvs.errors import InputError
from raybvs.machine import memory
from raybvs.native.structs import Floats, Ints
from raybvs.readers import filters
from raybvs.readers.covariates import align
from raybvs.readers.filters import Reasons
from raybvs.readers.formats import arrays, detect
from raybvs.readers.formats.opened import OpenedData
from raybvs.readers.pipes import Piped, is_pipe
from raybvs.readers.remarks import Remarks
from raybvs.readers.sheet import Column, Sheet, read_sheet
from raybvs.settings import Inputs
from raybvs.sources.builder import MatrixBuilder
from raybvs.sources.matrix import Matrix


@dataclass(frozen=True)
class Objects:
    """Data that a Python caller passed in memory, in place of files."""

    X: Any = None
    y: Any = None
    covariates: Any = None
    offset: Any = None
    prior_weights: Any = None
    kinship: Any = None

    def __bool__(self) -> bool:
        return any(value is not None for value in vars(self).values())


@dataclass
class Study:
    """Opened data, and the columns about individuals lined up with them."""

    inputs: Inputs
    objects: Objects
    opened: OpenedData
    remarks: Remarks = field(default_factory=Remarks)
    _rows: dict[str, Ints] = field(default_factory=dict)

    @classmethod
    def open(cls, inputs: Inputs, objects: Objects) -> "Study":
        pipes = {path: Piped(path) for path in inputs.paths if is_pipe(path)}
        inputs = inputs.with_paths(lambda path: pipes.get(path, path))
        in_memory = objects.X is not None
        opened = arrays.open_object(objects.X, inputs) if in_memory else detect.open_files(inputs)
        individuals = opened.individuals
        memory.check_shape(individuals.count, len(opened.variables), individuals.source)
        individuals.check_unique()
        return cls(inputs, objects, opened, Remarks(list(opened.notes)))

    def sheet(self, value: Any, name: str, path: str | None) -> Sheet | None:
        if value is not None:
            return arrays.sheet_from(value, name)
        return read_sheet(path, self.inputs, self.opened.individuals) if path else None

    def rows(self, sheet: Sheet) -> Ints:
        """Each genotyped individual's row in a sheet, or −1."""
        theirs = sheet.individuals
        if theirs.source not in self._rows:
            rows = self._rows[theirs.source] = self.opened.individuals.rows_in(theirs)
            self.remarks.note(*sheet.notes)
            if strangers := theirs.count - int((rows >= 0).sum()):
                self.remarks.note(f"{strangers:,} rows of {theirs.source} match no individual.")
        return self._rows[theirs.source]

    def find(self, name: str, sheets: list[Sheet | None]) -> tuple[Column, Ints]:
        """A column from the first of the sheets that has it."""
        errors = []
        for sheet in filter(None, sheets):
            try:
                column = sheet.column(name)
            except InputError as error:
                errors.append(error)
            else:
                return column, self.rows(sheet)
        raise errors[0] if errors else InputError(f"There is no file to take {name!r} from.")

    def offset(self, sheets: list[Sheet | None]) -> Floats:
        given = self.sheet(self.objects.offset, "offset", None)
        if given is None and self.inputs.offset is None:
            return np.zeros(self.opened.individuals.count)
        column, rows = self.find(self.inputs.offset or "1", [given, *sheets])
        return align(column.values(self.inputs.minus_nine), rows)

    def chosen_individuals(self) -> Reasons:
        individuals, inputs = self.opened.individuals, self.inputs
        reasons = Reasons(individuals.count)
        if inputs.keep:
            listed = filters.listed_individuals(inputs.keep, inputs, individuals)
            reasons.drop("not in --keep", ~listed)
        if inputs.remove:
            listed = filters.listed_individuals(inputs.remove, inputs, individuals)
            reasons.drop("in --remove", listed)
        return reasons

    def read(self, used: Ints, reasons: Reasons, covariates: int) -> Matrix:
        """The variables that ``reasons`` keeps, and that pass the filters on their values."""
        builder = MatrixBuilder(used, int(reasons.kept.sum()), self.opened.dense_kind, covariates)
        for batch in self.opened.read(reasons.kept):
            builder.add(batch)
        return builder.finish(lambda matrix: filters.filter_by_values(matrix, self.inputs, reasons))
