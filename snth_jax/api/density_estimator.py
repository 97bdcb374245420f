"""What the scikit-learn estimators share: their checks, their state and their scores."""

import warnings
from dataclasses import replace
from numbers import Real
from typing import Any, Self

import numpy as np

from snth_jax import migration
from snth_jax.api.result import FitResult
from snth_jax.data.cells import as_array
from snth_jax.data.containers import row_labels
from snth_jax.data.door import as_table
from snth_jax.data.intervals import Intervals
from snth_jax.data.names import NamedArray
from snth_jax.data.observations import weights_for
from snth_jax.data.seeds import seed_of
from snth_jax.data.table import Numbers
from snth_jax.errors import FitWarning, import_extra

import_extra("sklearn", "sklearn")

from sklearn.base import BaseEstimator  # noqa: E402
from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data  # noqa: E402

_STATE_VERSION = 1


def _censored(X: Any) -> Numbers | None:
    """X as a table, if it is ``Intervals`` or a frame with text such as "<0.7"."""
    if not isinstance(X, Intervals) and not hasattr(X, "columns"):
        return None
    table = as_table(X, "X")
    return None if all(column.ends("X") is None for column in table.columns) else table.numbers()


def _weights(X: Any, rows: np.ndarray, sample_weight: Any) -> np.ndarray:
    """One weight for each row. A number serves for all of them."""
    if isinstance(sample_weight, Real):
        sample_weight = np.full(len(rows), sample_weight)
    weights = weights_for(replace(as_table(rows, "X"), index=row_labels(X)), sample_weight)
    if row_labels(sample_weight) is not None and np.any(weights != np.ravel(sample_weight)):
        warnings.warn(
            "sample_weight was matched to the rows by its labels, whose order differs from X's; "
            "other steps of a pipeline go by position. Pass sample_weight.loc[X.index] to agree",
            FitWarning,
            stacklevel=4,
        )
    return weights


class DensityEstimator(BaseEstimator):
    """After fitting, ``result_`` is the result."""

    def _fitted(self, cells: Any, weights: np.ndarray) -> FitResult:
        raise NotImplementedError

    def _defaults(self) -> dict[str, Any]:
        raise NotImplementedError

    @property
    def _takes_holes(self) -> bool:
        return True

    @staticmethod
    def _seed_of(random_state: Any) -> int:
        """What scikit-learn takes keeps its meaning there: None is NumPy's global generator."""
        if random_state is None or isinstance(random_state, Real | np.random.RandomState):
            return int(check_random_state(random_state).randint(2**31 - 1))
        return seed_of(random_state)

    def _new_rows(self, X: Any) -> Any:
        check_is_fitted(self)
        return self._cells(X, self._checked(X, reset=False))

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_state_version": _STATE_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        migration.require_known(state.pop("_state_version", 0), _STATE_VERSION)
        self.__dict__.update(self._defaults())  # for an option that a pickle predates
        super().__setstate__(state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.estimator_type = "density_estimator"
        tags.input_tags.allow_nan = self._takes_holes
        return tags

    def _checked(self, X: Any, **options: Any) -> np.ndarray:
        finite = "allow-nan" if self._takes_holes else True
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

    def _fit(self, X: Any, sample_weight: Any = None) -> Self:
        before = dict(vars(self))
        try:
            rows = self._checked(X, ensure_min_samples=2)
            weights = _weights(X, rows, sample_weight)
            named = self._cells(X, rows, getattr(self, "feature_names_in_", None))
            self.result_ = self._fitted(named, weights)
        except BaseException:  # checking X has replaced the names, which belong to the old result
            self.__dict__ = before
            raise
        return self

    def score_samples(self, X: Any) -> np.ndarray:
        """Each row's log-density.

        Args:
            X: Rows of shape (n_samples, n_features); NaN marks a missing cell.

        Returns:
            One value for each row.

        Examples:
            >>> e = sj.SNTHEstimator().fit(sj.datasets.wine())
            >>> e.score_samples([[90, 60, 8]]).shape
            (1,)
        """
        cells = self._new_rows(X)
        return self.result_.log_prob(cells)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean log-density.

        Args:
            X: Rows of shape (n_samples, n_features); NaN marks a missing cell.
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
        weights = _weights(X, density, sample_weight)
        return float(np.average(density[weights > 0], weights=weights[weights > 0]))
