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
from raybvs.data.reasons import is_analysed
from raybvs.data.remarks import Remarks
from raybvs.data.study import Objects, Study
from raybvs.data.tables import numbers
from raybvs.data.tables.individuals import Individuals
from raybvs.data.traits.covariates import Term, align, read_covariate
from raybvs.data.traits.offsets import check_offset
from raybvs.data.variants.matching import AMBIGUOUS, match_variants
from raybvs.errors import InputError
from raybvs.inference.estimates.diagnostics import resample
from raybvs.jobs.run.manifest import Manifest
from raybvs.jobs.run.recoding import Evidence, Recoding, settle
from raybvs.models.families import family_named
from raybvs.settings import Inputs
from raybvs.system.native.structs import Floats, Floats2D, Ints, Mask

# A binary or count trait is predicted by averaging over at most this many draws. More would lower
# the Monte Carlo error, but each costs a linear predictor for every individual.
_MOST_PREDICTORS = 1024
# For many individuals fewer draws are used, so that their predictors hold about this many values,
# which take 400 MB.
_MOST_VALUES = 50_000_000
# The coding is judged from about this many variables at least. More would take longer to read.
_WITNESSES = 2000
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


def _analysed(summary: pa.Table) -> Ints:
    return np.flatnonzero(is_analysed(summary["status"]))


def _match(summary: pa.Table, rows: Ints, new: pa.Table) -> tuple[Ints, Ints]:
    """Find some ``rows`` of the summary among the ``new`` variables.

    Return the index of each, or −1 if it is absent, and its sign, which is negative if the new data
    count the other allele.
    """
    # Repeated variants are told apart by their order, so those with no effect take part too.
    analysed = np.union1d(rows, _analysed(summary))
    matches = match_variants(summary.take(analysed), new)
    matches.drop(matches.settle_strands(), AMBIGUOUS)
    return matches.rows[analysed.searchsorted(rows)], matches.signs[analysed.searchsorted(rows)]


def _names_alleles(variables: pa.Table) -> Mask:
    return np.asarray(pc.is_valid(variables["effect_allele"]))


def _witnesses(summary: pa.Table, rows: Ints, new: pa.Table) -> Ints:
    """Variables with no effect, which are read only because their frequencies show the coding."""
    if len(rows) >= _WITNESSES or (_names_alleles(summary).all() and _names_alleles(new).all()):
        return rows[:0]
    spare = np.setdiff1d(_analysed(summary), rows)
    return spare[:: len(spare) // _WITNESSES + 1]


def _training_zero(summary: pa.Table, means: Floats, ploidy: int) -> float:
    """The value that meant no copies of an allele in training, which is −1 under −1/0/1."""
    if "frequency" not in summary.column_names:  # The earliest runs did not keep it.
        return 0.0
    zeros = means - ploidy * summary["frequency"].to_numpy()
    zeros = zeros[_analysed(summary)]
    return -1.0 if np.allclose(zeros, -1, atol=0.01) else 0.0


@dataclass(frozen=True)
class Shared:
    """The variables that are read from the new data, in the order in which those hold them."""

    rows: Ints  # Each one's row in the summary.
    columns: Ints  # Its index among the new variables.
    slots: Ints  # Its row among the effects, or −1 if it has none.


def _departures(
    study: Study, shared: Shared, effects: Floats2D, means: Floats, recoding: Recoding
) -> tuple[Floats2D, Floats2D]:
    """Sum the effects of the departures from the training ``means``, which are NaN if unknown.

    Also returns four rows that describe the values as they were written: each variable's number of
    calls, sum, least value and greatest value.
    """
    n = study.opened.individuals.count
    wanted = np.zeros(len(study.opened.variables), bool)
    wanted[shared.columns] = True
    total, tallies = np.zeros((n, effects.shape[1])), np.zeros((4, len(shared.rows)))
    batches = Coding(study.opened, study.inputs).read(wanted)
    these = slice(0, 0)
    for values in (part for batch in batches for part in as_values(batch, n)):
        these = slice(these.stop, these.stop + len(values))
        called = ~np.isnan(values)
        tallies[:2, these] = called.sum(axis=1), values.sum(axis=1, where=called, dtype=float)
        tallies[2:, these] = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
        active = shared.slots[these] >= 0
        counted, centres = recoding.apply(values, these)[active], means[shared.rows[these][active]]
        if (unknown := np.isnan(centres)).any():
            counted[unknown] = _imputed(counted[unknown])
        departures = np.nan_to_num(counted - np.nan_to_num(centres)[:, None], copy=False)
        total += departures.T @ effects[shared.slots[these][active]]
    return total, tallies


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
    offset = study.offset(given, study.own)
    if not np.isnan(offset).all():
        check_offset(offset[~np.isnan(offset)], study.inputs.offset, remarks := Remarks())
        notes += remarks.warnings
    return fixed[0] + values.T @ fixed[1:] + offset[:, None]


def predict(
    record: Manifest,
    summary: pa.Table,
    means: Floats,
    posterior: PosteriorSummary,
    sample: Sample,
    background: Floats | None,
    inputs: Inputs,
    objects: Objects,
    coding: str | None = None,
) -> Prediction:
    """Predict the trait of the individuals in ``inputs`` or ``objects`` from a run's results.

    Missing calls and absent variables take their training ``means``. ``background`` holds each
    variable's effect through the polygenic background, where that is known. ``coding`` is the
    value of --coding.
    """
    if coding not in (None, "same", "mirrored"):
        raise InputError(f"--coding must be 'same' or 'mirrored', not {coding!r}.")
    if inputs.map:
        raise InputError("Prediction takes no map. Markers with no position are matched by name.")
    study = _open(record, inputs, objects)
    source, n = study.opened, study.opened.individuals.count
    trained = means  # These are NaN after an LD matrix, which has no means.
    means = np.nan_to_num(trained)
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
    rows = np.concatenate([model.rows, _witnesses(summary, model.rows, source.variables)])
    by_place = objects.X is not None and not hasattr(objects.X, "columns")
    if by_place:
        if (columns := len(source.variables)) != len(summary):
            raise InputError(f"X has {columns:,} columns; the run had {len(summary):,}.")
        found, signs = rows, np.ones(len(rows), np.int64)
    else:
        found, signs = _match(summary, rows, source.variables)
    if (absent := model.rows[found[: len(model.rows)] < 0]).size:
        notes.append(_absence_note(summary, absent, len(model.rows), source.individuals.source))

    # Every variable starts at its training mean. Those that are found then add their departures
    # from it, in the order in which the new data hold them.
    eta = _fixed_part(record, study, model.fixed, notes) + means[model.rows] @ model.effects - shift
    order = np.flatnonzero(found >= 0)
    order = order[np.argsort(found[order])]
    shared = Shared(rows[order], found[order], np.where(order < len(model.rows), order, -1))
    ploidy = record.account.ploidy or 2
    zero = _training_zero(summary, trained, ploidy)
    by_alleles = Recoding(signs[order] < 0, ploidy + 2 * zero)
    departures, (called, sums, lows, highs) = _departures(
        study, shared, model.effects, trained, by_alleles
    )
    is_comparable = record.account.ploidy and called.any() and not np.isnan(trained).all()
    if coding == "mirrored" or (coding is None and is_comparable):
        ours = _names_alleles(summary)[shared.rows]
        theirs = _names_alleles(source.variables)[shared.columns]
        squares = np.append((model.effects**2).mean(axis=1), 0.0)
        evidence = Evidence(
            source=source.individuals.source,
            names=summary["variable"].take(shared.rows),
            trained=trained[shared.rows],
            seen=sums / np.where(called > 0, called, np.nan),
            called=called,
            weight=squares[shared.slots],
            unnamed=~(ours & theirs),
            training_size=record.n,
            training_zero=zero,
            ploidy=ploidy,
            low=np.nanmin(lows),
            high=np.nanmax(highs),
            are_counts=source.ploidy is not None,
            expects_names=not by_place and bool((ours != theirs).any()),
        )
        recoding = settle(evidence, all_mirrored=coding == "mirrored")
        notes += recoding.notes
        if recoding.shift or recoding.mirrored.any():
            recoding.mirrored |= by_alleles.mirrored
            departures, _ = _departures(study, shared, model.effects, trained, recoding)
    notes += study.remarks.warnings
    expected = family_named(record.settings.family).mean(eta + departures)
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
