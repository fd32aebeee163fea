"""A scikit-learn estimator and feature selector."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np

from raybvs.api import fit
from raybvs.errors import require
from raybvs.system.native.structs import Floats

if not TYPE_CHECKING:
    require("sklearn", extra="sklearn", purpose="BayesianSelector")
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

# What scikit-learn's validation should let through: sparse matrices, and NaN for a missing value.
_ACCEPTED = {"accept_sparse": "csc", "ensure_all_finite": "allow-nan"}


class BayesianSelector(SelectorMixin, RegressorMixin, BaseEstimator):
    """Predicts by model averaging, and selects the features whose PIP is above ``threshold``.

    The other parameters are those of :func:`raybvs.fit`; any more go in ``fit_options``.
    After ``fit``, ``result_`` is the :class:`raybvs.Result`, ``pip_`` its PIPs and ``coef_`` its
    mean effects. Binomial predictions are probabilities.
    """

    def __init__(
        self,
        *,
        threshold: float = 0.5,
        family: str = "gaussian",
        slab: str = "independent",
        g: float | str | None = None,
        size_prior: str = "beta-binomial",
        expected_size: float | None = None,
        background: bool = False,
        kinship: Any = None,
        background_share: float | None = None,
        seed: int = 0,
        fit_options: dict[str, Any] | None = None,
    ) -> None:
        self.threshold = threshold
        self.family = family
        self.slab = slab
        self.g = g
        self.size_prior = size_prior
        self.expected_size = expected_size
        self.background = background
        self.kinship = kinship
        self.background_share = background_share
        self.seed = seed
        self.fit_options = fit_options

    def fit(self, X: Any, y: Any) -> Self:
        """Sample the posterior over which columns of ``X`` affect ``y``."""
        X, y = validate_data(self, X, y, **_ACCEPTED)
        options = self.get_params()
        del options["threshold"]
        more = options.pop("fit_options") or {}
        self.result_ = fit(X, y, **options | more)
        self.pip_, self.coef_ = self.result_.pip, self.result_.beta
        return self

    def predict(self, X: Any) -> Floats:
        """The expected trait of each row of ``X``, averaged over models."""
        check_is_fitted(self)
        return self.result_.predict(validate_data(self, X, reset=False, **_ACCEPTED))

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return self.pip_ > self.threshold

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags
