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

STATISTICS = ("frequency", "missing_rate")  # The last columns of the summary,
SUMMARY_STATISTICS = ("z", "expected_z")  # but for these.

D = TypeVar("D", bound=Design | SummaryDesign, covariant=True)


@dataclass(frozen=True)
class Dataset(Generic[D]):
    """A design with its names. ``variables`` has a row per input variable."""

    design: D
    variables: pa.Table
    account: Account
    take_fingerprint: Callable[[], dict[str, str]]
    kinship: GenomicKinship | GivenKinship | None = None

    @functools.cached_property
    def fingerprint(self) -> dict[str, str]:
        """A hash of each part of the data. A scan hashes its data as a whole, and never asks."""
        return self.take_fingerprint()
