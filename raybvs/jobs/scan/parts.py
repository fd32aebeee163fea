"""parts/: the files in which a scan saves its finished analyses, a few at a time, as it goes."""

import contextlib
import functools
import time
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raybvs.analysis.findings.signals import signals_of_sets
from raybvs.jobs.scan.record import ScanRecord
from raybvs.jobs.scan.rows import ROWS, Row, lead_of, packed, placed, unpacked, with_signals
from raybvs.system.store import tables
from raybvs.system.store.folder import Folder

ANALYSES = "analyses.parquet"
_PARTS = "parts"
_MOST_PLOTS = 24  # A report draws only the strongest loci, so only those keep their plots.
_WITHOUT_TABLES = pa.schema(column for column in ROWS if column.type != pa.binary())


def save(folder: Folder, rows: list[Row], name: str | None = None) -> None:
    """Parts are named by the time, so that an analysis's latest row is in the last of them."""
    key = f"{_PARTS}/{name or f'{time.time_ns():020}.parquet'}"
    tables.write_parquet(folder, key, pa.Table.from_pylist(rows, ROWS))


def remove(folder: Folder) -> None:
    for name in folder.names(_PARTS):
        folder.delete(f"{_PARTS}/{name}")


def _read(folder: Folder, columns: list[str] | None) -> Iterator[tuple[str, pa.Table]]:
    """Each part with its name. A damaged one is passed over, and its analyses are run again."""
    for name in folder.names(_PARTS):
        with contextlib.suppress(pa.ArrowException, OSError):
            yield name, tables.parse_parquet(folder.read(f"{_PARTS}/{name}") or b"", columns)


def conformed(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """The table with missing values in the columns that its format did not yet have."""
    return pa.concat_tables([schema.empty_table(), table], promote_options="default")


def _with_few_plots(analyses: pa.Table) -> pa.Table:
    order = pc.sort_indices(analyses, [("log10_p", "descending"), ("analysis", "ascending")])
    is_top = np.isin(np.arange(len(analyses)), order[:_MOST_PLOTS].to_numpy())
    plots = pc.if_else(is_top, analyses["plots"], None)
    return analyses.set_column(analyses.column_names.index("plots"), "plots", plots)


def saved_analyses(folder: Folder, record: ScanRecord) -> pa.Table:
    """Each analysis's latest row, without its own tables."""
    if record.state == "finished":
        return conformed(tables.read_parquet(folder, ANALYSES), _WITHOUT_TABLES)
    found = (conformed(table, _WITHOUT_TABLES) for _, table in _read(folder, _WITHOUT_TABLES.names))
    analyses = pa.concat_tables([_WITHOUT_TABLES.empty_table(), *map(_with_few_plots, found)])
    latest = {name: row for row, name in enumerate(analyses["analysis"].to_pylist())}
    return _with_few_plots(analyses.take(pa.array(latest.values(), pa.int64())))


def in_order(folder: Folder, names: list[str], column: str) -> Iterator[pa.Table]:
    """One of each analysis's own tables, with the analysis's name as a first column."""
    part_of = {
        name: part
        for part, table in _read(folder, ["analysis"])
        for name in table["analysis"].to_pylist()
    }

    @functools.lru_cache(maxsize=8)  # Analyses finish roughly in order, so few parts are needed.
    def contents(part: str) -> dict[str, bytes | None]:
        table = tables.read_parquet(folder, f"{_PARTS}/{part}")
        return dict(zip(table["analysis"].to_pylist(), table[column].to_pylist(), strict=True))

    for name in names:
        if data := contents(part_of[name])[name]:
            table = unpacked(data)
            yield table.add_column(0, "analysis", pa.repeat(name, len(table)))


def _row_from_2(row: Row) -> Row:
    """Add the sites of the lead and of the sets' members, which format 2 kept only with the PIPs.

    A member is found there by its name and PIP. Twins that share both are taken in order.
    """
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
        row |= with_signals(signals_of_sets(placed(sets, sites)))
    return row | lead_of(pips)


def upgraded(rows: list[Row]) -> list[Row]:
    return [row if "notes" in row else _row_from_2(row) for row in rows]


def upgrade(folder: Folder) -> None:
    """Rewrite the parts that an earlier release saved."""
    for name, table in _read(folder, None):
        if table.schema != ROWS:
            save(folder, upgraded(table.to_pylist()), name)
