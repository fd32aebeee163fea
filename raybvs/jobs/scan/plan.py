"""A scan's list of specifications, with all that they share read once."""

import functools
import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raybvs.analysis.build import Specification
from raybvs.data.fingerprints import joined_text
from raybvs.data.reasons import Reasons
from raybvs.data.remarks import Remarks
from raybvs.data.study import Study
from raybvs.data.tables.downloads import Downloaded
from raybvs.data.traits.phenotype import Adjustment
from raybvs.data.variants import filters
from raybvs.data.variants.regions import Places, Region, read_regions
from raybvs.errors import InputError
from raybvs.jobs.scan.rows import Row
from raybvs.jobs.scan.tasks import Task
from raybvs.settings import Inputs, Scope, Settings
from raybvs.system.cloud import is_address
from raybvs.system.native.structs import Ints, Mask


class ScanPlan(ABC):
    """Each kind of data has a subclass, whose constructor reads everything but the genotypes."""

    role: ClassVar[str] = ""  # What the account calls the genotypes' individuals and variables.

    specifications: list[Specification]
    study: Study  # The genotypes, opened.
    reasons: Reasons  # Why some of their variables are in no analysis, wherever those lie.
    adjustment: Adjustment  # For all the individuals that any analysis may have.
    places: Places
    worker_inputs: Inputs
    fingerprint: dict[str, str]
    account: list[str]  # The lines that are particular to this kind of data.

    def placed_rows(self, region: Region | None) -> Ints:
        """The usable variables whose positions lie in a region."""
        inside = self.places.rows(region)
        return inside[self.reasons.codes[inside] == 0]

    def rows(self, region: Region | None) -> Ints:
        """The variables whose genotypes an analysis of a region needs."""
        return self.placed_rows(region)

    @functools.cached_property
    def needed(self) -> Mask:
        """The variables that any analysis needs."""
        needed = np.zeros(self.places.count, bool)
        for region in {spec.region for spec in self.specifications}:
            needed[self.rows(region)] = True
        return needed

    def format_2_fingerprint(self) -> dict[str, str]:
        """The hashes of those parts of the data that format 2 read in another way."""
        return {}

    def completed(self, row: Row) -> Row:
        """An analysis's row, with whatever the plan knows that the analysis did not."""
        return row

    def group(self, spec: Specification) -> str:
        """A key that is equal for analyses of the same individuals."""
        return ""

    @abstractmethod
    def task(self, spec: Specification) -> Task:
        """Its ``rows`` are those of the whole input."""


def specify(
    settings: Settings, name: str, trait: str, region: Region | None = None
) -> Specification:
    """The seed comes from the analysis's name, so it does not depend on what else is scanned."""
    digest = hashlib.sha256(f"{settings.seed} {name}".encode()).digest()
    seeded = msgspec.structs.replace(settings, seed=int.from_bytes(digest[:6]))
    return Specification(seeded, name, trait, region)


def in_each_region(settings: Settings, trait: str, regions: list[Region]) -> list[Specification]:
    if len(regions) == 1:
        return [specify(settings, trait, trait, regions[0])]
    return [specify(settings, f"{trait}@{r.label or r}", trait, r) for r in regions]


def digest(*parts: Any) -> str:
    """A hash of arrays of numbers, of tables, and of anything that JSON can hold."""
    found = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            found.update(np.nan_to_num(part + 0.0, nan=np.inf).tobytes())
        elif isinstance(part, pa.Table):
            for column in part.columns:
                found.update(joined_text(pc.fill_null(column.cast(pa.string()), "")))
        else:
            found.update(msgspec.json.encode(part))
    return found.hexdigest()[:32]


def starts_inside(regions: Iterable[Region], inputs: Inputs) -> Mask:
    """Which of the regions start inside --chr and --region."""
    starts = [{"chrom": region.chrom, "pos": region.start} for region in regions]
    return filters.in_regions(pa.Table.from_pylist(starts), inputs)


def refuse_window(scope: Scope) -> None:
    if scope.window != Scope().window:
        raise InputError("--window goes with a molecular phenotype BED, or with --regions auto.")


def listed_regions(scope: Scope, inputs: Inputs, remarks: Remarks) -> list[Region]:
    """Those of the file --regions that start inside --chr and --region."""
    refuse_window(scope)
    path = scope.regions or ""
    regions = read_regions(Downloaded(path) if is_address(path) else path, inputs, remarks)
    return [r for r, inside in zip(regions, starts_inside(regions, inputs), strict=True) if inside]
