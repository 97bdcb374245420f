"""The base class of the scikit-learn estimators: input checks, pickling and scores.

scikit-learn passes one matrix ``X`` of features. Some of those may be named as covariates, and the
others are the modelled columns. ``DensityEstimator`` validates ``X`` as scikit-learn expects,
splits it in two, and passes the pieces to the library's own functions and results.
"""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from numbers import Real
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from snth_jax import migration
from snth_jax.api.result import FitResult
from snth_jax.data.argument_types import ColumnChoice, TableLike
from snth_jax.data.cells import as_array
from snth_jax.data.containers import row_labels
from snth_jax.data.door import as_table
from snth_jax.data.intervals import Intervals, is_censored, require_cells
from snth_jax.data.names import NamedArray, column_of, default_names
from snth_jax.data.observations import weights_for
from snth_jax.data.seeds import Seed, seed_of
from snth_jax.data.table import Numbers
from snth_jax.errors import FitWarning, import_extra
from snth_jax.fitting.model import model_of
from snth_jax.results.prediction.rows import drawn_design

import_extra("sklearn", "sklearn")

from sklearn.base import BaseEstimator  # noqa: E402
from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data  # noqa: E402

if TYPE_CHECKING:
    from sklearn.utils import Tags

_STATE_VERSION = 1  # of a pickled estimator's attributes


def _censored_table(X: TableLike) -> Numbers | None:
    """Return X as a table if it has censored values, and otherwise None.

    Censored values come as ``Intervals``, or in a frame as text such as "<0.7". The table's
    ``ends``, of shape (2, rows, columns), are the lower and upper limits of all values. Its
    ``values`` show a censored one by its midpoint, or by its only finite limit.
    """
    if not isinstance(X, Intervals) and not hasattr(X, "columns"):
        return None
    table = as_table(X, "X")
    # A column without intervals has no `ends`. "X" is how an error message refers to the data.
    if all(column.ends("X") is None for column in table.columns):
        return None
    return table.numbers()


def _row_weights(X: TableLike, rows: np.ndarray, sample_weight: ArrayLike | None) -> np.ndarray:
    """Return one weight for each row, matched by label if X and the weights both have labels.

    ``rows`` is an array with as many rows as X. A single number is the weight of every row.
    """
    if isinstance(sample_weight, Real):
        sample_weight = np.full(len(rows), sample_weight)
    # `row_labels` gives a pandas index, or None.
    labelled_rows = replace(as_table(rows, "X"), index=row_labels(X))
    weights = weights_for(labelled_rows, sample_weight)
    if row_labels(sample_weight) is not None and np.any(
        weights != np.ravel(cast(ArrayLike, sample_weight))
    ):
        warnings.warn(
            "sample_weight was matched to the rows by its labels, whose order differs from X's; "
            "other steps of a pipeline go by position. Pass sample_weight.loc[X.index] to agree",
            FitWarning,
            stacklevel=4,
        )
    return weights


class DensityEstimator(BaseEstimator):
    """What `SNTHEstimator` and `SNTHMixture` share. After `fit`, `result_` holds the result."""

    # A subclass's constructor sets these.
    missing: str  # "marginalize", "drop" or "raise"
    covariates: Sequence[str | int] | None  # the names or positions of features in X

    def _fit_result(
        self, modelled: TableLike, weights: np.ndarray, options: dict[str, Any]
    ) -> FitResult:
        """Fit the modelled columns. ``options`` are the constructor's arguments, by name."""
        raise NotImplementedError

    def _defaults(self) -> dict[str, Any]:
        """Return the default of each of the constructor's arguments."""
        raise NotImplementedError

    @property
    def _allows_missing(self) -> bool:
        """Whether X may contain NaN."""
        return self.missing != "raise"

    @staticmethod
    def _seed_of(random_state: Seed) -> int:
        """Return an integer seed. As in scikit-learn, None draws on NumPy's global generator."""
        if random_state is None or isinstance(random_state, Real | np.random.RandomState):
            return int(check_random_state(random_state).randint(2**31 - 1))
        return seed_of(random_state)

    @property
    def _feature_names(self) -> tuple[str, ...]:
        """The names of X's columns; for an array, those that a fit would give them."""
        return tuple(getattr(self, "feature_names_in_", default_names("y", self.n_features_in_)))

    def _feature_positions(self, features: ColumnChoice) -> list[int]:
        """Return the positions in X of features that are given by name or by position."""
        keys = np.array([] if features is None else features, object).ravel()
        return [column_of(key, self._feature_names, "X") for key in keys]

    @property
    def _is_covariate(self) -> np.ndarray:
        """Mark the features that ``covariates`` chooses."""
        return np.isin(np.arange(self.n_features_in_), self._feature_positions(self.covariates))

    def _is_counted(self, X: TableLike) -> np.ndarray:
        """Mark the rows that count in a score: those that the fit would not have dropped."""
        is_complete = ~np.isnan(self._validated(X, reset=False)).any(axis=1)
        return np.asarray(is_complete | (self.missing != "drop"))

    def _split(
        self, X: TableLike, rows: np.ndarray
    ) -> tuple[NamedArray | Intervals, NamedArray | None]:
        """Split the validated ``rows`` of X into the modelled columns and any covariates.

        X itself is needed for the limits of censored values. A ``NamedArray`` has column names.
        """
        is_covariate = self._is_covariate

        def features(values: np.ndarray, is_chosen: np.ndarray) -> NamedArray:
            names = tuple(compress(self._feature_names, is_chosen))
            return NamedArray(values[:, is_chosen], names)

        covariates = features(rows, is_covariate) if is_covariate.any() else None
        table = _censored_table(X)
        if table is None or table.ends is None:
            return features(rows, ~is_covariate), covariates
        is_censored_covariate = is_censored(table.ends) & is_covariate
        # This raises a DataError at the first marked value, if there is one.
        require_cells(is_censored_covariate, self._feature_names, "a covariate must be exact")
        lower, upper = (features(limit, ~is_covariate) for limit in table.ends)
        return Intervals(lower, upper), covariates

    def _join(self, modelled: np.ndarray, covariates: np.ndarray | None) -> np.ndarray:
        """Put modelled columns and covariates back together, in the order of X's features."""
        if covariates is None:
            return modelled
        features = np.empty((len(modelled), self.n_features_in_))
        features[:, self._is_covariate] = covariates
        features[:, ~self._is_covariate] = modelled
        return features

    def _new_rows(self, X: TableLike) -> tuple[NamedArray | Intervals, NamedArray | None]:
        """Validate rows for a fitted estimator, and split off their covariates."""
        check_is_fitted(self)
        return self._split(X, self._validated(X, reset=False))

    def _sample_rows(self, count: int, seed: int) -> np.ndarray:
        """Draw rows with all features. The covariates are resampled from the fitted rows."""
        check_is_fitted(self)
        draws = self.result_.sample(count, seed=seed)
        # `drawn_design` resamples the covariates, and with the same seed gets those of `sample`.
        covariates = drawn_design(model_of(self.result_), None, count, seed)
        return self._join(draws, covariates)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_state_version": _STATE_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        # Refuse a pickle from a later release.
        migration.require_known(state.pop("_state_version", 0), _STATE_VERSION)
        self.__dict__.update(self._defaults())  # for an option that a pickle predates
        super().__setstate__(state)

    def __sklearn_tags__(self) -> "Tags":
        tags = super().__sklearn_tags__()
        tags.estimator_type = "density_estimator"
        tags.input_tags.allow_nan = self._allows_missing
        return tags

    def _validated(self, X: TableLike, **options: int | bool) -> np.ndarray:
        """Return X as float64, after scikit-learn's ``validate_data`` with these options.

        Unless ``reset=False``, that also records the number and the names of the features.
        """
        ensure_finite = "allow-nan" if self._allows_missing else True
        table = _censored_table(X)
        if table is not None:  # scikit-learn can check only the shape and names of censored data
            stand_in = X.lower if isinstance(X, Intervals) else X
            validate_data(self, stand_in, skip_check_array=True, reset=options.get("reset", True))
            return table.values
        if np.ma.isMaskedArray(X):
            X = as_array(X, "X")  # masked values become NaN
        return validate_data(self, X, dtype=np.float64, ensure_all_finite=ensure_finite, **options)

    def _fit(self, X: TableLike, sample_weight: ArrayLike | None = None) -> Self:
        """Do the work of `fit`. If it fails, the estimator stays as it was."""
        previous_state = dict(vars(self))
        try:
            rows = self._validated(X, ensure_min_samples=2)
            weights = _row_weights(X, rows, sample_weight)
            modelled, covariates = self._split(X, rows)
            options = self.get_params() | {"covariates": covariates}
            # These options may list features by their positions in X, but a fit needs their names.
            for option in "smooth", "spread", "interactions":
                shape = np.array(options[option], object).shape
                if shape:  # a list, or a list of pairs; not None or a single value such as "auto"
                    positions = self._feature_positions(options[option])
                    names = [self._feature_names[position] for position in positions]
                    options[option] = np.reshape(names, shape).tolist()
            self.result_ = self._fit_result(modelled, weights, options)
        except BaseException:  # validation has replaced the feature names of the old result
            self.__dict__ = previous_state
            raise
        return self

    def score_samples(self, X: TableLike) -> np.ndarray:
        """Return each row's log-density, with missing values marginalised.

        Args:
            X: Rows of shape (n_samples, n_features). NaN marks a missing value.

        Returns:
            One value for each row.

        Examples:
            >>> e = sj.SNTHEstimator().fit(sj.datasets.wine())
            >>> e.score_samples([[90, 60, 8]]).shape
            (1,)
        """
        modelled, covariates = self._new_rows(X)
        return self.result_.log_prob(modelled, covariates=covariates)

    def score(
        self, X: TableLike, y: object = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return the mean log-density. With `missing="drop"`, only complete rows count.

        Args:
            X: Rows of shape (n_samples, n_features). NaN marks a missing value.
            y: Not used; scikit-learn passes it.
            sample_weight: The rows' weights in the mean.

        Returns:
            A number; higher is better.

        Examples:
            >>> e = sj.SNTHEstimator().fit(sj.datasets.wine())
            >>> round(e.score(sj.datasets.wine()), 2)
            -10.17
        """
        log_density = self.score_samples(X)
        weights = _row_weights(X, log_density, sample_weight) * self._is_counted(X)
        has_weight = weights > 0  # a weight of 0 times a log-density of −inf would be NaN
        return float(np.average(log_density[has_weight], weights=weights[has_weight]))
