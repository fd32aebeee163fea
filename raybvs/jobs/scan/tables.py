"""Put a scan's parts together into its final tables, and take those apart again."""

import io
import itertools
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from raybvs.analysis.findings.signals import SIGNAL_SCHEMA, signals_of_sets, signals_table
from raybvs.jobs.output.tsv import to_tsv
from raybvs.jobs.scan import parts
from raybvs.jobs.scan.record import ScanRecord
from raybvs.jobs.scan.rows import SET_ROWS, packed
from raybvs.system.store.folder import Folder
from raybvs.system.store.tables import read_parquet, write_parquet

PIPS = "pips.parquet"
SETS = "credible_sets.parquet"
SIGNALS = "signals.parquet"
NAMED_SIGNALS = SIGNAL_SCHEMA.insert(0, pa.field("analysis", pa.string()))
NAMED_SETS = SET_ROWS.insert(0, pa.field("analysis", pa.string()))

_GROUP_ROWS = 65_536  # A reader of pips.parquet can skip to the row group of one analysis.
_REOPENED_ROWS = 256  # About as many analyses as a part would have after five seconds of a scan.


class _Pieces(io.RawIOBase):
    """A file that hands over what was written to it, so that the whole is never held."""

    def __init__(self) -> None:
        self.pieces: list[bytes] = []

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        self.pieces.append(bytes(data))
        return len(self.pieces[-1])

    def take(self) -> bytes:
        taken, self.pieces = b"".join(self.pieces), []
        return taken


def _parquet_pieces(tables: Iterator[pa.Table], empty: pa.Table) -> Iterator[bytes]:
    """The bytes of one Parquet file of all the tables, a row group at a time."""
    sink, first = _Pieces(), next(tables, empty)
    with pq.ParquetWriter(sink, first.schema, write_statistics=["analysis"]) as writer:
        group, rows = [first], len(first)
        for table in tables:
            if rows >= _GROUP_ROWS:
                writer.write_table(pa.concat_tables(group).combine_chunks())
                yield sink.take()
                group, rows = [], 0
            group.append(table)
            rows += len(table)
        writer.write_table(pa.concat_tables(group).combine_chunks())
    yield sink.take()


def write_tables(folder: Folder, record: ScanRecord, names: list[str]) -> None:
    """The analyses come in the order of ``names``, whatever order they finished in."""
    analyses = parts.saved_analyses(folder, record)
    analyses = analyses.take(pc.index_in(pa.array(names), analyses["analysis"].combine_chunks()))
    no_sets = NAMED_SETS.empty_table()
    sets = pa.concat_tables([no_sets, *parts.in_order(folder, names, "members")]).combine_chunks()
    no_pips = no_sets.select(["analysis", "variable", "pip"])
    pips = parts.in_order(folder, names, "pips")
    folder.write(PIPS, _parquet_pieces(pips, no_pips), durable=True)
    write_parquet(folder, parts.ANALYSES, analyses)
    write_parquet(folder, SETS, sets)
    signals = pa.concat_tables(
        [NAMED_SIGNALS.empty_table(), *parts.in_order(folder, names, "signals")]
    )
    write_parquet(folder, SIGNALS, signals := signals.combine_chunks())
    folder.write("signals.tsv", to_tsv(signals), durable=True)
    folder.write("analyses.tsv", to_tsv(analyses.drop_columns("plots")), durable=True)
    folder.write("credible_sets.tsv", to_tsv(sets), durable=True)


def read_signals(folder: Folder) -> pa.Table:
    """A finished scan's signals. Those of a scan of format 2 are its credible sets."""
    if SIGNALS in folder.names():
        return read_parquet(folder, SIGNALS)
    sets, found = parts.conformed(read_parquet(folder, SETS), NAMED_SETS), []
    for name in pc.unique(sets["analysis"]).to_pylist():
        own = signals_table(signals_of_sets(sets.filter(pc.equal(sets["analysis"], name))))
        found.append(own.add_column(0, "analysis", pa.repeat(name, len(own))))
    return pa.concat_tables([NAMED_SIGNALS.empty_table(), *found])


def reopen(folder: Folder) -> None:
    """Turn a finished scan's tables back into parts, so that more can be added to them."""
    own_tables = {}
    wholes = {"pips": read_parquet(folder, PIPS), "members": read_parquet(folder, SETS)}
    wholes["signals"] = read_signals(folder)
    for column, table in wholes.items():
        start = 0
        for run in pc.value_counts(table["analysis"]).to_pylist():
            own = table.slice(start, run["counts"]).drop_columns("analysis")
            own_tables[column, run["values"]] = own
            start += len(own)
    for some in read_parquet(folder, parts.ANALYSES).to_batches(_REOPENED_ROWS):
        rows = some.to_pylist()
        for row, column in itertools.product(rows, wholes):
            row[column] = packed(own_tables.get((column, row["analysis"]), pa.table({})))
        parts.save(folder, parts.upgraded(rows))
