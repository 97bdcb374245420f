"""SNTH as a scikit-learn estimator."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from snth_jax import migration
from snth_jax.api.fit import fit
from snth_jax.data.cells import as_array, as_ends
from snth_jax.data.frames import Table, as_frame, as_table, row_labels
from snth_jax.data.intervals import Intervals
from snth_jax.data.names import NamedArray
from snth_jax.data.observations import weights_for
from snth_jax.errors import import_extra
from snth_jax.prediction import columns, scales
from snth_jax.public import public

import_extra("sklearn", "sklearn")

from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data  # noqa: E402

_STATE_VERSION = 1


def _censored(X: Any) -> Table | None:
    """X as a table, if it is ``Intervals`` or a frame with text such as "<0.7"."""
    if not isinstance(X, Intervals) and not hasattr(X, "columns"):
        return None
    frame = as_frame(X, "X")
    if frame.upper is None and all(as_ends(column, "X") is None for column in frame.columns):
        return None
    return as_table(frame, intervals=True)


@public
class SNTHEstimator(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """A density estimator, and a transformer that makes each column standard normal.

    After fitting, `result_` is the `FitResult`. Missing cells stay missing.

    Args:
        method: As in `fit`.
        penalty: As in `fit`.
        fixed: As in `fit`.
        bounds: As in `fit`. A value on a pile gets the score of the pile's middle.
        margins: As in `fit`.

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
    ) -> None:
        self.method = method
        self.penalty = penalty
        self.fixed = fixed
        self.bounds = bounds
        self.margins = margins

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_state_version": _STATE_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        migration.require_known(state.pop("_state_version", 0), _STATE_VERSION)
        SNTHEstimator.__init__(self)  # an option that a pickle predates has its default
        super().__setstate__(state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.estimator_type = "density_estimator"
        tags.input_tags.allow_nan = self.method == "mle"
        return tags

    def _checked(self, X: Any, **options: Any) -> np.ndarray:
        finite = "allow-nan" if self.method == "mle" else True
        if (table := _censored(X)) is not None:  # scikit-learn checks its shape and names only
            ends = X.lower if isinstance(X, Intervals) else X
            validate_data(self, ends, skip_check_array=True, reset=options.get("reset", True))
            return table.values
        X = as_array(X, "X") if np.ma.isMaskedArray(X) else X
        return validate_data(self, X, dtype=np.float64, ensure_all_finite=finite, **options)

    @staticmethod
    def _cells(X: Any, rows: np.ndarray, names: Any = None) -> Any:
        """The checked rows under these names, with their intervals if they have any."""
        if (table := _censored(X)) is None or table.ends is None:
            return NamedArray(rows, names)
        return Intervals(*(NamedArray(end, names) for end in table.ends))

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> "SNTHEstimator":
        """Fit the rows of X.

        Args:
            X: Rows of shape (n_samples, n_features); NaN marks a hole.
            y: Not used; scikit-learn passes it.
            sample_weight: How many times each row was observed.

        Returns:
            The estimator.

        Examples:
            >>> e = sj.SNTHEstimator().fit(sj.datasets.wine())
            >>> e.result_.status
            'converged'
        """
        before = dict(vars(self))
        try:
            rows = self._checked(X, ensure_min_samples=2)
            weights = weights_for(Table(rows, row_labels(X)), sample_weight)
            named = self._cells(X, rows, getattr(self, "feature_names_in_", None))
            self.result_ = fit(named, weights=weights, **self.get_params())
        except BaseException:  # checking X has replaced the names, which belong to the old result
            self.__dict__ = before
            raise
        return self

    def score_samples(self, X: Any) -> np.ndarray:
        """Each row's log-density.

        Args:
            X: Rows of shape (n_samples, n_features); NaN marks a hole.

        Returns:
            One value for each row.

        Examples:
            >>> e = sj.SNTHEstimator().fit(sj.datasets.wine())
            >>> e.score_samples([[90, 60, 8]]).shape
            (1,)
        """
        check_is_fitted(self)
        return self.result_.log_prob(self._cells(X, self._checked(X, reset=False)))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean log-density.

        Args:
            X: Rows of shape (n_samples, n_features); NaN marks a hole.
            y: Not used; scikit-learn passes it.
            sample_weight: The rows' weights in the mean.

        Returns:
            A number; higher is better.

        Examples:
            >>> e = sj.SNTHEstimator().fit(sj.datasets.wine())
            >>> round(e.score(sj.datasets.wine()), 2)
            -10.17
        """
        density = self.score_samples(X)
        weights = weights_for(Table(density, row_labels(X)), sample_weight)
        return float(np.average(density[weights > 0], weights=weights[weights > 0]))

    def sample(self, n_samples: int = 1, random_state: Any = None) -> np.ndarray:
        """Random rows.

        Args:
            n_samples: How many rows.
            random_state: A seed, or a NumPy `RandomState`.

        Returns:
            An array of shape (n_samples, n_features).

        Examples:
            >>> e = sj.SNTHEstimator().fit(sj.datasets.wine())
            >>> e.sample(2, random_state=0).shape
            (2, 3)
        """
        check_is_fitted(self)
        return self.result_.sample(
            n_samples, seed=check_random_state(random_state).randint(2**31 - 1)
        )

    def transform(self, X: Any) -> np.ndarray:
        """Normal scores Φ⁻¹(F(x)), column by column.

        Args:
            X: Rows of shape (n_samples, n_features); NaN marks a hole.

        Returns:
            An array shaped like X.

        Examples:
            >>> e = sj.SNTHEstimator().fit(sj.datasets.wine())
            >>> np.sign(e.transform([[200, 10, 20]])).tolist()
            [[1.0, -1.0, 1.0]]
        """
        check_is_fitted(self)
        cells = self._cells(X, self._checked(X, reset=False))
        return columns.to_normal(self.result_, scales.rows_of(self.result_, cells, None))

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
        return columns.from_normal(self.result_, scores)
