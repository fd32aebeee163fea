"""Opened data, and the sheets of traits and covariates that go with them."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from raybvs.data.formats import arrays, detect
from raybvs.data.formats.coding import Coding
from raybvs.data.formats.opened import OpenedData
from raybvs.data.individuals import joins
from raybvs.data.individuals.companions import Companions
from raybvs.data.individuals.ids import IN_ORDER
from raybvs.data.individuals.sheet import Sheet, sheet_of
from raybvs.data.matrices.builder import MatrixBuilder
from raybvs.data.matrices.matrix import Matrix
from raybvs.data.reasons import Reasons
from raybvs.data.remarks import Remarks
from raybvs.data.tables.column import Column, align
from raybvs.data.tables.individuals import Individuals
from raybvs.data.tables.names import no_such_column
from raybvs.data.tables.pipes import with_local_copies
from raybvs.data.variants import filters, lists, placing
from raybvs.errors import InputError
from raybvs.settings import Inputs
from raybvs.system.machine import memory
from raybvs.system.native.structs import Floats, Ints

Found = tuple[Column, Ints]  # A column, and each genotyped individual's row in it, or −1.


@dataclass(frozen=True)
class Objects:
    """Data that a Python caller passed in memory, in place of files."""

    X: Any = None
    y: Any = None
    covariates: Any = None
    offset: Any = None
    prior_weights: Any = None
    kinship: Any = None
    sumstats: Any = None

    def __bool__(self) -> bool:
        return any(value is not None for value in vars(self).values())


class Loaded(NamedTuple):
    """The matrix of the kept variables, with statistics of their values.

    ``frequency`` and ``missing_rate`` cover every variable of the input, and are NaN for those that
    were not read.
    """

    matrix: Matrix
    ploidy: int | None  # None if the variables are not genotypes.
    frequency: Floats
    missing_rate: Floats


@dataclass
class Study:
    """Opened genotypes, with the means to find traits and covariates and align them to those."""

    inputs: Inputs
    objects: Objects
    opened: OpenedData
    companions: Companions
    # The genotyped individuals. If they have no IDs, they take those of the first file that has
    # some.
    individuals: Individuals
    remarks: Remarks
    _sheets: dict[str, Sheet] = field(default_factory=dict)  # The files read so far, by path.
    _rows: dict[str, Ints] = field(default_factory=dict)  # The results of `join`, by source.

    @classmethod
    def open(cls, inputs: Inputs, objects: Objects, split_alleles: bool = False) -> "Study":
        """Open the genotypes, and check that their size is allowed and their IDs are unique."""
        inputs = with_local_copies(inputs)
        given = {"y": objects.y, "covariates": objects.covariates}
        indexed = [arrays.individuals_of(v, k) for k, v in given.items() if arrays.is_pandas(v)]
        companions = Companions(inputs, indexed, split_alleles)
        if objects.X is None:
            opened = detect.open_files(companions)
        else:
            opened = arrays.open_object(objects.X, companions)
        individuals = opened.individuals
        memory.check_shape(individuals.count, len(opened.variables), individuals.source)
        individuals.check_unique()
        if inputs.map:
            opened = replace(
                opened, variables=placing.with_map(opened.variables, inputs, opened.remarks)
            )
        return cls(inputs, objects, opened, companions, individuals, opened.remarks)

    def sheets(self, value: Any, name: str, flag: str | None = None) -> list[Sheet]:
        """The sheet of an object in memory, or else the sheets of the files that ``flag`` lists.

        Messages call the object ``name``.
        """
        if value is not None:
            return [arrays.sheet_from(value, name, self.individuals, self.inputs)]
        paths = self.inputs.listed(flag) if flag else ()
        for path in paths:
            if path not in self._sheets:
                others = [self.individuals] if self.individuals.iid else self._other_files(path)
                self._sheets[path] = sheet_of(self.companions.grid(path), others, self.inputs)
        return [self._sheets[path] for path in paths]

    def _other_files(self, path: str) -> list[Individuals]:
        """The individuals that the other phenotype and covariate files may name."""
        return [other for other in self.companions.in_rows if other.source != path]

    def check_id_columns(self) -> None:
        """Refuse an --id-column that no file has. Call this once every sheet has been read."""
        sheets = [*self._sheets.values(), *filter(None, [self.opened.sheet])]
        found = {IN_ORDER, *(name for sheet in sheets for name in sheet.id_names)}
        if absent := list(set(self.inputs.id_column) - found):
            raise InputError(
                f"No file has the --id-column {absent[0]!r}. A number counts only where that "
                "column has no heading."
            )

    def join(self, theirs: Individuals) -> Ints:
        """Each genotyped individual's row in another file, or −1."""
        if theirs.source not in self._rows:
            ours = self.individuals
            if IN_ORDER in self.inputs.id_column:
                ours = replace(ours, iid=None, fid=None, row_numbers=None)
            self._rows[theirs.source] = joins.join(ours, theirs, self.remarks)
            if self.individuals.iid is None and theirs.iid is not None:
                self.individuals = theirs
        return self._rows[theirs.source]

    def rows(self, sheet: Sheet) -> Ints:
        """Each genotyped individual's row in a sheet, or −1."""
        if sheet is self.opened.sheet:
            return np.arange(self.individuals.count)
        self.remarks.adopt(sheet.remarks)
        return self.join(sheet.individuals)

    def take(self, sheet: Sheet, columns: list[Column]) -> list[Found]:
        """Some columns of a sheet, with the user's missing codes applied and their rows matched."""
        return [(column.as_asked(self.inputs), self.rows(sheet)) for column in columns]

    def find(self, wanted: str, *groups: list[Sheet]) -> list[Found]:
        """The columns that a name, number or range means, from the first group that has them."""
        for sheets in groups:
            having = [(sheet, columns) for sheet in sheets if (columns := sheet.find(wanted))]
            if len(having) > 1:
                first, second = (sheet.individuals.source for sheet, _ in having[:2])
                raise InputError(f"Both {first} and {second} have a column {wanted!r}.")
            if having:
                return self.take(*having[0])
        if not (sheets := next(filter(None, groups), [])):
            raise InputError(f"There is no file to take {wanted!r} from.")
        source = " or ".join(sheet.individuals.source for sheet in sheets)
        raise no_such_column(wanted, [name for sheet in sheets for name in sheet.names], source)

    def find_one(self, wanted: str, *groups: list[Sheet]) -> Found:
        if len(found := self.find(wanted, *groups)) > 1:
            raise InputError(f"{wanted!r} names {len(found)} columns, where one is needed.")
        return found[0]

    @property
    def own(self) -> list[Sheet]:
        """The sheet that came with the genotypes, such as a .fam file's, as a list of 0 or 1."""
        return [self.opened.sheet] if self.opened.sheet else []

    def offset(self, *groups: list[Sheet]) -> Floats:
        """Each genotyped individual's offset, which is 0 if none was given."""
        given = self.sheets(self.objects.offset, "offset")
        if not given and self.inputs.offset is None:
            return np.zeros(self.individuals.count)
        column, rows = self.find_one(self.inputs.offset or "1", given, *groups)
        return align(column.values(), rows)

    def chosen_individuals(self) -> Reasons:
        """Apply --keep and --remove."""
        reasons = Reasons(self.individuals.count)
        context = (self.inputs, self.individuals, self.remarks)
        if self.inputs.keep:
            reasons.drop("not in --keep", ~lists.individuals_in("keep", *context))
        if self.inputs.remove:
            reasons.drop("in --remove", lists.individuals_in("remove", *context))
        return reasons

    def read(
        self,
        used: Ints,
        reasons: Reasons,
        covariates: int,
        compact: bool = True,
        may_spill: bool = False,
    ) -> Loaded:
        """Read the variables that ``reasons`` keeps, for the ``used`` individuals.

        Those that fail a filter on their values are left out, and recorded in ``reasons``.
        ``covariates`` is the number of covariate columns.
        """
        wanted = reasons.kept
        coding = Coding(self.opened, self.inputs)
        p = int(wanted.sum())
        builder = MatrixBuilder(used, p, self.opened.dense_kind, covariates, compact, may_spill)
        for batch in coding.read(wanted):
            builder.add(batch)
        ploidy, no_copies = coding.settle(self.remarks) or (None, 0.0)
        frequency, missing_rate = np.full((2, len(wanted)), np.nan)
        missing_rate[wanted] = builder.missing / builder.n
        shares = (builder.mean - no_copies) / (ploidy or np.nan)
        frequency[wanted] = np.where(builder.missing < builder.n, shares, np.nan)
        matrix = builder.finish(
            lambda matrix: filters.filter_by_values(matrix, frequency[wanted], self.inputs, reasons)
        )
        return Loaded(matrix, ploidy, frequency, missing_rate)
