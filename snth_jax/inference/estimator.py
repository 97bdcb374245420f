"""SNTH as a scikit-learn estimator."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from snth_jax.errors import import_extra
from snth_jax.inference import margins
from snth_jax.inference.fitting import fit
from snth_jax.inference.frames import named_array

import_extra("sklearn", "sklearn")

from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data  # noqa: E402


class SNTHEstimator(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """A density estimator, and a transformer that makes each column standard normal.

    The arguments are those of :func:`fit`. After fitting, ``result_`` is the ``FitResult``.
    Missing cells stay missing.

    >>> scores = sj.SNTHEstimator().fit_transform(sj.datasets.wine())
    >>> scores.std(axis=0).round(1).tolist()
    [1.0, 1.0, 1.0]
    """

    def __init__(
        self,
        *,
        method: str = "mle",
        penalty: bool | str = "auto",
        fixed: Mapping[str, Any] | None = None,
    ) -> None:
        self.method = method
        self.penalty = penalty
        self.fixed = fixed

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.estimator_type = "density_estimator"
        tags.input_tags.allow_nan = self.method == "mle"
        return tags

    def _checked(self, X: Any, **options: Any) -> np.ndarray:
        finite = "allow-nan" if self.method == "mle" else True
        return validate_data(self, X, dtype=np.float64, ensure_all_finite=finite, **options)

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> "SNTHEstimator":
        """Fit the rows of X; ``y`` is ignored."""
        X = self._checked(X, ensure_min_samples=2)
        if hasattr(self, "feature_names_in_"):
            X = named_array(X, self.feature_names_in_)
        self.result_ = fit(X, weights=sample_weight, **self.get_params())
        return self

    def score_samples(self, X: Any) -> np.ndarray:
        """Each row's log-density."""
        check_is_fitted(self)
        return self.result_.log_prob(self._checked(X, reset=False))

    def score(self, X: Any, y: Any = None) -> float:
        """The mean log-density."""
        return float(self.score_samples(X).mean())

    def sample(self, n_samples: int = 1, random_state: Any = None) -> np.ndarray:
        """Random rows."""
        check_is_fitted(self)
        return self.result_.sample(
            n_samples, seed=check_random_state(random_state).randint(2**31 - 1)
        )

    def transform(self, X: Any) -> np.ndarray:
        """Normal scores Φ⁻¹(F(x)), column by column."""
        check_is_fitted(self)
        x = self._checked(X, reset=False) - self.result_.params.loc
        return margins.to_normal(self.result_, x)

    def inverse_transform(self, X: Any) -> np.ndarray:
        """The values that have these normal scores."""
        check_is_fitted(self)
        with warnings.catch_warnings():  # `transform` returns an array, without names
            warnings.filterwarnings("ignore", "X does not have valid feature names")
            scores = self._checked(X, reset=False)
        return np.add(self.result_.params.loc, margins.from_normal(self.result_, scores))
