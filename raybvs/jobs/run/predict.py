"""Model-averaged predictions for new individuals."""

from dataclasses import dataclass

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raybvs.analysis.findings.posterior import PosteriorSummary
from raybvs.analysis.findings.sample import Sample
from raybvs.data.formats.coding import Coding
from raybvs.data.individuals.sheet import Sheet
from raybvs.data.matrices.builder import as_values
from raybvs.data.reasons import INCLUDED
from raybvs.data.study import Objects, Study
from raybvs.data.tables import numbers
from raybvs.data.tables.individuals import Individuals
from raybvs.data.traits.covariates import Term, align, read_covariate
from raybvs.data.variants.matching import AMBIGUOUS, match_variants
from raybvs.errors import InputError
from raybvs.inference.estimates.diagnostics import resample
from raybvs.jobs.run.manifest import Manifest
from raybvs.models.families import family_named
from raybvs.settings import Inputs
from raybvs.system.native.structs import Floats, Floats2D, Ints

# A binary or count trait is predicted by averaging over at most this many draws. More would lower
# the Monte Carlo error, but each costs a linear predictor for every individual.
_MOST_PREDICTORS = 1024
# For many individuals fewer draws are used, so that their predictors hold about this many values,
# which take 400 MB.
_MOST_VALUES = 50_000_000
# Why predictions leave out the background, keyed by where the run's kinship came from.
_NO_BACKGROUND = {
    "given": "The predictions leave out the polygenic background, since the run's kinship matrix "
    "does not say how these individuals are related to its own. Use --background to include it.",
    "genotypes": "The predictions leave out the polygenic background until the run has finished.",
}


@dataclass(frozen=True)
class Predictors:
    """Linear predictors to average over: a column of ``effects`` and ``fixed`` for each."""

    rows: Ints  # The summary's row for each row of `effects`.
    effects: Floats2D
    fixed: Floats2D


@dataclass(frozen=True)
class Prediction:
    """The expected trait of each new individual, with ``notes`` to be shown as warnings."""

    individuals: Individuals
    values: Floats
    notes: list[str]

    def table(self) -> pa.Table:
        ids = {"FID": self.individuals.fid, "IID": self.individuals.iid or self.individuals.labels}
        return pa.table({k: v for k, v in ids.items() if v} | {"prediction": self.values})


def _predictors(
    record: Manifest, beta: Floats, posterior: PosteriorSummary, sample: Sample, n: int
) -> Predictors:
    """Choose the linear predictors to average over, for ``n`` new individuals.

    In the linear model the posterior mean is enough. Any other link needs a sample of the draws.
    """
    if not len(sample):
        raise InputError("The run has no draws yet, so it cannot predict.")
    if family_named(record.settings.family).linear:
        rows = np.flatnonzero(beta)
        fixed = np.array([[effect.mean] for effect in posterior.covariate_effects.values()])
        return Predictors(rows, beta[rows, None], fixed)
    count = min(len(sample), _MOST_PREDICTORS, max(_MOST_VALUES // n, 64))
    chosen = resample(sample.weight[None])[0][np.linspace(0, len(sample) - 1, count).astype(int)]
    variable = sample.variable[chosen]
    draw, slot = np.nonzero(variable >= 0)
    rows = np.unique(variable[draw, slot])
    effects = np.zeros((len(rows), count))
    effects[rows.searchsorted(variable[draw, slot]), draw] = sample.beta[chosen][draw, slot]
    return Predictors(rows.astype(np.int64), effects, sample.covariate_effect[chosen].T)


def _match(summary: pa.Table, rows: Ints, new: pa.Table) -> tuple[Ints, Ints]:
    """Find some ``rows`` of the summary among the ``new`` variables.

    Return the index of each, or −1 if it is absent, and its sign, which is negative if the new data
    count the other allele.
    """
    # Repeated variants are told apart by their order, so those with no effect take part too.
    analysed = np.union1d(rows, np.flatnonzero(np.asarray(pc.equal(summary["status"], INCLUDED))))
    matches = match_variants(summary.take(analysed), new)
    matches.drop(matches.settle_strands(), AMBIGUOUS)
    return matches.rows[analysed.searchsorted(rows)], matches.signs[analysed.searchsorted(rows)]


def _open(record: Manifest, inputs: Inputs, objects: Objects) -> Study:
    """Open the new data. A table may hold the covariates and the offset among its own columns."""
    study = Study.open(inputs, objects, split_alleles=True)
    names = {term.column for term in record.account.covariates} | {inputs.offset}
    if len(study.opened.variables) < 100_000 and not inputs.covar:
        own = [name for name in study.opened.variables["variable"].to_pylist() if name in names]
        if own:
            return Study.open(msgspec.structs.replace(study.inputs, covariates=tuple(own)), objects)
    return study


def _known_spelling(level: str, known: tuple[str, ...]) -> str:
    """Spell a category as the run did, since one program may write 1 where another writes 1.0."""
    number = numbers.as_number(level)
    same = [other for other in known if number is not None and numbers.as_number(other) == number]
    return same[0] if len(same) == 1 else level


def _term_values(study: Study, term: Term, groups: list[list[Sheet]], key: str) -> Floats:
    """Read one covariate term from the column ``key``: its numbers, or a category's indicator."""
    column, rows = study.find_one(key, *groups)
    if term.level is None:
        return align(column.values(), rows)
    covariate = read_covariate(column, rows, True)
    levels = [_known_spelling(level, term.known_levels) for level in covariate.levels or []]
    present = [levels[int(code)] for code in np.unique(covariate.values) if code >= 0]
    if unknown := [level for level in present if level not in term.known_levels]:
        raise InputError(f"{column.title} has the value {unknown[0]!r}, which the run never saw.")
    codes = [code for code, level in enumerate(levels) if level == term.level]
    return np.where(np.isnan(covariate.values), np.nan, np.isin(covariate.values, codes))


def _fixed_part(record: Manifest, study: Study, fixed: Floats2D, notes: list[str]) -> Floats2D:
    """Sum the intercept, covariates and offset, for each individual and each predictor.

    Whatever had to be assumed is added to ``notes``.
    """
    terms = record.account.covariates
    given = study.sheets(study.objects.covariates, "covariates", "covar")
    values = np.full((len(terms), study.opened.individuals.count), np.nan)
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
    means = np.array([term.mean for term in terms])
    values = np.where(np.isnan(values), means[:, None], values)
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
    """Predict the trait of the individuals in ``inputs`` or ``objects`` from a run's results.

    Missing calls and absent variables take their training ``means``. ``background`` holds each
    variable's effect through the polygenic background, where that is known.
    """
    study = _open(record, inputs, objects)
    source, n = study.opened, study.opened.individuals.count
    unknown = np.isnan(means)  # An LD matrix has no means.
    means = np.nan_to_num(means)
    beta = np.nan_to_num(summary["beta"].to_numpy())
    shift = 0.0
    notes: list[str] = []
    if background is not None:
        # The background has mean zero, so its effects apply to centred genotypes. The intercept
        # does not allow for that, and the shift does.
        beta = beta + background
        shift = float(means @ background)
    elif record.kinship:
        notes.append(_NO_BACKGROUND[record.kinship])
    if record.account.summary and record.account.summary.units == "sd":
        notes.append("The effects are per standard deviation of a variant, so the score is rough.")
    model = _predictors(record, beta, posterior, sample, n)
    if objects.X is not None and not hasattr(objects.X, "columns"):
        if (columns := len(source.variables)) != len(summary):
            raise InputError(f"X has {columns:,} columns; the run had {len(summary):,}.")
        found, signs = model.rows, np.ones(len(model.rows), np.int64)
    else:
        found, signs = _match(summary, model.rows, source.variables)
    if (absent := model.rows[found < 0]).size:
        notes.append(_absence_note(summary, absent, len(model.rows), source.individuals.source))

    # Every variable starts at its training mean. Those that are found then add their departures
    # from it, in the order in which the new data hold them.
    eta = _fixed_part(record, study, model.fixed, notes) + means[model.rows] @ model.effects - shift
    order = np.flatnonzero(found >= 0)
    order = order[np.argsort(found[order])]
    wanted = np.zeros(len(source.variables), bool)
    wanted[found[order]] = True
    coding = Coding(source, study.inputs)
    ploidy = record.account.ploidy or 2
    for values in (part for batch in coding.read(wanted) for part in as_values(batch, n)):
        these, order = order[: len(values)], order[len(values) :]
        counted = np.where(signs[these, None] < 0, ploidy - values, values)
        if (rows := unknown[model.rows[these]]).any():
            counted[rows] = _imputed(counted[rows])
        eta += np.nan_to_num(counted - means[model.rows[these], None]).T @ model.effects[these]
    notes += study.remarks.warnings
    expected = family_named(record.settings.family).mean(eta)
    return Prediction(source.individuals, expected.mean(axis=1), notes)


def _imputed(values: Floats2D) -> Floats2D:
    """Replace the missing values in each row by the mean of that row."""
    called = np.maximum((~np.isnan(values)).sum(axis=1, keepdims=True), 1)
    return np.where(np.isnan(values), np.nansum(values, axis=1, keepdims=True) / called, values)


def _absence_note(summary: pa.Table, absent: Ints, needed: int, source: str) -> str:
    """Describe the variables that the new data lack. Raise an error if they lack them all."""
    pip = summary["pip"].to_numpy()
    worst = absent[np.argsort(-pip[absent], kind="stable")[:5]]
    named = ", ".join(f"{summary['variable'][j].as_py()} (PIP {pip[j]:.2g})" for j in worst)
    if len(absent) == needed:
        raise InputError(f"{source} has none of the run's variables, such as {named}.")
    return (
        f"{len(absent):,} of {needed:,} variables are absent or have other alleles, and take their "
        f"training means. They hold {pip[absent].sum() / pip.sum():.1%} of the total PIP: {named}."
    )
