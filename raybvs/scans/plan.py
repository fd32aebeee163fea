"""From what the user gave to the list of analyses, with all that they share read once."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa

from raybvs.cloud import is_address
from raybvs.errors import InputError
from raybvs.likelihoods import family_named
from raybvs.native.structs import Floats, Ints
from raybvs.readers import filters, numbers
from raybvs.readers.downloads import Downloaded
from raybvs.readers.formats.opened import Mask
from raybvs.readers.load import usable
from raybvs.readers.phenotype import Adjustment, Phenotypes, trait_column
from raybvs.readers.regions import Places, Region, read_regions
from raybvs.readers.remarks import Remarks
from raybvs.readers.sheet import Sheet
from raybvs.readers.study import Found, Objects, Study
from raybvs.scans.bundles import Task, Title
from raybvs.scans.genotypes import value_flags
from raybvs.settings import Inputs, Scope, Settings

ALL = "all"


@dataclass
class Plan:
    """``task`` makes an analysis's task, whose ``rows`` are those of the whole input."""

    study: Study
    titles: list[Title]
    rows: Callable[[Region | None], Ints]
    task: Callable[[Title], tuple[Task, Adjustment]]
    offset: Floats
    fingerprint: dict[str, str]
    inputs: Inputs  # For the workers, which open no files.
    # By trait, a key that is equal for those with the same individuals.
    groups: dict[str, str] = field(default_factory=dict)


def digest(*parts: Any) -> str:
    found = hashlib.sha256()
    for part in parts:
        is_array = isinstance(part, np.ndarray)
        found.update(
            np.nan_to_num(part + 0.0, nan=np.inf).tobytes()
            if is_array
            else msgspec.json.encode(part)
        )
    return found.hexdigest()[:32]


def placed_inside(regions: list[Region], inputs: Inputs) -> Mask:
    """Which of them start inside --chr and --region."""
    starts = {
        "chrom": pa.array([r.chrom for r in regions], pa.string()),
        "pos": [r.start for r in regions],
    }
    return filters.in_regions(pa.table(starts), inputs)


def _refuse_window(scope: Scope) -> None:
    if scope.window != Scope().window:
        raise InputError("--window goes with a molecular phenotype BED, or with --regions auto.")


def listed_regions(scope: Scope, inputs: Inputs) -> list[Region]:
    _refuse_window(scope)
    path = scope.regions or ""
    regions = read_regions(Downloaded(path) if is_address(path) else path, inputs)
    return [r for r, inside in zip(regions, placed_inside(regions, inputs), strict=True) if inside]


def titles_of(trait: str, regions: list[Region]) -> list[Title]:
    if len(regions) == 1:
        return [Title(trait, trait, regions[0])]
    return [Title(f"{trait}@{region.label or region}", trait, region) for region in regions]


def _traits(study: Study, pheno: list[Sheet], scope: Scope) -> list[Found]:
    """By default every column of a phenotype file that is not named as something else."""
    sheets, inputs = pheno or study.own, study.inputs
    if scope.traits not in ((), (ALL,)):
        return [found for name in scope.traits for found in study.find(name, sheets)]
    if inputs.trait or not any(sheet.columns for sheet in sheets):
        return [trait_column(study, pheno)]
    taken = {c.name for name in inputs.named_columns for sheet in sheets for c in sheet.find(name)}
    return [
        found
        for sheet in sheets
        for found in study.take(sheet, sheet.columns)
        if found[0].name not in taken and found[0].name.lower() not in (*sheet.bookkeeping, "sex")
    ]


def _titles(names: list[str], study: Study, scope: Scope) -> tuple[list[Title], bool]:
    """The analyses, and whether --chr and --region have been spent on choosing them."""
    inputs, places = study.inputs, study.companions.places
    if scope.regions == "auto":
        raise InputError("--regions auto needs --sumstats. Give a file of regions.")
    if scope.regions:
        regions = listed_regions(scope, inputs)
        return [title for name in names for title in titles_of(name, regions)], True
    if not all(name in places for name in names):
        _refuse_window(scope)
        return [Title(name, name, None) for name in names], False
    regions = [Region(*places[name]) for name in names]
    chosen = zip(names, regions, placed_inside(regions, inputs), strict=True)
    titles = [Title(n, n, region.widened(scope.window)) for n, region, inside in chosen if inside]
    return titles, True


def plan_individuals(inputs: Inputs, objects: Objects, scope: Scope, settings: Settings) -> Plan:
    # Traits that are columns of DATA itself must not be taken for variables.
    are_own = scope.traits != (ALL,) and not inputs.pheno and objects.y is None
    named = (*inputs.covariates, *(scope.traits if are_own else ()))
    study = Study.open(msgspec.structs.replace(inputs, covariates=named), objects)
    study.inputs = msgspec.structs.replace(study.inputs, covariates=inputs.covariates)
    pheno = study.sheets(objects.y, "y", "pheno")
    found = _traits(study, pheno, scope)
    traits = {column.name: (column, rows) for column, rows in found}
    if len(traits) < len({(column.source, id(column.cells)) for column, _ in found}):
        raise InputError("Two traits have one name, so their analyses could not be told apart.")
    titles, is_placed = _titles(list(traits), study, scope)
    shared = Phenotypes(study, family_named(settings.family), pheno, found)

    variables = study.opened.variables
    reasons = usable(
        study,
        msgspec.structs.replace(study.inputs, chr=(), region=None) if is_placed else study.inputs,
    )
    weights = filters.prior_weights(variables, study.inputs, objects.prior_weights, study.remarks)
    wanted, places = reasons.kept & (weights > 0), Places.of(variables)
    if is_placed and variables["pos"].null_count == len(variables):
        raise InputError(
            f"Regions need positions, which {study.opened.individuals.source} does not give."
        )

    def rows(region: Region | None) -> Ints:
        inside = places.rows(region)
        return inside[wanted[inside]]

    def task(title: Title) -> tuple[Task, Adjustment]:
        remarks, inside = Remarks(), rows(title.region)
        values, adjustment = shared.values(traits[title.trait], remarks)
        return Task(title, inside, values, weights[inside], remarks.warnings), adjustment

    groups, contents = {}, hashlib.sha256()
    for name in dict.fromkeys(title.trait for title in titles):
        column, lines = traits[name]
        cells = numbers.blanked(column.cells.cast(pa.string()), column.codes).take(
            pa.array(lines, mask=lines < 0)
        )
        groups[name] = hashlib.sha256(np.asarray(cells.is_null()).tobytes()).hexdigest()[:16]
        contents.update(msgspec.json.encode(cells.to_pylist()))
    fingerprint = {
        "traits": contents.hexdigest()[:32],
        "covariates": digest(shared.offset, *(covariate.values for covariate in shared.covariates)),
        "individuals": digest(shared.people.kept),
        "variables": digest(wanted, weights),
    }
    return Plan(
        study, titles, rows, task, shared.offset, fingerprint, value_flags(study.inputs), groups
    )
