"""``SNTHEstimator``: ``fit`` as a scikit-learn density estimator and transformer.

Input checks and scores are inherited from ``DensityEstimator``. Its ``_new_rows`` validates X and
splits the features into the modelled columns and the covariates, and its ``_join`` puts them back
together. "As in `fit`" refers to the function ``snth_jax.fit``, not to the method.

scikit-learn is optional, so this module is imported only when the class is first used.
"""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from jax.sharding import Mesh
from numpy.typing import ArrayLike, DTypeLike

from snth_jax.api.density_estimator import DensityEstimator
from snth_jax.api.fit import fit
from snth_jax.api.result import FitResult
from snth_jax.data.argument_types import Bounds, ColumnChoice, TableLike
from snth_jax.data.interactions import Interactions
from snth_jax.data.seeds import Seed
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
    """A scikit-learn density estimator, and a transformer to normal scores (z-scores).

    `transform` makes each column standard normal under the fitted model, like a parametric
    `QuantileTransformer`. Missing values stay missing. After fitting, `result_` is the `FitResult`.

    Args:
        method: The estimation method, as in `fit`.
        penalty: Whether to penalise the skewness, as in `fit`.
        fixed: Parameters to hold at given values, as in `fit`.
        bounds: Bounds of the columns, as in `fit`. A value on a bound gets the normal score at the
            midpoint of the point mass there.
        margins: Plain or flexible margins, as in `fit`.
        extrapolation: Whether tails are tempered outside the range of the data, as in `fit`.
        shrink: Whether to use shrinkage priors, as in `fit`.
        discrete: The binary, ordinal and count columns, as in `fit`.
        family: The family of distributions, as in `fit`.
        dtype: The floating-point precision, as in `fit`.
        missing: How missing values are treated, as in `fit`.
        max_steps: The limit on likelihood evaluations from one start, as in `fit`.
        covariates: Names or positions of the features that explain the others. Densities and
            normal scores are then conditional on those, which `transform` passes through.
        smooth: The covariates that get penalised splines, as in `fit`.
        spread: Covariates of the log scale (heteroscedasticity), as in `fit`.
        interactions: Pairs of covariates that interact, as in `fit`.
        mesh: The devices over which rows are sharded, as in `fit`.
        parts: Your own fitted transformations, as in `fit`.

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
        bounds: Bounds = None,
        margins: str = "plain",
        extrapolation: str = "auto",
        shrink: bool = False,
        discrete: ColumnChoice = None,
        family: str = "snth",
        dtype: DTypeLike = "float64",
        missing: str = "marginalize",
        max_steps: int = limits.MAX_STEPS,
        covariates: Sequence[str | int] | None = None,
        smooth: ColumnChoice = None,
        spread: ColumnChoice = None,
        interactions: Interactions = None,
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

    def _fit_result(
        self, modelled: TableLike, weights: np.ndarray, options: dict[str, Any]
    ) -> FitResult:
        """Fit the features that are not covariates. ``options`` are the constructor's arguments.

        In those, ``covariates`` has been replaced by the covariates' values.
        """
        return fit(modelled, weights=weights, **options)

    def _defaults(self) -> dict[str, Any]:
        """Return the constructor's defaults, which fill in options that an older pickle lacks."""
        return SNTHEstimator().get_params()

    @property
    def _allows_missing(self) -> bool:
        """Whether X may contain NaN. The two-stage method can drop it, but not marginalise it."""
        return self.missing == "drop" or (self.method == "mle" and super()._allows_missing)

    def fit(self, X: TableLike, y: object = None, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the distribution to the rows of X.

        Args:
            X: Rows of shape (n_samples, n_features). NaN marks a missing value.
            y: Not used; scikit-learn passes it.
            sample_weight: Frequency weights: how many times each row was observed.

        Returns:
            The estimator.

        Examples:
            >>> e = sj.SNTHEstimator().fit(sj.datasets.wine())
            >>> e.result_.status
            'converged'
        """
        return self._fit(X, sample_weight)

    def sample(self, n_samples: int = 1, random_state: Seed = None) -> np.ndarray:
        """Simulate rows from the fitted model. Covariates are resampled from the fitted rows.

        Args:
            n_samples: The number of rows to draw.
            random_state: A seed, a NumPy generator or a JAX key.

        Returns:
            An array of shape (n_samples, n_features).

        Examples:
            >>> e = sj.SNTHEstimator().fit(sj.datasets.wine())
            >>> e.sample(2, random_state=0).shape
            (2, 3)
        """
        return self._sample_rows(n_samples, self._seed_of(random_state))

    def transform(self, X: TableLike) -> np.ndarray:
        """Return the normal scores, or z-scores, Φ⁻¹(F(x)), with F each column's fitted cdf.

        Args:
            X: Rows of shape (n_samples, n_features). NaN marks a missing value.

        Returns:
            An array shaped like X.

        Examples:
            >>> e = sj.SNTHEstimator().fit(sj.datasets.wine())
            >>> np.sign(e.transform([[200, 10, 20]])).tolist()
            [[1.0, -1.0, 1.0]]
        """
        modelled, covariates = self._new_rows(X)
        model = model_of(self.result_)
        matched_rows = rows.rows_of(model, modelled, covariates)  # in the model's order of columns
        scores = columns.to_normal(model, matched_rows)
        return self._join(scores, covariates)

    def inverse_transform(self, X: TableLike) -> np.ndarray:
        """Return the values that have these normal scores, which undoes `transform`.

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
            scores = self._validated(X, reset=False)
        covariates = scores[:, self._is_covariate]
        modelled_scores = scores[:, ~self._is_covariate]
        values = columns.from_normal(model_of(self.result_), modelled_scores, covariates)
        return self._join(values, covariates)
