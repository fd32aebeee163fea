"""The summary: a row for each variable."""

import numpy as np
import pyarrow as pa

from raybvs.data.dataset import STATISTICS, SUMMARY_STATISTICS
from raybvs.data.formats.opened import VARIABLES
from raybvs.data.reasons import is_analysed
from raybvs.inference.estimates.pips import Estimates


def summary_table(variables: pa.Table, estimates: Estimates) -> pa.Table:
    """Join the estimates to the table of variables. A variable that was left out gets zeros."""
    kept = is_analysed(variables["status"])
    known = variables.column_names
    columns = {name: variables[name] for name in VARIABLES.names}
    for name, values in estimates._asdict().items():
        column = np.zeros(len(kept))
        column[kept] = values
        columns[name] = pa.array(column, mask=np.isnan(column))
    columns["status"] = variables["status"]
    for name in STATISTICS:  # A run stored in format 1 lacks these columns.
        columns[name] = variables[name] if name in known else pa.nulls(len(kept), pa.float64())
    columns |= {name: variables[name] for name in SUMMARY_STATISTICS if name in known}
    return pa.table(columns)
