"""A scan's folder: scan.json, the parts that finished analyses are saved in, and its tables."""

import functools
import io
import itertools
import time
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, Literal

import msgspec
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from raybvs._version import FORMAT_VERSION
from raybvs.jobs.output.tsv import to_tsv
from raybvs.jobs.scan.rows import ROWS, SET_ROWS, Row, lead_of, packed, placed, unpacked
from raybvs.settings import Goal, Inputs, Reporting, Scope, Settings
from raybvs.system.store import records, tables
from raybvs.system.store.folder import Folder
from raybvs.system.store.tables import parse_parquet

_PARTS = "parts"
ANALYSES, PIPS, SETS = "analyses.parquet", "pips.parquet", "credible_sets.parquet"
MOST_PLOTS = 24
NAMED_SETS = SET_ROWS.insert(0, pa.field("analysis", pa.string()))

_GROUP_ROWS = 65_536  # Of pips.parquet, whose readers can skip to the group of one analysis.
_REOPENED_ROWS = 256  # Analyses in a part: about as many as five seconds of a scan give.


class ScanRecord(msgspec.Struct, kw_only=True):
    format_version: int = FORMAT_VERSION
    raybvs_version: str
    state: Literal["running", "interrupted", "finished"] = "running"
    analyses: int
    done: int = 0
    seconds: float = 0.0
    inputs: Inputs | None  # None if any came from memory or a pipe.
    scope: Scope
    settings: Settings
    goal: Goal
    reporting: Reporting
    fingerprint: dict[str, str]
    fingerprint_version: int = FORMAT_VERSION  # Older until the data are read again.
    account: list[str] = []
    warnings: list[str] = []


def find_record(folder: Folder) -> ScanRecord | None:
    """None if the folder is free to become a scan."""
    return records.find(folder, "scan", ScanRecord)


def read_record(folder: Folder) -> ScanRecord:
    return records.read(folder, "scan", ScanRecord)


def write_record(folder: Folder, record: ScanRecord) -> None:
    folder.write("scan.json", records.to_json(record), durable=True)


def save_part(folder: Folder, finished: list[Row]) -> None:
    table = pa.Table.from_pylist(finished, ROWS)
    tables.write_parquet(folder, f"{_PARTS}/{time.time_ns():020}.parquet", table)


def conformed(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """With missing values in the columns that the table's format did not yet have."""
    return pa.concat_tables([schema.empty_table(), table], promote_options="default")


def _row_from_2(row: Row) -> Row:
    """Format 2 kept no sites for the lead and the sets' members, but its PIPs have them."""
    if row["pips"] is None:
        return row
    pips = unpacked(row["pips"])
    if row["members"] is not None:
        sets, twins = unpacked(row["members"]), defaultdict(list)
        for place, variant in enumerate(pips.select(["variable", "pip"]).to_pylist()):
            twins[tuple(variant.values())].append(place)
        members = sorted(sets.to_pylist(), key=lambda member: member["index"])
        places = {m["index"]: twins[m["variable"], m["pip"]].pop(0) for m in members}
        sites = pips.take([places[index] for index in sets["index"].to_pylist()])
        row["members"] = packed(placed(sets, sites))
    return row | lead_of(pips)


def upgrade_parts(folder: Folder) -> None:
    for name, table in _parts(folder, None):
        if table.schema != ROWS:
            rows = list(map(_row_from_2, table.to_pylist()))
            tables.write_parquet(folder, f"{_PARTS}/{name}", pa.Table.from_pylist(rows, ROWS))


def _parts(folder: Folder, columns: list[str] | None) -> Iterator[tuple[str, pa.Table]]:
    """A damaged one is passed over, and its analyses are run again."""
    for name in folder.names(_PARTS):
        try:
            yield name, parse_parquet(folder.read(f"{_PARTS}/{name}") or b"", columns)
        except (pa.ArrowException, OSError):
            continue


def saved_analyses(folder: Folder, record: ScanRecord) -> pa.Table:
    """Each analysis's latest row. The strongest few have their ``plots``."""
    shown = pa.schema(list(ROWS)[:-2])
    if record.state == "finished":
        return conformed(tables.read_parquet(folder, ANALYSES), shown)
    found = [_with_few_plots(conformed(table, shown)) for _, table in _parts(folder, shown.names)]
    analyses = pa.concat_tables([shown.empty_table(), *found])
    latest = {name: row for row, name in enumerate(analyses["analysis"].to_pylist())}
    return _with_few_plots(analyses.take(pa.array(latest.values(), pa.int64())))


def _with_few_plots(table: pa.Table) -> pa.Table:
    order = pc.sort_indices(table, [("log10_p", "descending"), ("analysis", "ascending")])
    is_top = pc.is_in(
        table["analysis"], table["analysis"].take(order[:MOST_PLOTS]).combine_chunks()
    )
    return table.set_column(
        table.column_names.index("plots"), "plots", pc.if_else(is_top, table["plots"], None)
    )


def _in_order(folder: Folder, names: list[str], column: str) -> Iterator[pa.Table]:
    """Each analysis's table, with its name. Parts follow the plan roughly, so few are held."""
    homes = {a: part for part, t in _parts(folder, ["analysis"]) for a in t["analysis"].to_pylist()}

    @functools.lru_cache(maxsize=8)
    def contents(part: str) -> dict[str, bytes | None]:
        table = tables.read_parquet(folder, f"{_PARTS}/{part}")
        return dict(zip(table["analysis"].to_pylist(), table[column].to_pylist(), strict=True))

    for name in names:
        if data := contents(homes[name])[name]:
            table = unpacked(data)
            yield table.add_column(0, "analysis", pa.repeat(name, len(table)))


def _parquet_pieces(parts: Iterator[pa.Table], empty: pa.Table) -> Iterator[bytes]:
    """The bytes of one file, a row group at a time."""
    sink, first = _Pieces(), next(parts, empty)
    with pq.ParquetWriter(sink, first.schema, write_statistics=["analysis"]) as writer:
        group, rows = [first], len(first)
        for part in parts:
            if rows >= _GROUP_ROWS:
                writer.write_table(pa.concat_tables(group).combine_chunks())
                yield sink.take()
                group, rows = [], 0
            group.append(part)
            rows += len(part)
        writer.write_table(pa.concat_tables(group).combine_chunks())
    yield sink.take()


class _Pieces(io.RawIOBase):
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


def write_tables(folder: Folder, record: ScanRecord, names: list[str]) -> None:
    """In the order of ``names``, whatever that in which the analyses finished."""
    analyses = saved_analyses(folder, record)
    analyses = analyses.take(pc.index_in(pa.array(names), analyses["analysis"].combine_chunks()))
    no_sets = NAMED_SETS.empty_table()
    sets = pa.concat_tables([no_sets, *_in_order(folder, names, "members")]).combine_chunks()
    no_pips = no_sets.select(["analysis", "variable", "pip"])
    folder.write(PIPS, _parquet_pieces(_in_order(folder, names, "pips"), no_pips), durable=True)
    for key, table in ((ANALYSES, analyses), (SETS, sets)):
        tables.write_parquet(folder, key, table)
    folder.write("analyses.tsv", to_tsv(analyses.drop_columns("plots")), durable=True)
    folder.write("credible_sets.tsv", to_tsv(sets), durable=True)


def reopen(folder: Folder) -> None:
    """Turn a finished scan's tables back into parts, so that more can be added to them."""
    own = {}
    for column, key in (("pips", PIPS), ("members", SETS)):
        table, start = tables.read_parquet(folder, key), 0
        for name, count in (
            each.values() for each in pc.value_counts(table["analysis"]).to_pylist()
        ):
            own[column, name] = table.slice(start, count).drop_columns("analysis")
            start += count
    for some in tables.read_parquet(folder, ANALYSES).to_batches(_REOPENED_ROWS):
        rows = some.to_pylist()
        for row, column in itertools.product(rows, ("pips", "members")):
            row[column] = packed(own.get((column, row["analysis"]), pa.table({})))
        save_part(folder, rows if "notes" in some.schema.names else list(map(_row_from_2, rows)))


def remove_parts(folder: Folder) -> None:
    for name in folder.names(_PARTS):
        folder.delete(f"{_PARTS}/{name}")
