"""The data of one analysis, aligned and cleaned."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import pyarrow as pa

from raybvs.data.account import Account
from raybvs.data.design import Design
from raybvs.data.kinship.reading import GenomicKinship, GivenKinship
from raybvs.data.sumstats.design import SummaryDesign

# These statistics of each variable are carried into the summary table.
STATISTICS = ("frequency", "missing_rate")
# With summary statistics as the input, the table ends with these columns.
SUMMARY_STATISTICS = ("z", "expected_z")

D = TypeVar("D", bound=Design | SummaryDesign, covariant=True)


@dataclass(frozen=True)
class Dataset(Generic[D]):
    """A design, with its variables' names and its account.

    ``variables`` has a row for every variable of the input, including those that were left out.
    """

    design: D
    variables: pa.Table
    account: Account
    take_fingerprint: Callable[[], dict[str, str]]
    kinship: GenomicKinship | GivenKinship | None = None

    @functools.cached_property
    def fingerprint(self) -> dict[str, str]:
        """A hash of each part of the data.

        It is computed on demand, because a scan hashes its data as a whole and never needs it.
        """
        return self.take_fingerprint()
