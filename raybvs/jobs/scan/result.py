"""The results of a scan, as Python sees them."""

from typing import Any

import msgspec
import pyarrow as pa

from raybvs.errors import InputError
from raybvs.jobs.scan import folder as stored
from raybvs.jobs.scan.report import verdict
from raybvs.system.store import tables
from raybvs.system.store.folder import Folder


class Scan:
    """A scan's tables. Only ``analyses`` can be had before it has finished."""

    def __init__(self, folder: Folder) -> None:
        self._folder, self._record = folder, stored.read_record(folder)
        self._analyses = stored.saved_analyses(folder, self._record).drop_columns("plots")

    def _table(self, key: str, schema: pa.Schema) -> pa.Table:
        if self._record.state != "finished":
            raise InputError(f"The scan in {self._folder.location} has not finished.")
        return stored.conformed(tables.read_parquet(self._folder, key), schema)

    @property
    def analyses(self) -> pa.Table:
        """The table in analyses.tsv."""
        return self._analyses

    @property
    def pips(self) -> pa.Table:
        """The table in pips.parquet."""
        return self._table(stored.PIPS, pa.schema([]))

    @property
    def credible_sets(self) -> pa.Table:
        """The table in credible_sets.tsv."""
        return self._table(stored.SETS, stored.NAMED_SETS)

    @property
    def info(self) -> dict[str, Any]:
        """The contents of scan.json."""
        return msgspec.to_builtins(self._record)

    def __repr__(self) -> str:
        return f"raybvs.Scan: {verdict(self._record, self._analyses)}"
