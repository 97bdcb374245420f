"""What the scikit-learn estimators share: their checks, their state and their scores."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from numbers import Real
from typing import Any, Self

import numpy as np

from snth_jax import migration
from snth_jax.api.result import FitResult
from snth_jax.data.cells import as_array
from snth_jax.data.containers import row_labels
from snth_jax.data.door import as_table
from snth_jax.data.intervals import Intervals, is_censored, require_cells
from snth_jax.data.names import NamedArray, column_of, default_names
from snth_jax.data.observations import weights_for
from snth_jax.data.seeds import seed_of
from snth_jax.data.table import Numbers
from snth_jax.errors import FitWarning, import_extra
from snth_jax.fitting.model import model_of
from snth_jax.results.prediction.rows import drawn_design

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

    missing: str
    covariates: Sequence[str | int] | None

    def _fitted(self, cells: Any, weights: np.ndarray, options: dict[str, Any]) -> FitResult:
        raise NotImplementedError

    def _defaults(self) -> dict[str, Any]:
        raise NotImplementedError

    @property
    def _takes_holes(self) -> bool:
        return self.missing != "raise"

    @staticmethod
    def _seed_of(random_state: Any) -> int:
        """What scikit-learn takes keeps its meaning there: None is NumPy's global generator."""
        if random_state is None or isinstance(random_state, Real | np.random.RandomState):
            return int(check_random_state(random_state).randint(2**31 - 1))
        return seed_of(random_state)

    @property
    def _feature_names(self) -> tuple[str, ...]:
        """The names of X's columns; for an array, those that a fit would give them."""
        return tuple(getattr(self, "feature_names_in_", default_names("y", self.n_features_in_)))

    def _positions(self, features: Sequence[str | int] | None) -> list[int]:
        """Find some features, which are given by their names or their positions."""
        keys = np.array([] if features is None else features, object).ravel()
        return [column_of(key, self._feature_names, "X") for key in keys]

    @property
    def _is_covariate(self) -> np.ndarray:
        """Mark the features that ``covariates`` chooses."""
        return np.isin(np.arange(self.n_features_in_), self._positions(self.covariates))

    def _is_counted(self, X: Any) -> np.ndarray:
        """Mark the rows that count in a score: those that the fit would not have dropped."""
        is_complete = ~np.isnan(self._checked(X, reset=False)).any(axis=1)
        return np.asarray(is_complete | (self.missing != "drop"))

    def _split(self, X: Any, rows: np.ndarray) -> tuple[Any, NamedArray | None]:
        """Split the checked ``rows`` of X into the modelled cells, and any covariates."""
        is_covariate = self._is_covariate

        def features(values: np.ndarray, chosen: np.ndarray) -> NamedArray:
            return NamedArray(values[:, chosen], tuple(compress(self._feature_names, chosen)))

        covariates = features(rows, is_covariate) if is_covariate.any() else None
        if (table := _censored(X)) is None or table.ends is None:
            return features(rows, ~is_covariate), covariates
        require_cells(
            is_censored(table.ends) & is_covariate, self._feature_names, "a covariate must be exact"
        )
        return Intervals(*(features(end, ~is_covariate) for end in table.ends)), covariates

    def _joined(self, modelled: np.ndarray, covariates: np.ndarray | None) -> np.ndarray:
        """Undo :meth:`_split`, for any values of the modelled features."""
        if covariates is None:
            return modelled
        features = np.empty((len(modelled), self.n_features_in_))
        features[:, self._is_covariate] = covariates
        features[:, ~self._is_covariate] = modelled
        return features

    def _new_rows(self, X: Any) -> tuple[Any, NamedArray | None]:
        check_is_fitted(self)
        return self._split(X, self._checked(X, reset=False))

    def _draws(self, count: int, seed: int) -> np.ndarray:
        """Draw rows with all features. The covariates are those of fitted rows, taken at random."""
        check_is_fitted(self)
        draws = self.result_.sample(count, seed=seed)
        # The same seed takes the same fitted rows again.
        return self._joined(draws, drawn_design(model_of(self.result_), None, count, seed))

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

    def _fit(self, X: Any, sample_weight: Any = None) -> Self:
        before = dict(vars(self))
        try:
            rows = self._checked(X, ensure_min_samples=2)
            weights = _weights(X, rows, sample_weight)
            cells, covariates = self._split(X, rows)
            options = self.get_params() | {"covariates": covariates}
            for name in "smooth", "spread", "interactions":
                if shape := np.array(options[name], object).shape:  # they may be positions
                    features = [self._feature_names[j] for j in self._positions(options[name])]
                    options[name] = np.reshape(features, shape).tolist()
            self.result_ = self._fitted(cells, weights, options)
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
        cells, covariates = self._new_rows(X)
        return self.result_.log_prob(cells, covariates=covariates)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean log-density. With `missing="drop"`, it is that of the complete rows.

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
        weights = _weights(X, density, sample_weight) * self._is_counted(X)
        return float(np.average(density[weights > 0], weights=weights[weights > 0]))
