"""``SNTHMixture``: ``fit_mixture`` as a scikit-learn estimator, for model-based clustering.

Input checks and scores are inherited from ``DensityEstimator``. Its ``_new_rows`` validates X and
splits the features into the modelled columns and the covariates. Its ``_is_counted`` marks the rows
that count in a score: all of them, or with ``missing="drop"`` the complete ones.

scikit-learn is optional, so this module is imported only when the class is first used.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from jax.sharding import Mesh
from numpy.typing import ArrayLike

from snth_jax.api.choosing import fit_mixture
from snth_jax.api.density_estimator import DensityEstimator
from snth_jax.api.mixture_result import MixtureResult
from snth_jax.data.argument_types import Bounds, ColumnChoice, TableLike
from snth_jax.data.interactions import Interactions
from snth_jax.data.seeds import Seed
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
    """A mixture of skewed, heavy-tailed components, with the interface of `GaussianMixture`.

    It is a scikit-learn estimator for clustering and density estimation. After fitting, `result_`
    is the `MixtureResult`.

    Args:
        n_components: The number of components. By default it is chosen by BIC.
        family: The family of distributions, as in `fit_mixture`.
        bounds: Bounds of the columns, as in `fit_mixture`.
        margins: Plain or flexible margins, as in `fit_mixture`.
        extrapolation: Whether tails are tempered outside the range of the data, as in
            `fit_mixture`.
        shrink: Whether to use shrinkage priors, as in `fit_mixture`.
        discrete: The binary, ordinal and count columns, as in `fit_mixture`.
        missing: How missing values are treated, as in `fit_mixture`.
        max_steps: The limit on likelihood evaluations from one start, as in `fit_mixture`.
        covariates: Names or positions of the features that explain the others. Densities and
            membership probabilities are then conditional on those.
        smooth: The covariates that get penalised splines, as in `fit_mixture`.
        spread: Covariates of the log scale (heteroscedasticity), as in `fit_mixture`.
        interactions: Pairs of covariates that interact, as in `fit_mixture`.
        mesh: The devices over which rows are sharded, as in `fit_mixture`.
        parts: Your own fitted transformations, as in `fit_mixture`.
        random_state: A seed or a NumPy generator, for the starts and `sample`. Without one the
            fit uses seed 0, so it is reproducible.

    Examples:
        >>> X = np.random.default_rng(0).normal([[0]] * 300 + [[20]] * 100)
        >>> sj.SNTHMixture().fit(X).weights_.round(2).tolist()
        [0.75, 0.25]
    """

    result_: MixtureResult

    def __init__(
        self,
        n_components: int | None = None,
        *,
        family: str = "snth",
        bounds: Bounds = None,
        margins: str = "plain",
        extrapolation: str = "auto",
        shrink: bool = False,
        discrete: ColumnChoice = None,
        missing: str = "marginalize",
        max_steps: int = limits.MAX_STEPS,
        covariates: Sequence[str | int] | None = None,
        smooth: ColumnChoice = None,
        spread: ColumnChoice = None,
        interactions: Interactions = None,
        mesh: Mesh | None = None,
        parts: Sequence[Part] = (),
        random_state: Seed = None,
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
        """Return the constructor's defaults, which fill in options that an older pickle lacks."""
        return SNTHMixture().get_params()

    def _seed(self) -> int:
        """Return a seed. An integer is kept, so it gives the same fit as in `fit_mixture`."""
        if isinstance(self.random_state, int | np.integer):
            return int(self.random_state)
        return self._seed_of(self.random_state)  # None draws on NumPy's global generator

    def _fit_result(
        self, modelled: TableLike, weights: np.ndarray, options: dict[str, Any]
    ) -> MixtureResult:
        """Fit the features that are not covariates. ``options`` are the constructor's arguments.

        In those, ``covariates`` has been replaced by the covariates' values.
        """
        del options["n_components"], options["random_state"]
        seed = 0 if self.random_state is None else self._seed()
        return fit_mixture(modelled, self.n_components, weights=weights, seed=seed, **options)

    @property
    def _result(self) -> MixtureResult:
        """The fitted result. Before `fit`, this raises scikit-learn's ``NotFittedError``."""
        check_is_fitted(self)
        return self.result_

    @property
    def n_components_(self) -> int:
        """The number of fitted components."""
        return len(self.weights_)

    @property
    def weights_(self) -> np.ndarray:
        """The mixing proportions, from the largest down."""
        return self._result.proportions

    @property
    def means_(self) -> np.ndarray:
        """The components' means, of shape (components, n_features).

        A mean that does not exist is inf or NaN. A model with covariates has no such attribute.
        """
        model = model_of(self._result)
        if model.schema.covariate_names:
            raise AttributeError("means_ depend on the covariates: see result_.params")
        no_covariates = np.zeros((1, 0))
        # Make a fitted model of each component's distribution (its `law`) alone.
        components = [replace(model, law=component) for component in model.law.components]
        return np.array([rows.means(component, no_covariates) for component in components])

    @property
    def covariances_(self) -> np.ndarray:
        """The components' covariances, of shape (components, n_features, n_features).

        An entry that does not exist is inf or NaN. A model with covariates has no such attribute.
        """
        if self._result.covariate_names:
            raise AttributeError("covariances_ may depend on the covariates: see result_.params")
        with precision():  # float64
            return np.array([component.covariance_matrix for component in self._result.components])

    @property
    def converged_(self) -> bool:
        """Whether the optimiser converged."""
        return self._result.status == "converged"

    def fit(self, X: TableLike, y: object = None, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the mixture to the rows of X.

        Args:
            X: Rows of shape (n_samples, n_features). NaN marks a missing value.
            y: Not used; scikit-learn passes it.
            sample_weight: Frequency weights: how many times each row was observed.

        Returns:
            The estimator.

        Examples:
            >>> X = np.random.default_rng(0).normal([[0]] * 300 + [[20]] * 100)
            >>> sj.SNTHMixture().fit(X).n_components_
            2
        """
        return self._fit(X, sample_weight)

    def predict_proba(self, X: TableLike) -> np.ndarray:
        """Return each row's posterior probability of each component (the responsibilities).

        Args:
            X: Rows of shape (n_samples, n_features). NaN marks a missing value.

        Returns:
            An array of shape (n_samples, components).

        Examples:
            >>> X = np.random.default_rng(0).normal([[0]] * 300 + [[20]] * 100)
            >>> sj.SNTHMixture(2).fit(X).predict_proba([[20]]).round(2).tolist()
            [[0.0, 1.0]]
        """
        modelled, covariates = self._new_rows(X)
        return self._result.membership(modelled, covariates=covariates)

    def predict(self, X: TableLike) -> np.ndarray:
        """Return each row's cluster: the number of its most probable component.

        Args:
            X: Rows of shape (n_samples, n_features). NaN marks a missing value.

        Returns:
            One integer for each row.

        Examples:
            >>> X = np.random.default_rng(0).normal([[0]] * 300 + [[20]] * 100)
            >>> sj.SNTHMixture(2).fit(X).predict([[20], [0]]).tolist()
            [1, 0]
        """
        modelled, covariates = self._new_rows(X)
        return self._result.classify(modelled, covariates=covariates)

    def fit_predict(
        self, X: TableLike, y: object = None, sample_weight: ArrayLike | None = None
    ) -> np.ndarray:
        """Fit the mixture to the rows of X, and return each row's most probable component.

        Args:
            X: Rows of shape (n_samples, n_features). NaN marks a missing value.
            y: Not used; scikit-learn passes it.
            sample_weight: Frequency weights: how many times each row was observed.

        Returns:
            One integer for each row.

        Examples:
            >>> X = np.random.default_rng(0).normal([[0]] * 300 + [[20]] * 100)
            >>> np.bincount(sj.SNTHMixture(2).fit_predict(X)).tolist()
            [300, 100]
        """
        return self.fit(X, sample_weight=sample_weight).predict(X)

    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Simulate rows from the mixture. Covariates are resampled from the fitted rows.

        Args:
            n_samples: The number of rows to draw.

        Returns:
            The rows, and the component of each.

        Examples:
            >>> X = np.random.default_rng(0).normal([[0]] * 300 + [[20]] * 100)
            >>> [each.shape for each in sj.SNTHMixture(2).fit(X).sample(5)]
            [(5, 1), (5,)]
        """
        seed = self._seed()
        draws = self._sample_rows(n_samples, seed)
        model = model_of(self._result)
        # The same seed reproduces the covariates and the components behind those draws.
        covariates = rows.drawn_design(model, None, n_samples, seed)
        return draws, rows.drawn_components(model, covariates, seed)

    def aic(self, X: TableLike) -> float:
        """Return Akaike's information criterion (AIC) of the fitted mixture on these rows.

        Args:
            X: Rows of shape (n_samples, n_features). NaN marks a missing value.

        Returns:
            A number; lower is better.

        Examples:
            >>> X = np.random.default_rng(0).normal([[0]] * 300 + [[20]] * 100)
            >>> e = sj.SNTHMixture(2).fit(X)
            >>> round(e.aic(X) - e.result_.aic)
            0
        """
        parameter_count = self._result.n_params
        log_density = self.score_samples(X)[self._is_counted(X)]
        return float(2 * parameter_count - 2 * log_density.sum())

    def bic(self, X: TableLike) -> float:
        """Return the Bayesian information criterion (BIC) of the fitted mixture on these rows.

        Args:
            X: Rows of shape (n_samples, n_features). NaN marks a missing value.

        Returns:
            A number; lower is better.

        Examples:
            >>> X = np.random.default_rng(0).normal([[0]] * 300 + [[20]] * 100)
            >>> sj.SNTHMixture(2).fit(X).bic(X) < sj.SNTHMixture(3).fit(X).bic(X)
            True
        """
        log_density = self.score_samples(X)[self._is_counted(X)]
        return float(self._result.n_params * np.log(len(log_density)) - 2 * log_density.sum())
