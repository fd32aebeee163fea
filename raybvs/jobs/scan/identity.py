"""Tell whether a folder holds the scan that is asked for: the same settings, and the same data."""

from typing import NamedTuple

import msgspec
import numpy as np

from raybvs.data.kinship.reading import open_kinship
from raybvs.errors import InputError
from raybvs.jobs.scan.genotypes import VALUE_FLAGS, Genotypes
from raybvs.jobs.scan.plan import ScanPlan, digest
from raybvs.jobs.scan.record import ScanRecord
from raybvs.settings import Inputs, flag
from raybvs.system.store import format2

# The flags that change results in ways that the hashes of the data do not show.
_MEANING = (*VALUE_FLAGS, "n", "rank_normal", "minus_nine", "missing_codes")


class PreparedScan(NamedTuple):
    """A scan whose data have been read and checked. Nothing has been written yet."""

    plan: ScanPlan
    genotypes: Genotypes
    record: ScanRecord


def fingerprint(plan: ScanPlan, genotypes: Genotypes, inputs: Inputs) -> dict[str, str]:
    """A hash of each part of the data, so that a change can be named.

    A scan first opens its kinship here, so this also notes in the account where that is from.
    """
    study = plan.study
    found = plan.fingerprint | {
        "analyses": digest([(spec.name, spec.trait, spec.region) for spec in plan.specifications]),
        "filters": digest([getattr(inputs, name) for name in _MEANING]),
        "variables' names, sites or alleles": digest(study.opened.variables.take(genotypes.rows)),
        "genotypes": genotypes.digest,
    }
    if opened := open_kinship(study):
        rows = study.join(opened.individuals)[plan.adjustment.used]
        found["kinship"] = digest(rows >= 0, *opened.cut(rows[rows >= 0]))
        study.remarks.note(f"Kinship: from {opened.individuals.source}.")
    elif len(genotypes.genome):
        study.remarks.note(
            f"Kinship: from the genotypes of {len(genotypes.genome):,} variables, less those that "
            "are constant, or fail --maf or --geno, among each analysis's individuals."
        )
    return found


def changed_data(stored: ScanRecord, prepared: PreparedScan) -> str:
    """Says which parts of the data are not those of the ``stored`` scan. Empty if none."""
    plan, genotypes, fresh = prepared
    ours, theirs = fresh.fingerprint, stored.fingerprint
    is_old = stored.fingerprint_version == 2  # It hashed fewer parts, and genotypes by stretch.
    ours = ours | plan.format_2_fingerprint() if is_old else ours
    comparable = [part for part in ours if part in theirs or not is_old]
    changed = [part for part in comparable if ours[part] != theirs.get(part)]
    if "kinship" in theirs.keys() - ours.keys():
        changed.append("kinship")
    if is_old and not changed:
        regions, n = (spec.region for spec in plan.specifications), plan.study.individuals.count

        def values_of(rows: np.ndarray) -> np.ndarray:
            return genotypes.read(rows).values

        whole = stored.settings.background  # A background uses the variables of every region.
        if not format2.genotypes_match(theirs, regions, plan.placed_rows, values_of, n, whole):
            changed.append("genotypes")
    return f"the data differ in the {' and the '.join(changed)}" if changed else ""


def check_same(location: str, stored: ScanRecord, prepared: PreparedScan) -> None:
    differences = [
        f"{flag(name)} was {value}"
        for part in ("settings", "goal", "reporting")
        for name, value in msgspec.structs.asdict(getattr(stored, part)).items()
        if value != getattr(getattr(prepared.record, part), name)
    ]
    if difference := "; ".join(differences) or changed_data(stored, prepared):
        raise InputError(
            f"{location} holds another scan: {difference}. Nothing was changed. "
            "Put the files back as they were, or start a scan with another --out."
        )
