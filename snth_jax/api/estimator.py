"""SNTH as a scikit-learn estimator."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from jax.sharding import Mesh

from snth_jax.api.density_estimator import DensityEstimator
from snth_jax.api.fit import fit
from snth_jax.api.result import FitResult
from snth_jax.errors import import_extra
from snth_jax.fitting import limits
from snth_jax.fitting.model import model_of
from snth_jax.fitting.parts.base import Part
from snth_jax.public import public
from snth_jax.results.prediction import columns, rows

import_extra("sklearn", "sklearn")

from sklearn.base import OneToOneFeatureMixin, TransformerMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted  # noqa: E402


@public
class SNTHEstimator(OneToOneFeatureMixin, TransformerMixin, DensityEstimator):
    """A density estimator, and a transformer that makes each column standard normal.

    After fitting, `result_` is the `FitResult`. Missing cells stay missing.

    Args:
        method: As in `fit`.
        penalty: As in `fit`.
        fixed: As in `fit`.
        bounds: As in `fit`. Values on a bound get the score of the middle of their share.
        margins: As in `fit`.
        extrapolation: As in `fit`.
        shrink: As in `fit`.
        discrete: As in `fit`.
        family: As in `fit`.
        dtype: As in `fit`.
        missing: As in `fit`.
        max_steps: As in `fit`.
        covariates: Names or positions of the features that explain the others. Scores are then
            given those features, which `transform` passes on as they are.
        smooth: As in `fit`.
        spread: As in `fit`.
        interactions: As in `fit`.
        mesh: As in `fit`.
        parts: As in `fit`.

    Examples:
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
        bounds: Any = None,
        margins: str = "plain",
        extrapolation: str = "auto",
        shrink: bool = False,
        discrete: Any = None,
        family: str = "snth",
        dtype: Any = "float64",
        missing: str = "marginalize",
        max_steps: int = limits.MAX_STEPS,
        covariates: Sequence[str | int] | None = None,
        smooth: Any = None,
        spread: Any = None,
        interactions: Any = None,
        mesh: Mesh | None = None,
        parts: Sequence[Part] = (),
    ) -> None:
        self.method = method
        self.penalty = penalty
        self.fixed = fixed
        self.bounds = bounds
        self.margins = margins
        self.extrapolation = extrapolation
        self.shrink = shrink
        self.discrete = discrete
        self.family = family
        self.dtype = dtype
        self.missing = missing
        self.max_steps = max_steps
        self.covariates = covariates
        self.smooth = smooth
        self.spread = spread
        self.interactions = interactions
        self.mesh = mesh
        self.parts = parts

    def _fitted(self, cells: Any, weights: np.ndarray, options: dict[str, Any]) -> FitResult:
        return fit(cells, weights=weights, **options)

    def _defaults(self) -> dict[str, Any]:
        return SNTHEstimator().get_params()

    @property
    def _takes_holes(self) -> bool:
        return self.missing == "drop" or (self.method == "mle" and super()._takes_holes)

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit the rows of X.

        Args:
            X: Rows of shape (n_samples, n_features); NaN marks a missing cell.
            y: Not used; scikit-learn passes it.
            sample_weight: How many times each row was observed.

        Returns:
            The estimator.

        Examples:
            >>> e = sj.SNTHEstimator().fit(sj.datasets.wine())
            >>> e.result_.status
            'converged'
        """
        return self._fit(X, sample_weight)

    def sample(self, n_samples: int = 1, random_state: Any = None) -> np.ndarray:
        """Random rows.

        Args:
            n_samples: How many rows.
            random_state: A seed, a NumPy generator or a JAX key.

        Returns:
            An array of shape (n_samples, n_features).

        Examples:
            >>> e = sj.SNTHEstimator().fit(sj.datasets.wine())
            >>> e.sample(2, random_state=0).shape
            (2, 3)
        """
        return self._draws(n_samples, self._seed_of(random_state))

    def transform(self, X: Any) -> np.ndarray:
        """Normal scores Φ⁻¹(F(x)), column by column.

        Args:
            X: Rows of shape (n_samples, n_features); NaN marks a missing cell.

        Returns:
            An array shaped like X.

        Examples:
            >>> e = sj.SNTHEstimator().fit(sj.datasets.wine())
            >>> np.sign(e.transform([[200, 10, 20]])).tolist()
            [[1.0, -1.0, 1.0]]
        """
        cells, covariates = self._new_rows(X)
        model = model_of(self.result_)
        scores = columns.to_normal(model, rows.rows_of(model, cells, covariates))
        return self._joined(scores, covariates)

    def inverse_transform(self, X: Any) -> np.ndarray:
        """The values that have these normal scores.

        Args:
            X: Normal scores of shape (n_samples, n_features).

        Returns:
            An array shaped like X.

        Examples:
            >>> e = sj.SNTHEstimator().fit(sj.datasets.wine())
            >>> e.inverse_transform(e.transform([[90, 60, 8]])).round(6).tolist()
            [[90.0, 60.0, 8.0]]
        """
        check_is_fitted(self)
        with warnings.catch_warnings():  # whether scores have names depends on `set_output`
            warnings.filterwarnings("ignore", "X (does not have valid|has) feature names")
            scores = self._checked(X, reset=False)
        x = scores[:, self._is_covariate]
        values = columns.from_normal(model_of(self.result_), scores[:, ~self._is_covariate], x)
        return self._joined(values, x)
