"""A mixture as a scikit-learn estimator."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from jax.sharding import Mesh

from snth_jax.api.choosing import fit_mixture
from snth_jax.api.density_estimator import DensityEstimator
from snth_jax.engine.runtime.precision import precision
from snth_jax.errors import import_extra
from snth_jax.fitting import limits
from snth_jax.fitting.model import model_of
from snth_jax.fitting.parts.base import Part
from snth_jax.public import public
from snth_jax.results.prediction import rows

import_extra("sklearn", "sklearn")

from sklearn.utils.validation import check_is_fitted  # noqa: E402


@public
class SNTHMixture(DensityEstimator):
    """A mixture of skewed, heavy-tailed groups, in the shape of scikit-learn's `GaussianMixture`.

    After fitting, `result_` is the `MixtureResult`.

    Args:
        n_components: How many; by default the number with the lowest BIC.
        family: As in `fit_mixture`.
        bounds: As in `fit_mixture`.
        margins: As in `fit_mixture`.
        extrapolation: As in `fit_mixture`.
        shrink: As in `fit_mixture`.
        discrete: As in `fit_mixture`.
        missing: As in `fit_mixture`.
        max_steps: As in `fit_mixture`.
        covariates: Names or positions of the features that explain the others. Scores and
            memberships are then given those features.
        smooth: As in `fit_mixture`.
        spread: As in `fit_mixture`.
        interactions: As in `fit_mixture`.
        mesh: As in `fit_mixture`.
        parts: As in `fit_mixture`.
        random_state: A seed or a NumPy generator, for the starts and `sample`. Without one the
            fit uses seed 0, so it repeats.

    Examples:
        >>> X = np.random.default_rng(0).normal([[0]] * 300 + [[20]] * 100)
        >>> sj.SNTHMixture().fit(X).weights_.round(2).tolist()
        [0.75, 0.25]
    """

    result_: Any

    def __init__(
        self,
        n_components: int | None = None,
        *,
        family: str = "snth",
        bounds: Any = None,
        margins: str = "plain",
        extrapolation: str = "auto",
        shrink: bool = False,
        discrete: Any = None,
        missing: str = "marginalize",
        max_steps: int = limits.MAX_STEPS,
        covariates: Sequence[str | int] | None = None,
        smooth: Any = None,
        spread: Any = None,
        interactions: Any = None,
        mesh: Mesh | None = None,
        parts: Sequence[Part] = (),
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.family = family
        self.bounds = bounds
        self.margins = margins
        self.extrapolation = extrapolation
        self.shrink = shrink
        self.discrete = discrete
        self.missing = missing
        self.max_steps = max_steps
        self.covariates = covariates
        self.smooth = smooth
        self.spread = spread
        self.interactions = interactions
        self.mesh = mesh
        self.parts = parts
        self.random_state = random_state

    def _defaults(self) -> dict[str, Any]:
        return SNTHMixture().get_params()

    def _seed(self) -> int:
        if isinstance(self.random_state, int | np.integer):
            return int(self.random_state)
        return self._seed_of(self.random_state)

    def _fitted(self, cells: Any, weights: np.ndarray, options: dict[str, Any]) -> Any:
        del options["n_components"], options["random_state"]
        seed = 0 if self.random_state is None else self._seed()
        return fit_mixture(cells, self.n_components, weights=weights, seed=seed, **options)

    @property
    def _result(self) -> Any:
        check_is_fitted(self)
        return self.result_

    @property
    def n_components_(self) -> int:
        """How many components were fitted."""
        return len(self.weights_)

    @property
    def weights_(self) -> np.ndarray:
        """The components' proportions, from the largest down."""
        return self._result.proportions

    @property
    def means_(self) -> np.ndarray:
        """Component means, of shape (components, n_features); inf or NaN where there is none."""
        model = model_of(self._result)
        if model.schema.covariate_names:
            raise AttributeError("means_ depend on the covariates: see result_.params")
        return np.array(
            [rows.means(replace(model, law=own), np.zeros((1, 0))) for own in model.law.components]
        )

    @property
    def covariances_(self) -> np.ndarray:
        """The components' covariance matrices; inf or NaN where there is none."""
        if self._result.covariate_names:
            raise AttributeError("covariances_ may depend on the covariates: see result_.params")
        with precision():
            return np.array([each.covariance_matrix for each in self._result.components])

    @property
    def converged_(self) -> bool:
        """Whether the search converged."""
        return self._result.status == "converged"

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit the rows of X.

        Args:
            X: Rows of shape (n_samples, n_features); NaN marks a missing cell.
            y: Not used; scikit-learn passes it.
            sample_weight: How many times each row was observed.

        Returns:
            The estimator.

        Examples:
            >>> X = np.random.default_rng(0).normal([[0]] * 300 + [[20]] * 100)
            >>> sj.SNTHMixture().fit(X).n_components_
            2
        """
        return self._fit(X, sample_weight)

    def predict_proba(self, X: Any) -> np.ndarray:
        """Each row's probability of coming from each component.

        Args:
            X: Rows of shape (n_samples, n_features); NaN marks a missing cell.

        Returns:
            An array of shape (n_samples, components).

        Examples:
            >>> X = np.random.default_rng(0).normal([[0]] * 300 + [[20]] * 100)
            >>> sj.SNTHMixture(2).fit(X).predict_proba([[20]]).round(2).tolist()
            [[0.0, 1.0]]
        """
        cells, covariates = self._new_rows(X)
        return self._result.membership(cells, covariates=covariates)

    def predict(self, X: Any) -> np.ndarray:
        """Each row's likeliest component.

        Args:
            X: Rows of shape (n_samples, n_features); NaN marks a missing cell.

        Returns:
            One integer for each row.

        Examples:
            >>> X = np.random.default_rng(0).normal([[0]] * 300 + [[20]] * 100)
            >>> sj.SNTHMixture(2).fit(X).predict([[20], [0]]).tolist()
            [1, 0]
        """
        cells, covariates = self._new_rows(X)
        return self._result.classify(cells, covariates=covariates)

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> np.ndarray:
        """`fit`, and then `predict` on the same rows.

        Args:
            X: Rows of shape (n_samples, n_features); NaN marks a missing cell.
            y: Not used; scikit-learn passes it.
            sample_weight: How many times each row was observed.

        Returns:
            One integer for each row.

        Examples:
            >>> X = np.random.default_rng(0).normal([[0]] * 300 + [[20]] * 100)
            >>> np.bincount(sj.SNTHMixture(2).fit_predict(X)).tolist()
            [300, 100]
        """
        return self.fit(X, sample_weight=sample_weight).predict(X)

    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Random rows.

        Args:
            n_samples: How many rows.

        Returns:
            The rows, and the component of each.

        Examples:
            >>> X = np.random.default_rng(0).normal([[0]] * 300 + [[20]] * 100)
            >>> [each.shape for each in sj.SNTHMixture(2).fit(X).sample(5)]
            [(5, 1), (5,)]
        """
        seed = self._seed()
        draws = self._draws(n_samples, seed)
        model = model_of(self._result)
        x = rows.drawn_design(model, None, n_samples, seed)  # the same seed takes the same rows
        return draws, rows.drawn_components(model, x, seed)

    def aic(self, X: Any) -> float:
        """Akaike's criterion on these rows.

        Args:
            X: Rows of shape (n_samples, n_features); NaN marks a missing cell.

        Returns:
            A number; lower is better.

        Examples:
            >>> X = np.random.default_rng(0).normal([[0]] * 300 + [[20]] * 100)
            >>> e = sj.SNTHMixture(2).fit(X)
            >>> round(e.aic(X) - e.result_.aic)
            0
        """
        return float(
            2 * self._result.n_params - 2 * self.score_samples(X)[self._is_counted(X)].sum()
        )

    def bic(self, X: Any) -> float:
        """Schwarz's criterion on these rows.

        Args:
            X: Rows of shape (n_samples, n_features); NaN marks a missing cell.

        Returns:
            A number; lower is better.

        Examples:
            >>> X = np.random.default_rng(0).normal([[0]] * 300 + [[20]] * 100)
            >>> sj.SNTHMixture(2).fit(X).bic(X) < sj.SNTHMixture(3).fit(X).bic(X)
            True
        """
        density = self.score_samples(X)[self._is_counted(X)]
        return float(self._result.n_params * np.log(len(density)) - 2 * density.sum())
