"""Arrow tables in a run folder."""

import pyarrow as pa
import pyarrow.parquet as pq

from raybvs.errors import InputError
from raybvs.system.store.folder import Folder

VARIABLES = "variables.parquet"
# These columns have few distinct values, so they are dictionary-encoded.
_REPEATED = ["chrom", "effect_allele", "other_allele", "status"]


def write_parquet(folder: Folder, key: str, table: pa.Table) -> None:
    sink = pa.BufferOutputStream()
    pq.write_table(
        table, sink, row_group_size=65_536, use_dictionary=_REPEATED, write_statistics=False
    )
    folder.write(key, sink.getvalue(), durable=True)


def read_parquet(folder: Folder, key: str) -> pa.Table:
    try:
        return parse_parquet(folder.read(key) or b"")
    except (pa.ArrowException, OSError):
        raise InputError(
            f"{folder.location}/{key} is missing or damaged. raybvs resume writes it again."
        ) from None


def parse_parquet(data: bytes, columns: list[str] | None = None) -> pa.Table:
    """Read a table from the bytes of a Parquet file.

    The bytes are first copied to memory that Arrow owns. Arrow's threads release their input late,
    and if it were Python's, a program that was just ending would abort.
    """
    copy = pa.BufferOutputStream()
    copy.write(data)
    return pq.ParquetFile(pa.BufferReader(copy.getvalue())).read(columns)
