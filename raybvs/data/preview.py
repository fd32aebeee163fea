"""What a dry run shows of each file: its format, its columns' roles, and two rows as read."""

import contextlib
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa

from raybvs.data import columns_seen
from raybvs.data.formats import detect
from raybvs.data.formats.coding import Coding
from raybvs.data.individuals.sheet import Sheet
from raybvs.data.kinship.reading import open_kinship
from raybvs.data.matrices.builder import as_values
from raybvs.data.remarks import Remarks
from raybvs.data.study import Objects, Study
from raybvs.data.sumstats.ld_files import LdMatrix, open_ld_matrix
from raybvs.data.sumstats.rows import additive_part, stream_rows
from raybvs.data.sumstats.statistics import read_statistics
from raybvs.data.tables import loci
from raybvs.data.tables.column import Column
from raybvs.data.tables.individuals import Individuals
from raybvs.data.tables.text import ragged_rows
from raybvs.data.variants.regions import read_regions
from raybvs.errors import InputError
from raybvs.settings import Inputs, flag

_ROWS = 2
_VALUES = 5  # So many values of a row fit on a line.
_KNOWN = 1000  # A column is recognised among so many of the first values that were read.
_SITE = {"variable": "ID", "chrom": "chromosome", "pos": "position"}
_ALLELES = {"effect_allele": "counted allele", "other_allele": "other allele"}
_LOCUS = ("chrom", "start", "end", "pos")
_LISTS = ("keep", "remove", "extract", "exclude", "prior_weights", "sample", "ld_variants")


def _pairs(values: Mapping[str, Any]) -> str:
    """Names with their values. Those that are None are left out, and NaN is shown as missing."""

    def shown(value: Any) -> str:
        return f"{value:.6g}".replace("nan", "missing") if isinstance(value, float) else str(value)

    return ", ".join(f"{k} = {shown(value)}" for k, value in values.items() if value is not None)


def _names(people: Individuals) -> list[str]:
    return people.iid or people.labels


def _entry(title: str, layout: str, columns: str, rows: Iterable[str]) -> Iterator[str]:
    yield f"{title}: {layout}"
    if columns:
        yield f"  Columns: {columns}"
    yield from (f"  Read as: {row}" for row in rows)


def _file(
    title: str,
    path: str,
    inputs: Inputs,
    rows: Iterable[str],
    by_heading: Mapping[str, str] | None = None,
    by_content: Mapping[str, Collection[str]] | None = None,
    has_loci: bool = False,
) -> Iterator[str]:
    """The entry of one file. Its columns are shown if there is some way to tell their roles.

    A file that ``has_loci`` is of regions or of molecular traits, whose headings tell their sites.
    """
    layout, columns = columns_seen.fixed_format(path, title == "Data"), ""
    if not layout:
        layout, headings, cells = columns_seen.top_of(path, inputs)
        if has_loci:
            sites = {name: role for name in headings if (role := loci.role(name)) in _LOCUS}
            by_heading = {name: str(role) for name, role in sites.items()} | dict(by_heading or {})
        if by_heading or by_content:
            roles = columns_seen.roles_of(headings, cells, by_heading or {}, by_content or {})
            columns = columns_seen.described(headings, roles)
    return _entry(f"{title} {path}", layout, columns, rows)


def _variants(variables: pa.Table) -> list[dict[str, Any]]:
    names = _SITE | _ALLELES
    return [{names[k]: row[k] for k in names} for row in variables.slice(0, _ROWS).to_pylist()]


def _annotations(variables: pa.Table, rows: int | None) -> dict[str, Collection[str]]:
    """The values by which the columns of IDs, sites and alleles are recognised."""
    some = variables.slice(0, rows)
    return {role: set(map(str, some[k].to_pylist())) for k, role in (_SITE | _ALLELES).items()}


def _genotypes(study: Study, roles: Mapping[str, str]) -> Iterator[str]:
    opened, people = study.opened, study.opened.individuals
    wanted = np.arange(len(opened.variables)) < _ROWS
    values: list[Any] = [[]] * _ROWS
    with contextlib.suppress(InputError, ValueError):  # The first may be among those left out.
        batches = Coding(opened, study.inputs).read(wanted)
        values = [
            row for batch in batches for part in as_values(batch, people.count) for row in part
        ]
    rows = [
        f"{_pairs(variant)}; {_pairs(dict(zip(_names(people)[:_VALUES], row, strict=False)))}"
        for variant, row in zip(_variants(opened.variables), values, strict=False)
    ]
    first, *others = detect.expand(study.inputs.data)
    by_heading = {}
    if not columns_seen.fixed_format(first, is_genotypes=True):
        by_heading = dict.fromkeys(opened.variables["variable"].to_pylist(), "variable")
        by_heading |= dict.fromkeys(people.iid or (), "individual") | dict(roles)
        if opened.variables["effect_allele"].null_count < len(opened.variables):
            by_heading["alleles"] = "alleles"
    by_content = {"individual's ID": set(people.iid or ())} | _annotations(opened.variables, _KNOWN)
    yield from _file("Data", first, study.inputs, rows, by_heading, by_content)
    if others:
        yield f"  The same individuals are in: {', '.join(others)}"


def _first_values(column: Column) -> list[Any]:
    try:
        return list(column.values()[:_ROWS])
    except InputError:
        return [label or "missing" for label in column.labels()[:_ROWS]]


def _sheet(title: str, sheet: Sheet, inputs: Inputs, roles: Mapping[str, str]) -> Iterator[str]:
    people = sheet.individuals
    used = [column for column in sheet.columns if column.name in roles] or sheet.columns
    values = {column.name: _first_values(column.as_asked(inputs)) for column in used[:_VALUES]}
    rows = [
        f"{label}: {_pairs({name: column[row] for name, column in values.items()})}"
        for row, label in enumerate(_names(people)[:_ROWS])
    ]
    names = [column.name for column in sheet.columns]
    by_heading = dict.fromkeys(people.iid or (), "individual")
    by_heading |= dict.fromkeys(("FID", "#FID") if people.fid else (), "family's ID")
    by_heading |= {name: roles.get(name, columns_seen.UNUSED) for name in names}
    by_content = {"individual's ID": people.iid, "family's ID": people.fid, "name": names}
    known = {role: set(cells or ()) for role, cells in by_content.items()}
    return _file(title, people.source, inputs, rows, by_heading, known, bool(sheet.places))


def _square(title: str, square: Any, labels: list[str], inputs: Inputs) -> Iterator[str]:
    corner = square.cut(np.arange(min(_VALUES, len(labels))))
    pairs = (_pairs(dict(zip(labels, row, strict=False))) for row in corner[:_ROWS])
    rows = [f"{label}: {row}" for label, row in zip(labels, pairs, strict=False)]
    return _file(title, square.individuals.source, inputs, rows)


def _ld(matrix: LdMatrix, inputs: Inputs) -> Iterator[str]:
    named = matrix.variants["variable"][:_VALUES].to_pylist() if matrix.variants else None
    return _square("LD", matrix.square, named or matrix.square.individuals.labels, inputs)


def _statistics(inputs: Inputs) -> Iterator[str]:
    for path in detect.expand(inputs.listed("sumstats")):
        own = msgspec.structs.replace(inputs, sumstats=path)
        batches = stream_rows(
            None, own, lambda keys: np.ones(len(next(iter(keys.values()))), bool), Remarks()
        )
        rows = additive_part(next(batches))
        stats = read_statistics(rows, Remarks())
        numbers = {"z": stats.z, "se": stats.se, "n": stats.n, "frequency": stats.frequency}
        shown = [
            _pairs(variant | {name: values[row] for name, values in numbers.items()})
            for row, variant in enumerate(_variants(stats.variants))
        ]
        by_index = {index: role for role, index in reversed(rows.header.columns.items())}
        roles = [by_index.get(index, columns_seen.UNUSED) for index in range(len(rows.headings))]
        columns = columns_seen.described(rows.headings, roles)
        yield from _entry(f"--sumstats {path}", rows.description, columns, shown)


def _of_individuals(inputs: Inputs, roles: Mapping[str, str]) -> Iterator[str]:
    study = Study.open(inputs, Objects(), split_alleles=bool(inputs.sumstats))
    sheets = {name: study.sheets(None, name, name) for name in ("pheno", "covar")}
    # A run's account knows its trait by a title, which also names the file.
    columns = (column for sheet in sheets["pheno"] + study.own for column in sheet.columns)
    roles = {**roles, **{c.name: roles[c.title] for c in columns if c.title in roles}}
    yield from _genotypes(study, roles)
    for name, listed in sheets.items():
        for sheet in listed:
            yield from _sheet(flag(name), sheet, inputs, roles)
    if kinship := open_kinship(study):
        yield from _square("--kinship", kinship, _names(kinship.individuals), inputs)
    if inputs.map:
        variables = study.opened.variables
        rows = map(_pairs, _variants(variables.filter(variables["pos"].is_valid())))
        yield from _file("--map", inputs.map, inputs, rows, None, _annotations(variables, None))


def preview(inputs: Inputs, roles: Mapping[str, str], regions: str | None = None) -> list[str]:
    """The lines about every file. ``roles`` says what each named column of individuals is for."""
    matrix = open_ld_matrix(None, inputs) if inputs.sumstats else None
    lines = [*(_ld(matrix, inputs) if matrix else _of_individuals(inputs, roles))]
    lines += _statistics(inputs)
    if regions:
        listed = read_regions(regions, inputs)
        first = listed[:_ROWS]
        by_content = {
            "chrom": {region.chrom for region in listed},
            "start": {str(region.start - shift) for region in listed for shift in (0, 1)},
            "end": {str(region.end) for region in listed},
            "region": set(map(str, listed)),
            "name": {region.label or "" for region in listed},
        }
        rows = [_pairs({"region": region, "name": region.label or None}) for region in first]
        lines += _file("--regions", regions, inputs, rows, None, by_content, has_loci=True)
    for name in _LISTS:
        for path in inputs.listed(name):
            rows = [" | ".join(row[:_VALUES]) for row in ragged_rows(path, inputs)[:_ROWS]]
            lines += _file(flag(name), path, inputs, rows)
    return lines


def roles_by_name(
    inputs: Inputs, traits: Iterable[str], covariates: Iterable[str]
) -> dict[str, str]:
    """What the columns of an analysis were used for, by their names."""
    roles = dict.fromkeys(covariates, "covariate") | dict.fromkeys(traits, "trait")
    return roles | ({inputs.offset: "offset"} if inputs.offset else {})
