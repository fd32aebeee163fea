"""The results of a run, as Python sees them."""

import html
import os
import warnings
from collections import Counter
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa

from raybvs.analysis.findings.credible import sets_table
from raybvs.analysis.findings.posterior import Estimate, PosteriorSummary
from raybvs.analysis.findings.sample import Sample
from raybvs.analysis.findings.signals import signals_of_sets, signals_table
from raybvs.data.reasons import IMPUTED, INCLUDED
from raybvs.data.study import Objects
from raybvs.errors import require
from raybvs.inference.estimates.diagnostics import resample
from raybvs.jobs.output.tsv import printable
from raybvs.jobs.run import verdict
from raybvs.jobs.run.manifest import Manifest
from raybvs.jobs.run.predict import Prediction, predict
from raybvs.models.families import family_named
from raybvs.settings import Inputs, parse
from raybvs.system.native.arrays import largest
from raybvs.system.native.structs import Floats
from raybvs.system.store.trace import Draws

# By default ArviZ gets this many variables. Its arrays are dense, so all p would not fit.
_ARVIZ_VARIABLES = 100
# The options that stand for these data arguments. The other arguments keep their names.
_OPTION_NAMES = {"X": "data", "y": "trait"}


def _is_text(value: Any) -> bool:
    """Whether a value names a file or a column, as opposed to holding the data."""
    return isinstance(value, str | os.PathLike)


def split_data(given: dict[str, Any]) -> tuple[dict[str, Any], Objects]:
    """Sort data arguments into options, which name files or columns, and objects in memory."""
    options, objects = {}, {}
    for name, value in given.items():
        listed = isinstance(value, list | tuple) and bool(value) and all(map(_is_text, value))
        if _is_text(value) or (listed and name in ("X", "covariates", "sumstats")):
            options[_OPTION_NAMES.get(name, name)] = value
        else:
            objects[name] = value
    return options, Objects(**objects)


class Result:
    """A snapshot of a run. Arrays have an entry for each input variable, in input order."""

    def __init__(
        self,
        record: Manifest,
        summary: pa.Table,
        means: Floats,
        posterior: PosteriorSummary,
        draws: Draws,
        background: Floats | None = None,
    ) -> None:
        # Each variable's effect through the polygenic background, if that came from genotypes.
        self._background = background
        self._record, self._summary, self._means = record, summary, means
        self._posterior, self._draws = posterior, draws

    def _column(self, name: str) -> Floats:
        return np.array(self._summary[name].to_numpy())

    def _names(self, rows: Any) -> list[str]:
        return self._summary["variable"].take(pa.array(rows, pa.int64())).to_pylist()

    @property
    def summary(self) -> pa.Table:
        """The table in summary.parquet."""
        return self._summary

    @property
    def pip(self) -> Floats:
        """Posterior inclusion probabilities."""
        return self._column("pip")

    @property
    def pip_mcse(self) -> Floats:
        """The Monte Carlo standard error of each PIP."""
        return self._column("pip_mcse")

    @property
    def beta(self) -> Floats:
        """Model-averaged mean effects, in the units of the input."""
        return self._column("beta")

    @property
    def converged(self) -> bool:
        """Whether the run passed its checks of convergence."""
        return self._record.converged

    @property
    def info(self) -> dict[str, Any]:
        """The contents of run.json."""
        return msgspec.to_builtins(self._record, enc_hook=lambda value: value.tolist())

    @property
    def credible_sets(self) -> pa.Table:
        """The table in credible_sets.tsv. It is empty until the run has finished."""
        return sets_table(self._posterior.credible_sets, self._summary)

    @property
    def signals(self) -> pa.Table:
        """The table in signals.tsv. It is empty until the run has finished."""
        if (signals := self._posterior.signals) is None:
            members = self.credible_sets
            sites = self._summary.take(members["index"])
            for name in ("chrom", "pos"):
                members = members.append_column(name, sites[name])
            signals = signals_of_sets(members)
        return signals_table(signals)

    @property
    def top_models(self) -> pa.Table:
        """The models drawn most often: ``variables``, ``indices`` and ``probability``."""
        models = self._posterior.top_models
        indices = [model.members for model in models]
        columns = {"variables": list(map(self._names, indices)), "indices": indices}
        return pa.table(columns | {"probability": [model.probability for model in models]})

    @property
    def median_model(self) -> np.ndarray:
        """The indices of the variables whose PIP is above one half."""
        return np.array(self._posterior.median_model, np.int64)

    @property
    def model_size(self) -> Floats:
        """Entry k is the probability that the model has k variables."""
        return np.array(self._posterior.model_size)

    @property
    def variance_explained(self) -> dict[str, float]:
        """The share of variance explained: ``mean``, ``sd``, and 95% ``lower`` and ``upper``."""
        return msgspec.structs.asdict(self._posterior.variance_explained)

    @property
    def background_share(self) -> dict[str, float] | None:
        """The background's share of the variance that the selected variables leave.

        It has the keys of ``variance_explained``, and is None if there is no background.
        """
        return msgspec.to_builtins(self._posterior.background_share)

    @property
    def dispersion(self) -> dict[str, float] | None:
        """The negative binomial's φ, with the keys of ``variance_explained``, or else None."""
        return msgspec.to_builtins(self._posterior.dispersion)

    @property
    def slab(self) -> dict[str, dict[str, float]]:
        """Estimates of ``g`` and of each component's weight under the mixture slab.

        Each has the keys of ``variance_explained``. Under other slabs the dict is empty.
        """
        return msgspec.to_builtins(self._posterior.slab)

    @property
    def effects(self) -> pa.Table:
        """95% intervals for the variables whose PIP is 0.01 or more, likeliest first."""
        effects = self._posterior.effects
        rows = [effect.index for effect in effects]
        columns = {"variable": self._names(rows), "index": rows}
        columns |= {"pip": self.pip[rows].tolist(), "beta": self.beta[rows].tolist()}
        columns |= {name: [getattr(e, name) for e in effects] for name in ("lower", "upper")}
        for name in Estimate.__struct_fields__:
            columns[f"{name}_if_included"] = [getattr(e.if_included, name) for e in effects]
        return pa.table(columns)

    @property
    def covariate_effects(self) -> pa.Table:
        """The intercept and each covariate: ``mean``, ``sd``, ``lower`` and ``upper``."""
        effects = self._posterior.covariate_effects.items()
        rows = [{"covariate": name, **msgspec.structs.asdict(effect)} for name, effect in effects]
        return pa.Table.from_pylist(rows)

    def _predict(self, options: dict[str, Any], objects: Objects) -> Prediction:
        """Predict for new data, which are read as the run's were unless ``options`` differ."""
        given = {name: value for name, value in options.items() if value is not None}
        coding = given.pop("coding", None)
        inputs = parse(Inputs, self._record.reading | given)
        run = self._record, self._summary, self._means, self._posterior, Sample(self._draws)
        return predict(*run, self._background, inputs, objects, coding)

    def predict(
        self, X: Any, *, covariates: Any = None, offset: Any = None, **options: Any
    ) -> Floats:
        """The expected trait (a probability, or a mean count) of each individual in ``X``.

        ``X`` is an array with the training columns, or anything with names that :func:`fit`
        takes. ``options`` are the flags of `raybvs predict`, which default to the run's own.
        Absent variables are reported as a warning.
        """
        files, objects = split_data({"X": X, "covariates": covariates, "offset": offset})
        prediction = self._predict(files | options, objects)
        for note in prediction.notes:
            warnings.warn(note, stacklevel=2)
        return prediction.values

    def to_arviz(self, variables: Any = None) -> Any:
        """The draws for ArviZ, resampled in order so that each counts equally.

        ``inclusion`` and ``beta`` cover the given indices, by default the 100 likeliest.
        """
        arviz = require("arviz", extra="arviz", purpose="to_arviz")
        xarray = require("xarray", extra="arviz", purpose="to_arviz")
        rows = largest(self.pip, _ARVIZ_VARIABLES) if variables is None else np.asarray(variables)
        chosen = resample(self._draws.mass())[:, :, None]
        draws = self._draws.transformed(lambda array: np.take_along_axis(array, chosen, axis=1))
        inclusion = np.stack([(draws.variable == j).any(axis=2) for j in rows], axis=2)
        beta = np.stack([(draws.beta * (draws.variable == j)).sum(axis=2) for j in rows], axis=2)
        by_draw = ("chain", "draw")
        coords = {name: np.arange(size) for name, size in zip(by_draw, chosen.shape, strict=False)}
        scalars = ["size", "variance_explained"]
        scalars += family_named(self._record.settings.family).parameters
        if self._record.settings.learns_g:
            scalars.append("g")
        scalars += self._record.hyperparameters[1:]
        posterior: dict[str, Any] = {name: (by_draw, draws.stat(name)) for name in scalars}
        is_old = arviz.__version__.startswith("0.")
        dimension = "variable" if is_old else "variant"  # ArviZ 1 has its own use for "variable".
        posterior["inclusion"] = (*by_draw, dimension), inclusion.astype(np.int8)
        posterior["beta"] = (*by_draw, dimension), beta
        posterior["covariate_effect"] = (*by_draw, "covariate"), draws.covariate_effect
        names = self._names(rows)
        counts = Counter(names)
        distinct = [f"{n}#{j}" if counts[n] > 1 else n for n, j in zip(names, rows, strict=True)]
        labels = {dimension: distinct, "covariate": list(self._posterior.covariate_effects)}
        stat_names = {"lp": "log_posterior", "acceptance_rate": "acceptance_rate"}
        stats = {theirs: (by_draw, draws.stat(ours)) for theirs, ours in stat_names.items()}
        groups = {
            "posterior": xarray.Dataset(posterior, coords | labels),
            "sample_stats": xarray.Dataset(stats, coords),
        }
        return arviz.InferenceData(**groups) if is_old else xarray.DataTree.from_dict(groups)

    def _top(self, count: int) -> list[dict[str, Any]]:
        """The likeliest variables' rows of the summary, with the credible set of each."""
        sets = self._posterior.credible_sets
        set_of = {j: number for number, found in enumerate(sets, 1) for j in found.members}
        rows = largest(self.pip, count)
        return [
            row | {"index": j, "set": set_of.get(j)}
            for j, row in zip(rows.tolist(), self._summary.take(rows).to_pylist(), strict=True)
            if row["status"] in (INCLUDED, IMPUTED)
        ]

    def _overview(self) -> list[str]:
        """The lines that head a printed result: its size, how it ended, and its warnings."""
        record = self._record
        size = f"{record.n:,} individuals, {record.p:,} variables, sampler {record.sampler.name}."
        return [size, verdict.headline(record), *record.warnings]

    def __repr__(self) -> str:
        rows = [f"  {row['pip']:.3f}  {printable(row['variable'])}" for row in self._top(10)]
        return "raybvs.Result: " + "\n".join([*self._overview(), "    PIP  variable", *rows])

    def _repr_html_(self) -> str:
        columns = ("variable", "pip", "pip_mcse", "beta", "set")

        def cell(value: Any) -> str:
            text = f"{value:.3g}" if isinstance(value, float) else "" if value is None else value
            return f"<td>{html.escape(str(text))}</td>"

        head = "".join(f"<th>{name}</th>" for name in columns)
        rows = ("".join(cell(row[name]) for name in columns) for row in self._top(10))
        text = "<br>".join(map(html.escape, self._overview()))
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        return f"<p><b>raybvs.Result</b>: {text}</p><table><tr>{head}</tr>{body}</table>"
