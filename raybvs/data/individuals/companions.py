"""The phenotype and covariate files, whose IDs help a table of genotypes to find its own."""

import functools
from dataclasses import dataclass, field

from raybvs.data.individuals import molecular
from raybvs.data.individuals.ids import possible_individuals
from raybvs.data.individuals.sheet import without_oxford_types
from raybvs.data.tables import headings
from raybvs.data.tables.columnar import is_parquet, parquet_grid
from raybvs.data.tables.grid import Grid, text_grid
from raybvs.data.tables.individuals import Individuals
from raybvs.data.tables.names import columns_meant
from raybvs.data.tables.text import TextTable
from raybvs.data.tables.unread import refuse_unread
from raybvs.settings import Inputs


@dataclass
class Companions:
    """The phenotype and covariate files of a study. Each is read once, when it is first needed."""

    inputs: Inputs
    in_memory: list[Individuals] = field(default_factory=list)  # The indices of pandas objects.
    split_alleles: bool = False  # Whether each ALT of a multi-allelic site is wanted as a variant.
    _grids: dict[str, Grid] = field(default_factory=dict)

    def grid(self, path: str) -> Grid:
        """A file's cells, as it has them."""
        if path not in self._grids:
            refuse_unread(path)
            if is_parquet(path):
                grid = parquet_grid(path)
            else:
                grid = text_grid(TextTable(path, self.inputs, plink_style=True))
            self._grids[path] = grid
        return self._grids[path]

    @functools.cached_property
    def _tables(self) -> list[Grid]:
        """The cells of every phenotype and covariate file, with molecular traits transposed."""
        paths = dict.fromkeys(self.inputs.listed("pheno") + self.inputs.listed("covar"))
        grids = [without_oxford_types(self.grid(path))[0] for path in paths]
        return [molecular.by_individual(g) if molecular.is_molecular(g) else g for g in grids]

    @functools.cached_property
    def in_rows(self) -> list[Individuals]:
        """Every plausible reading of the files' IDs, if they have a row per individual."""
        found = [way for grid in self._tables for way in possible_individuals(grid, self.inputs)]
        return [way for way in self.in_memory if way.iid] + found

    @functools.cached_property
    def in_columns(self) -> list[Individuals]:
        """The IDs along the top of each file that may have a column per individual."""
        tops = [(grid.source, grid.top()[1:]) for grid in self._tables if grid.width > grid.count]
        return [Individuals(name, len(top), top) for name, top in tops if headings.is_distinct(top)]

    def share_headings(self, top: list[str], are_markers: bool) -> bool:
        """Whether some file has the individuals of a table of variables along its top too.

        Most headings of both must agree, unless those of the table say that it lists markers.
        """
        names = set(top[1:])
        for grid in self._tables:
            theirs = set(grid.top()[1:])
            needed = (min if are_markers else max)(len(names), len(theirs)) / 2
            if len(names & theirs) >= max(needed, 3):
                return True
        return False

    def have(self, wanted: str) -> bool:
        """Whether some file has the wanted column or range, in its header or its first column."""
        return any(
            columns_meant(wanted, names, grid.source)
            for grid in self._tables
            for names in (grid.header or [""] * grid.width, grid.head(0)[: grid.width])
        )
