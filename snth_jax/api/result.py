"""The result of a fit: a thin face over the modules that do the work."""

import os
import warnings
from collections.abc import Sequence
from operator import attrgetter
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np

from snth_jax.api.answers import Answers
from snth_jax.api.drawing import draw
from snth_jax.api.goodness import GoodnessOfFit, goodness_of_fit
from snth_jax.data.names import listing
from snth_jax.data.seeds import seed_of
from snth_jax.distributions.laws.mixture import Mixture
from snth_jax.errors import DataError, FitWarning
from snth_jax.fitting.law import pure
from snth_jax.fitting.model import FittedModel, Shown
from snth_jax.public import public
from snth_jax.results.output import model_files, state, summary
from snth_jax.results.output.candidates import Candidates
from snth_jax.results.output.report import Report
from snth_jax.results.prediction import imputation, rows
from snth_jax.results.prediction.single_precision import require_resolved
from snth_jax.results.uncertainty import bootstrap, covariance, intervals, leverage

if TYPE_CHECKING:
    from snth_jax.api.posterior import Posterior


def whole_distribution(model: FittedModel) -> Any:
    """The NumPyro distribution of a model that has no covariates."""
    from snth_jax.distributions.registry import distribution_of  # NumPyro is slow to import

    if sources := model.schema.sources:
        example = ", ".join(f"{name!r}: …" for name in sources[:3])
        raise DataError(
            "a regression has one distribution for each value of its covariates: ask for "
            f"given({{{example}}})"
        )
    law = model.law.at(None, pure)
    require_resolved(model.law, law.maps)
    if model.is_mixture:  # even of one component
        law = law.but(base=Mixture.of(*law.base.components()))
    return distribution_of(law)


def bounds_by_name(names: tuple[str, ...], limits: np.ndarray) -> dict[str, Any]:
    """The pair of each column that has a bound, with None for an open side."""
    pairs = zip(names, np.where(np.isinf(limits), np.array(None), limits).T, strict=True)
    return {name: (a, b) for name, (a, b) in pairs if (a, b) != (None, None)}


def _shown(name: str) -> Any:
    """A read-only attribute that the model supplies."""
    return property(attrgetter(f"_model.{name}"))


@public
class FitResult(Shown, Answers):
    """What `fit` and `load` return. Every array is NumPy float64.

    Attributes:
        params: `Params`; for a skew-t, the named tuple (loc, scale_matrix, slant, df). They
            describe the columns after their maps, if they have bounds or flexible margins.
        coefficients: Of shape (covariates, columns): a row's location is loc + x·coefficients.
        loglik: The log-likelihood, never with the penalty.
        status: "converged", "boundary", "max_steps" or "non_finite".
        penalized: Whether the skew was penalised. `summary` names any prior on the coefficients.
        family, method, names, covariate_names: What was fitted.
        levels: The levels of each categorical covariate. The first is the baseline, and each
            other has a row of `coefficients`.
        n_censored: Cells that are intervals, or lie on a bound.
        nobs, n_missing, n_dropped: Rows used (by weight), their missing cells, rows left out.
        estimates: All parameters as one vector, held ones included.
        parameter_names: A label for each of those, and for each row of `cov_params` and `conf_int`.
        n_params: How many parameters were estimated; with `shrink`, how many are free in effect.
        aic, bic: Akaike's and Schwarz's criteria; lower is better.
    Methods that take `data` use the fitted rows by default, and match frames by column name.

    Examples:
        >>> r = sj.fit(sj.datasets.wine())
        >>> r.family, r.names[0], r.n_params
        ('snth', 'magnesium', 15)
    """

    family: str = _shown("table.family.name")
    method: str = _shown("record.method")
    names: tuple[str, ...] = _shown("names")
    covariate_names: tuple[str, ...] = _shown("schema.covariate_names")
    levels: dict[str, tuple[str, ...]] = _shown("schema.levels")
    params: Any = _shown("law.params")
    coefficients: np.ndarray = property(lambda self: self._model.law.values["coefficients"])  # type: ignore[assignment]
    loglik: float = _shown("record.loglik")
    status: str = _shown("record.status")
    penalized: bool = _shown("record.penalized")
    nobs: float = _shown("record.nobs")
    n_missing: int = _shown("record.n_missing")
    n_dropped: int = _shown("record.n_dropped")
    n_censored: int = _shown("record.n_censored")
    parameter_names: tuple[str, ...] = _shown("table.labels")
    estimates: np.ndarray = _shown("law.estimates")
    n_params: int = _shown("n_params")
    aic: float = _shown("aic")
    bic: float = _shown("bic")

    def __repr__(self) -> str:
        subject = f"{self.family} of {listing(self.names)}"
        return f"<FitResult: {subject}, loglik {self.loglik:.3f}, {self.status}>"

    def __getstate__(self) -> dict[str, Any]:
        return state.state_of(self._model)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        self._model = state.model_with(stored)

    def __str__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def bounds(self) -> dict[str, tuple[float | None, float | None]]:
        """The lower and upper bound of each column that has one; None is an open side."""
        return bounds_by_name(self.names, self._model.law.limits)

    @property
    def discrete(self) -> dict[str, Any]:
        """Each discrete column's levels, as a tuple; or the step of its grid.

        An ordered category has its labels here, and their positions in every array.
        """
        if (own := self._model.law.discrete) is None:
            return {}
        each = zip(self.names, own.levels.T, own.step.tolist(), own.columns, strict=True)
        return {
            name: self._model.schema.categories.get(name)
            or step
            or tuple(levels[~np.isnan(levels)].tolist())
            for name, levels, step, is_discrete in each
            if is_discrete
        }

    @property
    def left_out(self) -> dict[str, str]:
        """The columns that `select` left out, each with what it is, such as "constant"."""
        return {name: why for name, (_, why) in self._model.schema.left_out.items()}

    @property
    def margins(self) -> str:
        """Either "plain" or "flexible"."""
        return "plain" if self._model.table.margins is None else self._model.table.margins.name

    @property
    def distribution(self) -> Any:
        """The fitted NumPyro distribution, in JAX's current precision.

        It is an `SNTH` or a `SkewT`; or with bounds, flexible margins or tempered tails, that law
        on the data's scale. That of a mixture is a NumPyro `MixtureGeneral` with the same methods.

        Raises:
            DataError: For a regression, whose distributions come from `given`; or if float32 is
                in use and cannot resolve a column's spread.
        """
        return whole_distribution(self._model)

    @property
    def candidates(self) -> Candidates:
        """The models that `select` or `fit_mixture` chose this one from; otherwise empty."""
        return Candidates(self._model.record.tried)

    def summary(self) -> Report:
        """A string with the estimates, standard errors and 95% intervals.

        Returns:
            Text that a notebook shows as a table.

        Examples:
            >>> r = sj.fit(sj.datasets.wine())
            >>> r.summary().splitlines()[0]
            'SNTH fit by maximum likelihood: 71 rows, 3 columns, converged'
        """
        return summary.summary(self._model)

    def _covariance(self, kind: str) -> np.ndarray:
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
                that the model is right.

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
            **{k: v[()] for k, v in self._model.table.unflatten(errors, 0).items()}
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
        tails, chosen = rows.tails_of(alpha), self._chosen(parameters)
        if method == "wald":
            return intervals.wald(self._model, np.sqrt(np.diagonal(self._covariance(kind))), alpha)[
                chosen
            ]
        if method == "profile":
            return intervals.profile(self._model, chosen, alpha)
        if method != "bootstrap":
            raise ValueError(f'method must be "wald", "profile" or "bootstrap", got {method!r}')
        draws = self.bootstrap(replicates, seed=seed)[:, chosen]
        ends = np.nanquantile(draws, tails, axis=0, method="nearest").T
        return np.where(self._model.record.fixed[chosen, None], np.nan, ends)

    def bootstrap(self, replicates: int = 1000, *, seed: Any = 0) -> np.ndarray:
        """The parametric bootstrap: one row of `estimates` per simulated data set.

        A fit that does not converge gives a row of NaN, and a warning.

        Args:
            replicates: How many data sets to simulate and fit.
            seed: The same seed gives the same draws.

        Returns:
            An array of shape (replicates, parameters).

        Examples:
            >>> r = sj.fit(sj.datasets.wine())
            >>> r.bootstrap(4).shape
            (4, 15)
        """
        draws = bootstrap.bootstrap(self._model, replicates, seed_of(seed))
        if failed := np.isnan(draws).any(axis=1).sum():
            message = f"{failed} of {replicates} bootstrap fits did not converge"
            warnings.warn(message, FitWarning, stacklevel=2)
        return draws

    def posterior(self, draws: int = 1000, chains: int = 2, seed: Any = 0) -> "Posterior":
        """Sample the parameters by NUTS, under weak priors that follow the data's units.

        Divergences, chains that disagree, or few effective draws give a warning.

        Args:
            draws: In each chain, after a short warm-up.
            chains: How many; they run side by side.
            seed: The same seed gives the same draws.

        Returns:
            The draws, with predictions, imputations and risks that carry their uncertainty.

        Examples:
            >>> r = sj.fit(sj.datasets.wine())
            >>> r.posterior().samples["loc"].shape
            (2000, 3)
        """
        from snth_jax.api.posterior import posterior_of  # NumPyro is slow to import

        return posterior_of(self._model, draws, chains, seed_of(seed))

    def goodness_of_fit(self, replicates: int = 199, *, seed: Any = 0) -> GoodnessOfFit:
        """Test the margins, their covariates, the order of rows and the dependence, by refitting.

        Args:
            replicates: The most tables to simulate. It stops sooner if the answer is clear.
            seed: The same seed gives the same answer.

        Returns:
            One `pvalue`, and a summary of what fails, by how much, and what may help.

        Examples:
            >>> r = sj.fit(sj.datasets.wine())
            >>> r.goodness_of_fit().parts["dependence"].pvalue > 0.05
            True
        """
        return goodness_of_fit(self._model, replicates, seed_of(seed))

    def residuals(self, data: Any = None, *, covariates: Any = None) -> np.ndarray:
        """The rows less their locations. Where there is skew, their mean is not 0.

        They are on the family's scale, after any map of the columns and at a typical spread. A
        censored cell is NaN. In a mixture, the location is that of the row's likeliest component.

        Args:
            data: Rows with the model's columns, matched by name where both have names; by default
                the fitted rows.
            covariates: One row for each row of `data`, unless that frame holds them too.

        Returns:
            An array shaped like the rows.

        Examples:
            >>> r = sj.fit(sj.datasets.wine())
            >>> r.residuals()[0].round(1).tolist()[0]
            3.6
        """
        return rows.residuals(self._model, rows.rows_of(self._model, data, covariates))

    def outlier_score(self, data: Any = None, *, covariates: Any = None) -> np.ndarray:
        """−log₁₀ of the chance of a row this far out, by its latent Mahalanobis distance.

        A score of 3 occurs once in a thousand rows of the fitted law.

        Args:
            data: Rows with the model's columns, matched by name where both have names; by default
                the fitted rows.
            covariates: One row for each row of `data`, unless that frame holds them too.

        Returns:
            One score for each row; NaN for a row without values.

        Examples:
            >>> r = sj.fit(sj.datasets.wine())
            >>> (r.outlier_score([[90, 60, 8], [90, 60, 80]]) > 3).tolist()
            [False, True]
        """
        return imputation.outlier_score(self._model, rows.rows_of(self._model, data, covariates))

    def plot(self, kind: str = "pairs", data: Any = None, **options: Any) -> Any:
        """Draw the fit against the data. It needs the `plot` extra.

        Args:
            kind: "pairs", "qq", "pp" or "mahalanobis"; with covariates, also "curves".
            data: The rows to show; by default the fitted ones.
            **options: Those of that function in `snth_jax.plots`, such as `ax`.

        Returns:
            A matplotlib figure.

        Examples:
            >>> r = sj.fit(sj.datasets.wine())
            >>> len(r.plot("qq").axes)
            3
        """
        return draw(self, kind, data, options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, without its data, as JSON that `load` reads back exactly.

        Args:
            path: The file, which is replaced in one step.

        Examples:
            >>> r = sj.fit(sj.datasets.wine())
            >>> r.save("wine.json")
            >>> sj.load("wine.json").loglik == r.loglik
            True
        """
        model_files.save(self._model, path)
