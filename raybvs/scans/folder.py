"""A scan's folder: scan.json, the parts that finished analyses are saved in, and its tables."""

import functools
import io
import time
from collections.abc import Iterator
from typing import Any, Literal

import msgspec
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from raybvs._version import FORMAT_VERSION
from raybvs.results.credible import SET_SCHEMA
from raybvs.results.tsv import to_tsv
from raybvs.scans.bundles import Done
from raybvs.scans.sampling import CONVERGED
from raybvs.settings import Goal, Inputs, Reporting, Scope, Settings
from raybvs.store import records, tables
from raybvs.store.folder import Folder
from raybvs.store.tables import parse_parquet

_PARTS = "parts"
ANALYSES, PIPS, SETS = "analyses.parquet", "pips.parquet", "credible_sets.parquet"
MOST_PLOTS = 24

_ROWS = pa.schema(
    dict.fromkeys(("analysis", "trait", "region"), pa.string())
    | {"n": pa.int64(), "p": pa.int64(), "status": pa.string(), "converged": pa.bool_()}
    | {"max_pip_mcse": pa.float64(), "sets": pa.int64(), "seconds": pa.float64()}
    | {
        "lead": pa.string(),
        "lead_pip": pa.float64(),
        "log10_p": pa.float64(),
        "warnings": pa.string(),
    }
    | {"plots": pa.string(), "pips": pa.binary(), "members": pa.binary()}
)
_GROUP_ROWS = 65_536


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


def _packed(table: pa.Table | None) -> bytes | None:
    if table is None or not len(table):
        return None
    sink = io.BytesIO()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue()


def _row(done: Done) -> dict[str, object]:
    (analysis, trait, region), finding, seconds = done
    pips, sets = finding.pips, finding.sets
    lead = pips.take([pips["pip"].to_numpy().argmax()]).to_pylist()[0] if pips else {}
    return {
        "analysis": analysis,
        "trait": trait,
        "region": region and str(region),
        "n": finding.n,
        "p": finding.p,
        "status": finding.status,
        "converged": finding.status == CONVERGED,
        "max_pip_mcse": finding.error,
        "sets": pc.max(sets["set"]).as_py() if sets else 0,
        "seconds": round(seconds, 3),
        "lead": lead.get("variable"),
        "lead_pip": lead.get("pip"),
        "log10_p": finding.log_p,
        "warnings": " ".join(finding.warnings) or None,
        "plots": finding.plots,
        "pips": _packed(pips),
        "members": _packed(sets),
    }


def save_part(folder: Folder, finished: list[Done]) -> None:
    table = pa.Table.from_pylist(list(map(_row, finished)), _ROWS)
    tables.write_parquet(folder, f"{_PARTS}/{time.time_ns():020}.parquet", table)


def _parts(folder: Folder, columns: list[str]) -> Iterator[tuple[str, pa.Table]]:
    """A damaged one is passed over, and its analyses are run again."""
    for name in folder.names(_PARTS):
        try:
            yield name, parse_parquet(folder.read(f"{_PARTS}/{name}") or b"", columns)
        except (pa.ArrowException, OSError):
            continue


def saved_analyses(folder: Folder, record: ScanRecord) -> pa.Table:
    """A row for each analysis so far. The strongest few have their ``plots``."""
    if record.state == "finished":
        return tables.read_parquet(folder, ANALYSES)
    shown = _ROWS.names[:-2]
    found = [_with_few_plots(table) for _, table in _parts(folder, shown)]
    return _with_few_plots(pa.concat_tables([_ROWS.empty_table().select(shown), *found]))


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
            table = pa.ipc.open_stream(data).read_all()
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
    no_sets = SET_SCHEMA.insert(0, pa.field("analysis", pa.string())).empty_table()
    sets = pa.concat_tables([no_sets, *_in_order(folder, names, "members")]).combine_chunks()
    no_pips = no_sets.select(["analysis", "variable", "pip"])
    folder.write(PIPS, _parquet_pieces(_in_order(folder, names, "pips"), no_pips), durable=True)
    for key, table in ((ANALYSES, analyses), (SETS, sets)):
        tables.write_parquet(folder, key, table)
    folder.write("analyses.tsv", to_tsv(analyses.drop_columns("plots")), durable=True)
    folder.write("credible_sets.tsv", to_tsv(sets), durable=True)


def remove_parts(folder: Folder) -> None:
    for name in folder.names(_PARTS):
        folder.delete(f"{_PARTS}/{name}")
