"""Point estimates, with their standard errors and confidence intervals.

``FitResult``, ``MixtureResult`` and ``SeriesResult`` inherit these from ``Estimates``; a posterior
has draws instead. The work is done in ``results/uncertainty``. The result's ``_model`` holds the
fitted distribution (``law``), the ``record`` of how the fit went, and a ``table`` that lists the
parameters, and maps between one flat vector and arrays by name.
"""

import warnings
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from snth_jax.api.base import Result, from_model
from snth_jax.data.seeds import Seed, seed_of
from snth_jax.errors import FitWarning
from snth_jax.results.prediction import rows
from snth_jax.results.uncertainty import bootstrap, covariance, intervals, leverage


def _alternatives(choices: Sequence[str]) -> str:
    """List choices for a message, as in: "a", "b" or "c"."""
    *others, last = (f'"{choice}"' for choice in choices)
    return f"{', '.join(others)} or {last}" if others else last


class Estimates(Result):
    """The attributes and methods of every result that has point estimates."""

    # A subclass that offers fewer of these choices says why in the prefix of its error messages.
    _covariance_kinds: tuple[str, ...] = covariance.KINDS
    _interval_methods: tuple[str, ...] = ("wald", "profile", "bootstrap")
    _message_prefix = ""

    # `from_model` makes a read-only property from a dotted path in the model. `params` holds the
    # family's parameters by name, and `estimates` holds all the parameters as one vector.
    method: str = from_model("record.method")
    params: Any = from_model("law.params")
    estimates: np.ndarray = from_model("law.estimates")
    loglik: float = from_model("record.loglik")
    status: str = from_model("record.status")
    penalized: bool = from_model("record.penalized")
    n_params: int = from_model("n_params")
    aic: float = from_model("aic")
    bic: float = from_model("bic")

    @property
    def coefficients(self) -> np.ndarray:
        """The regression slopes, of shape (terms, columns).

        There is a term for each numeric covariate, and for each level of a category after its
        first. A row whose terms have the values x has the location `params.loc` + x·coefficients.
        """
        return self._model.law.values["coefficients"]

    def _covariance(self, kind: str) -> np.ndarray:
        """Return the matrix of `cov_params`, and warn if it is unavailable or unreliable."""
        if not isinstance(kind, str) or kind not in self._covariance_kinds:
            choices = _alternatives(self._covariance_kinds)
            raise ValueError(f"{self._message_prefix}kind must be {choices}, got {kind!r}")
        reason = covariance.why_none(self._model)  # None if there are standard errors
        if reason:
            warnings.warn(f"no standard errors: {reason}", FitWarning, stacklevel=3)
        matrix = covariance.covariance(self._model, kind)
        if kind == "sandwich":
            # A warning that names the coefficients whose sandwich errors are too small, if any.
            doubt = leverage.sandwich_doubt(self._model)
            if doubt:
                warnings.warn(doubt, FitWarning, stacklevel=3)
        return matrix

    def cov_params(self, kind: str = "observed") -> np.ndarray:
        """Return the asymptotic covariance matrix of `estimates`.

        Args:
            kind: "observed" inverts the observed information. "expected" inverts the Fisher
                information, and is not available for censored or discrete values or for a series.
                "sandwich" is the robust (Huber–White) covariance, which does not assume that the
                model is correctly specified.

        Returns:
            A square matrix in the order of `parameter_names`. A parameter that is held fixed, lies
            on its bound or is not identified has NaN in its row and column.

        Examples:
            >>> r = sj.fit(sj.datasets.wine())
            >>> r.cov_params("sandwich").shape
            (15, 15)
        """
        return self._covariance(kind).copy()

    @property
    def stderr(self) -> SimpleNamespace:
        """Standard errors from the observed information, named and shaped like the parameters."""
        errors = np.sqrt(np.diagonal(self._covariance("observed")))
        # An entry that is no parameter, such as the diagonal of a correlation matrix, gets 0.
        by_name = self._model.table.unflatten(errors, absent=0)
        # Indexing by () turns an array without axes into a scalar, and leaves others as they are.
        return SimpleNamespace(**{name: values[()] for name, values in by_name.items()})

    def _parameter_positions(self, parameters: str | Sequence[str] | None) -> np.ndarray:
        """Find parameters in `estimates`, by label ("tail[chloride]") or by kind ("tail")."""
        labels = np.array(self.parameter_names)
        # `table.kinds` has the kind of each estimate. The keys of `table.shapes` are all the kinds.
        kinds = self._model.table.kinds
        if parameters is None:
            return np.arange(len(labels))
        names = [parameters] if isinstance(parameters, str) else parameters
        positions: list[int] = []
        for name in names:
            if name not in labels and name not in self._model.table.shapes:
                raise ValueError(f"no parameter is named {name!r}; see parameter_names")
            positions.extend(np.flatnonzero((labels == name) | (kinds == name)))
        return np.array(positions, int)

    def conf_int(
        self,
        alpha: float = 0.05,
        *,
        method: str = "wald",
        parameters: str | Sequence[str] | None = None,
        kind: str = "observed",
        replicates: int = 1000,
        seed: Seed = 0,
    ) -> np.ndarray:
        """Return 1 − alpha confidence intervals, each inside its parameter's range.

        Args:
            alpha: 0.05 gives 95% intervals.
            method: "wald" for Wald intervals, which are symmetric on a transformed scale, such as
                the logarithm of a scale parameter. For small samples, "profile" gives
                profile-likelihood intervals, and "bootstrap" the percentile intervals of a
                parametric bootstrap. A series has only "wald".
            parameters: Names such as "tail", or entries of `parameter_names`. The default is all.
            kind: The covariance that "wald" uses; see `cov_params`.
            replicates: The number of data sets that "bootstrap" simulates.
            seed: The random seed for "bootstrap".

        Returns:
            The lower and upper limits, of shape (parameters, 2).

        Examples:
            >>> r = sj.fit(sj.datasets.wine())
            >>> r.conf_int(parameters="loc[magnesium]").round().tolist()
            [[81.0, 88.0]]
        """
        alpha = rows.checked_alpha(alpha)
        positions = self._parameter_positions(parameters)
        if method not in self._interval_methods:
            choices = _alternatives(self._interval_methods)
            raise ValueError(f"{self._message_prefix}method must be {choices}, got {method!r}")
        if method == "wald":
            errors = np.sqrt(np.diagonal(self._covariance(kind)))
            return intervals.wald(self._model, errors, alpha)[positions]
        if method == "profile":
            return intervals.profile(self._model, positions, alpha)
        draws = bootstrap.bootstrap(self._model, replicates, seed_of(seed))[:, positions]
        quantile_levels = rows.tails_of(alpha)  # alpha/2 and 1 − alpha/2
        # A replicate whose fit did not converge is NaN and is left out, with a warning.
        limits = np.nanquantile(draws, quantile_levels, axis=0, method="nearest").T
        is_fixed = self._model.record.fixed[positions, None]
        return np.where(is_fixed, np.nan, limits)
