"""What a result with point estimates has: their values, their standard errors and intervals."""

import warnings
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from snth_jax.api.base import Result, from_model
from snth_jax.data.seeds import seed_of
from snth_jax.errors import FitWarning
from snth_jax.results.prediction import rows
from snth_jax.results.uncertainty import bootstrap, covariance, intervals, leverage


def _either(choices: Sequence[str]) -> str:
    """List choices for a message, as in: "a", "b" or "c"."""
    *others, last = (f'"{choice}"' for choice in choices)
    return f"{', '.join(others)} or {last}" if others else last


class Estimates(Result):
    """The part that the results of tables, mixtures and series share, and a posterior lacks."""

    _covariance_kinds: tuple[str, ...] = covariance.KINDS
    _interval_methods: tuple[str, ...] = ("wald", "profile", "bootstrap")
    _scope = ""  # begins a message that refuses one of the others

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
        """The slopes, of shape (terms, columns): a row's location is loc + x·coefficients."""
        return self._model.law.values["coefficients"]

    def _covariance(self, kind: str) -> np.ndarray:
        if not isinstance(kind, str) or kind not in self._covariance_kinds:
            raise ValueError(
                f"{self._scope}kind must be {_either(self._covariance_kinds)}, got {kind!r}"
            )
        if reason := covariance.why_none(self._model):
            warnings.warn(f"no standard errors: {reason}", FitWarning, stacklevel=3)
        matrix = covariance.covariance(self._model, kind)
        if kind == "sandwich" and (doubt := leverage.sandwich_doubt(self._model)):
            warnings.warn(doubt, FitWarning, stacklevel=3)
        return matrix

    def cov_params(self, kind: str = "observed") -> np.ndarray:
        """The covariance of `estimates`.

        Args:
            kind: "observed"; "expected", for exact cells; or "sandwich", which does not assume
                that the model is right. A series has no "expected" one.

        Returns:
            A square matrix in the order of `parameter_names`. A parameter that is held, on its
            bound or not identified has NaN in its row and column.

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
        return SimpleNamespace(
            **{k: v[()] for k, v in self._model.table.unflatten(errors, absent=0).items()}
        )

    def _chosen(self, parameters: str | Sequence[str] | None) -> np.ndarray:
        labels, kinds = np.array(self.parameter_names), self._model.table.kinds
        chosen: list[int] = []
        if parameters is None:
            return np.arange(len(labels))
        for name in [parameters] if isinstance(parameters, str) else parameters:
            if name not in labels and name not in self._model.table.shapes:
                raise ValueError(f"no parameter is named {name!r}; see parameter_names")
            chosen.extend(np.flatnonzero((labels == name) | (kinds == name)))
        return np.array(chosen, int)

    def conf_int(
        self,
        alpha: float = 0.05,
        *,
        method: str = "wald",
        parameters: str | Sequence[str] | None = None,
        kind: str = "observed",
        replicates: int = 1000,
        seed: Any = 0,
    ) -> np.ndarray:
        """1 − alpha confidence intervals, one row per parameter, each inside its range.

        Args:
            alpha: 0.05 gives 95% intervals.
            method: "wald"; or for small samples "profile", or "bootstrap" for percentiles.
                A series has only "wald".
            parameters: Names such as "tail", or entries of `parameter_names`; by default all.
            kind: The covariance that "wald" uses; see `cov_params`.
            replicates: For "bootstrap".
            seed: For "bootstrap".

        Returns:
            The lower and upper ends, of shape (parameters, 2).

        Examples:
            >>> r = sj.fit(sj.datasets.wine())
            >>> r.conf_int(parameters="loc[magnesium]").round().tolist()
            [[81.0, 88.0]]
        """
        alpha = rows.checked_alpha(alpha)
        chosen = self._chosen(parameters)
        if method not in self._interval_methods:
            raise ValueError(
                f"{self._scope}method must be {_either(self._interval_methods)}, got {method!r}"
            )
        if method == "wald":
            errors = np.sqrt(np.diagonal(self._covariance(kind)))
            return intervals.wald(self._model, errors, alpha)[chosen]
        if method == "profile":
            return intervals.profile(self._model, chosen, alpha)
        draws = bootstrap.bootstrap(self._model, replicates, seed_of(seed))[:, chosen]
        ends = np.nanquantile(draws, rows.tails_of(alpha), axis=0, method="nearest").T
        return np.where(self._model.record.fixed[chosen, None], np.nan, ends)
