"""The results of a scan, as Python sees them."""

from typing import Any

import msgspec
import pyarrow as pa

from raybvs.errors import InputError
from raybvs.jobs.scan import parts, tables
from raybvs.jobs.scan.record import read_record
from raybvs.jobs.scan.report import verdict
from raybvs.system.store.folder import Folder
from raybvs.system.store.tables import read_parquet


class Scan:
    """A scan's tables. Only ``analyses`` can be had before it has finished."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._record = read_record(folder)
        self._analyses = parts.saved_analyses(folder, self._record).drop_columns("plots")

    def _check_finished(self) -> None:
        if self._record.state != "finished":
            raise InputError(f"The scan in {self._folder.location} has not finished.")

    def _table(self, key: str, schema: pa.Schema) -> pa.Table:
        self._check_finished()
        return parts.conformed(read_parquet(self._folder, key), schema)

    @property
    def analyses(self) -> pa.Table:
        """The table in analyses.tsv."""
        return self._analyses

    @property
    def pips(self) -> pa.Table:
        """The table in pips.parquet."""
        return self._table(tables.PIPS, pa.schema([]))

    @property
    def credible_sets(self) -> pa.Table:
        """The table in credible_sets.tsv."""
        return self._table(tables.SETS, tables.NAMED_SETS)

    @property
    def signals(self) -> pa.Table:
        """The table in signals.tsv."""
        self._check_finished()
        return tables.read_signals(self._folder)

    @property
    def info(self) -> dict[str, Any]:
        """The contents of scan.json."""
        return msgspec.to_builtins(self._record)

    def __repr__(self) -> str:
        return f"raybvs.Scan: {verdict(self._record, self._analyses)}"
