"""Penalised initial estimates from scikit-learn, for the samplers that start from one."""

import warnings
from types import ModuleType

import numpy as np

from raybvs.data.design import Trait
from raybvs.errors import require
from raybvs.models.glm.generalised import LARGE_COUNT, find_mode
from raybvs.models.individuals import IndividualLikelihood
from raybvs.models.problem import Problem
from raybvs.models.scoring.ranking import marginal_ranking
from raybvs.system.native.arrays import largest
from raybvs.system.native.structs import Floats, Floats2D, Ints

# The fit works on a dense matrix of about this many values at most, or 160 MB. The variables with
# the best marginal scores are the ones kept.
_MOST_VALUES = 20_000_000
# The most variables in the fit. More would slow it, and it only has to give a start.
_MOST_VARIABLES = 2000
# Covariates are stretched to this standard deviation. That shrinks their penalty, which
# scikit-learn cannot switch off for single columns, until they are nearly free.
_FIXED_BOOST = 30.0
# The penalties to try, relative to the smallest that selects nothing. The path can be long, since
# the search stops soon after the cross-validated loss turns upwards.
_PATH = np.geomspace(1.0, 1e-6, 41)
# The most reweighted fits at one penalty. A few do, as each penalty starts from the last one's fit.
_REWEIGHTINGS = 4


def scikit_learn() -> ModuleType:
    """Import scikit-learn's linear models, or tell the user how to install them."""
    return require("sklearn.linear_model", extra="sklearn", purpose="A lasso start")


class _LogCounts:
    """A stand-in for a count likelihood, which fits log counts by least squares.

    Under the true likelihood the few largest counts would decide the cross-validation, which then
    often chooses no variable at all.
    """

    linear = True

    def __init__(self, trait: Trait) -> None:
        self.values = np.log(trait.values + 0.5) - trait.offset

    def null_coefficients(self) -> Floats:
        return self.values.mean(keepdims=True)

    def working_residuals(self, eta: Floats, rows: Ints) -> tuple[Floats, Floats]:
        return self.values[rows] - eta, np.ones(len(rows))

    def loss(self, eta: Floats, rows: Ints) -> float:
        return float(np.square(self.values[rows] - eta).sum())


class _Path:
    """Elastic-net fits on some individuals, each warm-started from the one before."""

    def __init__(
        self,
        likelihood: IndividualLikelihood | _LogCounts,
        columns: Floats2D,
        rows: Ints,
        l1_share: float,
    ) -> None:
        self.likelihood, self.rows = likelihood, rows
        self.columns = np.asfortranarray(columns[rows])
        self.model = scikit_learn().ElasticNet(l1_ratio=l1_share, warm_start=True, max_iter=50)
        self.model.coef_ = self.coefficients = np.zeros(columns.shape[1])
        self.intercept = likelihood.null_coefficients()[0]

    def predictor(self, columns: Floats2D) -> Floats:
        return self.intercept + columns @ self.coefficients

    def fit(self, penalty: float) -> None:
        """Iteratively reweighted least squares, with steps short enough not to overflow."""
        for _ in range(1 if self.likelihood.linear else _REWEIGHTINGS):
            eta = self.predictor(self.columns)
            residual, weights = self.likelihood.working_residuals(eta, self.rows)
            self.model.set_params(alpha=penalty / weights.mean())
            self.model.fit(self.columns, eta + residual / weights, sample_weight=weights)
            change = np.abs(self.model.predict(self.columns) - eta).max()
            length = 1.0 if self.likelihood.linear else min(1.0, 3.0 / max(change, 1e-12))
            self.coefficients = self.coefficients + length * (self.model.coef_ - self.coefficients)
            self.intercept += length * (self.model.intercept_ - self.intercept)
            if change < 0.1:
                break


def _refit(problem: Problem[IndividualLikelihood], estimate: Floats) -> None:
    """Refit the support in place by the true likelihood, whose large counts swamp any penalty."""
    glm = problem.likelihood.workspace(problem.prior.cap, problem.prior.g)
    active = support(problem, estimate)
    coordinates = np.r_[: glm.fixed, glm.fixed + active]
    find_mode(glm, active, estimate[coordinates])
    estimate[coordinates] = glm.theta[: len(coordinates)]


def penalised_fit(problem: Problem[IndividualLikelihood], l1_share: float, threads: int) -> Floats:
    """Fit an elastic net, and return the fixed coefficients followed by all p others.

    ``l1_share`` is 1 for the lasso and 0 for ridge regression. The penalty is chosen by three-fold
    cross-validation. In the Gaussian family, the fixed coefficients are those for the residual
    trait.
    """
    likelihood = problem.likelihood
    n, fixed, everyone = problem.n, len(likelihood.fixed), np.arange(problem.n)
    count = min(_MOST_VARIABLES, max(_MOST_VALUES // n, 50))
    chosen = np.sort(marginal_ranking(likelihood.least_squares, problem.prior, count))
    spread = np.sqrt(likelihood.matrix.sum_of_squares[chosen] / n)
    boost = _FIXED_BOOST / likelihood.fixed[1:].std(axis=1)
    standardised = likelihood.matrix.dense(chosen) / spread[:, None]
    columns = np.vstack([likelihood.fixed[1:] * boost[:, None], standardised]).T
    is_sparse_glm = l1_share > 0 and not likelihood.linear
    is_large = is_sparse_glm and likelihood.trait.values.max() > LARGE_COUNT
    fitted = _LogCounts(likelihood.trait) if is_large else likelihood
    held_out = [everyone[fold::3] for fold in range(3)]
    whole = _Path(fitted, columns, everyone, l1_share)
    parts = [_Path(fitted, columns, np.delete(everyone, rows), l1_share) for rows in held_out]
    whole.fit(1e100)  # So large a penalty fits the intercept alone.
    residual = fitted.working_residuals(whole.predictor(columns), everyone)[0]
    penalties = _PATH * np.abs(standardised @ residual).max() / n / max(l1_share, 0.01)
    losses: list[float] = []
    most = max(n // 4, 20) if l1_share else np.inf
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A rough fit is enough, and unconverged ones say so.
        for penalty in penalties:
            for part in parts:
                part.fit(penalty)
            folds = zip(parts, held_out, strict=True)
            loss = sum(fitted.loss(part.predictor(columns[rows]), rows) for part, rows in folds)
            losses.append(loss)
            if len(losses) > np.argmin(losses) + 2 or np.count_nonzero(part.coefficients) > most:
                break
        for penalty in penalties[: np.argmin(losses) + 1]:
            whole.fit(penalty)
    estimate = np.zeros(fixed + problem.p)
    estimate[0] = whole.intercept / likelihood.fixed[0, 0]
    estimate[1:fixed] = whole.coefficients[: fixed - 1] * boost
    scale = likelihood.least_squares.scale[chosen]
    estimate[fixed + chosen] = whole.coefficients[fixed - 1 :] / spread / scale
    if is_large:
        _refit(problem, estimate)
    return estimate


def support(problem: Problem[IndividualLikelihood], estimate: Floats) -> Ints:
    """The variables with the largest coefficients, up to a number that a sampler can move from."""
    sizes = np.abs(estimate[problem.likelihood.fixed_count :])
    count = min(int(np.count_nonzero(sizes)), max(problem.n // 4, 1), problem.prior.cap)
    return largest(sizes, count)


def noise_variance(problem: Problem[IndividualLikelihood], estimate: Floats) -> float:
    """Estimate σ², in the sampler's units, by least squares on the lasso's support.

    The weakest variable is dropped until all pass the universal threshold, t² > 2 log p, since
    those below it fit noise. If none passes, the estimate is 1.
    """
    likelihood = problem.likelihood
    y, fixed = likelihood.trait.residual / likelihood.unit, likelihood.fixed
    columns = likelihood.matrix.dense(support(problem, estimate))
    columns -= columns @ fixed.T @ fixed
    while len(columns):
        inverse = np.linalg.pinv(columns @ columns.T, hermitian=True)
        beta = inverse @ (columns @ y)
        variance = np.square(y - beta @ columns).sum() / max(problem.n - len(fixed) - len(beta), 1)
        squares = beta**2 / np.maximum(variance * inverse.diagonal(), 1e-300)
        if squares.min() > 2 * np.log(problem.p):
            return max(float(variance), 1e-12)
        columns = np.delete(columns, squares.argmin(), axis=0)
    return 1.0
