"""Model-averaged predictions for new individuals."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa

from raybvs.engine.diagnostics import resample
from raybvs.errors import InputError
from raybvs.likelihoods import family_named
from raybvs.native.structs import Floats, Floats2D, Ints
from raybvs.readers import chromosomes, numbers
from raybvs.readers.coding import Coding
from raybvs.readers.covariates import Term, align, read_covariate
from raybvs.readers.individuals import Individuals
from raybvs.readers.sheet import Sheet
from raybvs.readers.study import Objects, Study
from raybvs.results.posterior import PosteriorSummary
from raybvs.results.sample import Sample
from raybvs.settings import Inputs
from raybvs.sources.builder import as_values
from raybvs.store.manifest import Manifest

_MOST_PREDICTORS = 1024
_MOST_VALUES = 50_000_000
_NO_BACKGROUND = {
    "given": "The predictions leave out the polygenic background, since the run's kinship matrix "
    "does not say how these individuals are related to its own. Use --background to include it.",
    "genotypes": "The predictions leave out the polygenic background until the run has finished.",
}
_UNKNOWN_ALLELES = (None, "0", ".")


@dataclass(frozen=True)
class Predictors:
    """Linear predictors to average over: a column of ``effects`` and ``fixed`` for each."""

    rows: Ints  # Of the summary.
    effects: Floats2D
    fixed: Floats2D


@dataclass(frozen=True)
class Prediction:
    individuals: Individuals
    values: Floats
    notes: list[str]

    def table(self) -> pa.Table:
        ids = {"FID": self.individuals.fid, "IID": self.individuals.iid or self.individuals.labels}
        return pa.table({k: v for k, v in ids.items() if v} | {"prediction": self.values})


def _predictors(
    record: Manifest, beta: Floats, posterior: PosteriorSummary, sample: Sample, n: int
) -> Predictors:
    """The mean is enough in the linear model; other links need the draws."""
    if not len(sample):
        raise InputError("The run has no draws yet, so it cannot predict.")
    if family_named(record.settings.family).linear:
        rows = np.flatnonzero(beta)
        fixed = np.array([[effect.mean] for effect in posterior.covariate_effects.values()])
        return Predictors(rows, beta[rows, None], fixed)
    count = min(len(sample), _MOST_PREDICTORS, max(_MOST_VALUES // n, 64))
    chosen = resample(sample.weight[None])[0][np.linspace(0, len(sample) - 1, count).astype(int)]
    variable = sample.variable[chosen]
    rows, (draw, slot) = np.unique(variable[variable >= 0]), np.nonzero(variable >= 0)
    effects = np.zeros((len(rows), count))
    effects[rows.searchsorted(variable[draw, slot]), draw] = sample.beta[chosen][draw, slot]
    return Predictors(rows.astype(np.int64), effects, sample.covariate_effect[chosen].T)


def _records(variables: pa.Table) -> list[tuple[Any, Any, Any]]:
    """Each variable's key and alleles. Repeated IDs are told apart by position, then by order."""
    name, chrom, pos, *alleles = (variables.column(i).to_pylist() for i in range(5))
    meanings = chromosomes.meanings(set(chrom) - {None})
    chrom = list(map(meanings.get, chrom))
    return list(zip(zip(name, chrom, pos, strict=True), *alleles, strict=True))


def _orientation(ours: tuple[Any, Any], theirs: tuple[Any, Any]) -> int:
    """1 if the same allele is counted, −1 if the other, 0 if the alleles conflict."""
    for sign, pairs in ((1, theirs), (-1, theirs[::-1])):
        if all(
            a in _UNKNOWN_ALLELES or b in _UNKNOWN_ALLELES or a.upper() == b.upper()
            for a, b in zip(ours, pairs, strict=True)
        ):
            return sign
    return 0


def _match(trained: pa.Table, new: pa.Table) -> tuple[Ints, Ints]:
    """For each trained variable, its number in the new data or −1, and its orientation."""
    ours, theirs = _records(trained), _records(new)
    repeats = Counter(key[0] for key, *_ in ours) | Counter(key[0] for key, *_ in theirs)
    candidates: dict[Any, list[int]] = {}

    def identity(key: tuple[Any, Any, Any]) -> Any:
        return key[0] if repeats[key[0]] == 1 and key[0] != "." else key

    for index, (key, *_) in enumerate(theirs):
        candidates.setdefault(identity(key), []).append(index)
    found, signs = np.full(len(ours), -1), np.zeros(len(ours), np.int64)
    for row, (key, effect, other) in enumerate(ours):
        for index in candidates.get(identity(key), ()):
            if sign := _orientation((effect, other), theirs[index][1:]):
                found[row], signs[row] = index, sign
                candidates[identity(key)].remove(index)
                break
    return found, signs


def _open(record: Manifest, inputs: Inputs, objects: Objects) -> Study:
    """The new data. A table may hold the covariates and the offset among its own columns."""
    study = Study.open(inputs, objects)
    names = {term.column for term in record.account.covariates} | {inputs.offset}
    if len(study.opened.variables) < 100_000 and not inputs.covar:
        own = [name for name in study.opened.variables["variable"].to_pylist() if name in names]
        if own:
            return Study.open(msgspec.structs.replace(study.inputs, covariates=tuple(own)), objects)
    return study


def _as_known(level: str, known: tuple[str, ...]) -> str:
    """One program writes the category 1 as 1.0."""
    number = numbers.as_number(level)
    same = [other for other in known if number is not None and numbers.as_number(other) == number]
    return same[0] if len(same) == 1 else level


def _term_values(study: Study, term: Term, groups: list[list[Sheet]], key: str) -> Floats:
    column, rows = study.find_one(key, *groups)
    if term.level is None:
        return align(column.values(), rows)
    covariate = read_covariate(column, rows, True)
    levels = [_as_known(level, term.known_levels) for level in covariate.levels or []]
    present = [levels[int(code)] for code in np.unique(covariate.values) if code >= 0]
    if unknown := [level for level in present if level not in term.known_levels]:
        raise InputError(f"{column.title} has the value {unknown[0]!r}, which the run never saw.")
    codes = [code for code, level in enumerate(levels) if level == term.level]
    return np.where(np.isnan(covariate.values), np.nan, np.isin(covariate.values, codes))


def _fixed_part(record: Manifest, study: Study, fixed: Floats2D, notes: list[str]) -> Floats2D:
    terms, n = record.account.covariates, study.opened.individuals.count
    given = study.sheets(study.objects.covariates, "covariates", "covar")
    values = np.full((len(terms), n), np.nan)
    names = list(dict.fromkeys(term.column for term in terms))
    unnamed = isinstance(study.objects.covariates, np.ndarray | list)
    by_place = unnamed and len(given[0].columns) == len(names)
    own = {*study.inputs.covariates, *(c.name for sheet in study.own for c in sheet.unnumbered)}
    for row, term in zip(values, terms, strict=True):
        if given or term.column in own:
            key = str(names.index(term.column) + 1) if by_place else term.column
            row[:] = _term_values(study, term, [given, study.own], key)
    if lacking := int(np.isnan(values).any(axis=0).sum()):
        notes.append(f"{lacking:,} individuals lack covariates, which take their training means.")
    values = np.where(
        np.isnan(values), np.array([[term.mean] for term in terms]).reshape(-1, 1), values
    )
    if record.account.has_offset and study.objects.offset is None and not study.inputs.offset:
        notes.append("No offset was given, so the predictions are for an offset of 0.")
    return fixed[0] + values.T @ fixed[1:] + study.offset(given, study.own)[:, None]


def predict(
    record: Manifest,
    summary: pa.Table,
    means: Floats,
    posterior: PosteriorSummary,
    sample: Sample,
    background: Floats | None,
    inputs: Inputs,
    objects: Objects,
) -> Prediction:
    """Missing calls and absent variables take their training means."""
    study, notes = _open(record, inputs, objects), list[str]()
    source, n = study.opened, study.opened.individuals.count
    beta, shift = np.nan_to_num(summary["beta"].to_numpy()), 0.0
    if background is not None:  # It has mean zero, which the intercept does not allow for.
        beta, shift = beta + background, float(np.nan_to_num(means) @ background)
    elif record.kinship:
        notes.append(_NO_BACKGROUND[record.kinship])
    model = _predictors(record, beta, posterior, sample, n)
    if objects.X is not None and not hasattr(objects.X, "columns"):
        if len(source.variables) != len(summary):
            raise InputError(
                f"X has {len(source.variables):,} columns; the run had {len(summary):,}."
            )
        found, signs = model.rows, np.ones(len(model.rows), np.int64)
    else:
        found, signs = (array[model.rows] for array in _match(summary, source.variables))
    if (absent := model.rows[found < 0]).size:
        notes.append(_absence(summary, absent, len(model.rows), source.individuals.source))

    eta = _fixed_part(record, study, model.fixed, notes) + means[model.rows] @ model.effects - shift
    order = np.flatnonzero(found >= 0)
    order = order[np.argsort(found[order])]
    wanted = np.zeros(len(source.variables), bool)
    wanted[found[order]] = True
    coding, ploidy = Coding(source, study.inputs), record.account.ploidy or 2
    for values in (part for batch in coding.read(wanted) for part in as_values(batch, n)):
        these, order = order[: len(values)], order[len(values) :]
        counted = np.where(signs[these, None] < 0, ploidy - values, values)
        eta += np.nan_to_num(counted - means[model.rows[these], None]).T @ model.effects[these]
    notes += study.remarks.warnings
    expected = family_named(record.settings.family).mean(eta)
    return Prediction(source.individuals, expected.mean(axis=1), notes)


def _absence(summary: pa.Table, absent: Ints, needed: int, source: str) -> str:
    pip = summary["pip"].to_numpy()
    worst = absent[np.argsort(-pip[absent], kind="stable")[:5]]
    named = ", ".join(f"{summary['variable'][j].as_py()} (PIP {pip[j]:.2g})" for j in worst)
    if len(absent) == needed:
        raise InputError(f"{source} has none of the run's variables, such as {named}.")
    return (
        f"{len(absent):,} of {needed:,} variables are absent or have other alleles, and take their "
        f"training means. They hold {pip[absent].sum() / pip.sum():.1%} of the total PIP: {named}."
    )
