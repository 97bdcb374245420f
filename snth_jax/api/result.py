"""``FitResult``: a model of independent rows, fitted by ``fit``, ``select`` or ``compare``.

It wraps a ``FittedModel``, its ``_model``, whose ``law`` is the fitted distribution and whose
``schema`` describes the columns and covariates. Predictions and imputations are inherited from
``Answers``, standard errors from ``Estimates``, and risk measures from ``Result``. This module adds
the bootstrap, the posterior and the diagnostics, each of which is computed in ``snth_jax/results``.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from snth_jax.api.answers import Answers
from snth_jax.api.drawing import draw
from snth_jax.api.estimates import Estimates
from snth_jax.api.goodness import GoodnessOfFit, goodness_of_fit
from snth_jax.data.argument_types import TableLike
from snth_jax.data.names import listing
from snth_jax.data.seeds import Seed, seed_of
from snth_jax.distributions.laws.mixture import Mixture
from snth_jax.errors import DataError
from snth_jax.fitting.law import pure
from snth_jax.fitting.model import FittedModel, looks_like_prices
from snth_jax.fitting.parts.storage import Document
from snth_jax.public import public
from snth_jax.results.output import model_files, state, summary
from snth_jax.results.prediction import imputation, overview, rows
from snth_jax.results.prediction.single_precision import require_resolved
from snth_jax.results.uncertainty import bootstrap, misfit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from snth_jax.api.posterior import Posterior
    from snth_jax.distributions.adapter import LawDistribution


def whole_distribution(model: FittedModel) -> "LawDistribution":
    """Return the joint NumPyro distribution of all columns. A regression raises a DataError."""
    from snth_jax.distributions.registry import distribution_of  # NumPyro is slow to import

    covariates = model.schema.sources  # their names, before any dummy coding
    if covariates:
        example = ", ".join(f"{name!r}: …" for name in covariates[:3])
        raise DataError(
            "a regression has one distribution for each value of its covariates: ask for "
            f"given({{{example}}})"
        )
    # The distribution without covariates, as a plain pytree (`pure`) that JAX can trace. It is a
    # `base` distribution followed by transformations, its `maps`.
    law = model.law.at(None, pure)
    require_resolved(model.law, law.maps)  # a DataError if float32 is in use and is too coarse
    if model.is_mixture:
        # Replace the base by a `Mixture`, which it is not yet if it has only one component.
        law = law.but(base=Mixture.of(*law.base.components()))
    return distribution_of(law)


@public
class FitResult(Answers, Estimates):
    """A fitted model of independent rows, as `fit` and `load` return it.

    Its arrays of estimates are NumPy float64. Methods that take `data` use the fitted rows by
    default, and match a frame's columns by name.

    Attributes:
        params: The estimates, as `Params`; for a skew-t, the named tuple (loc, scale_matrix, slant,
            df). With bounds or flexible margins, they describe the transformed columns.
        loglik: The log-likelihood, which never includes a penalty.
        status: "converged"; "boundary" if the skewness parameter diverges, so that no finite MLE
            exists; "max_steps" if the optimiser stopped early; or "non_finite".
        penalized: Whether the skew was penalised. `summary` names any prior on the coefficients.
        family, method, names, covariate_names: The family, the estimation method, and the names of
            the columns and of the coded covariates.
        levels: The levels of each categorical covariate. The first is the baseline, and each of the
            others has a row of `coefficients`.
        n_censored: The number of values that are intervals or lie on a bound.
        nobs, n_missing, n_dropped: The number of rows used (the sum of their weights), of missing
            values in those, and of rows left out.
        estimates: All parameters as one vector, including those held fixed.
        parameter_names: A label for each entry of `estimates`, and for each row of `cov_params` and
            `conf_int`.
        n_params: The number of estimated parameters. With `shrink` or splines, it is their
            effective number.
        aic, bic: Akaike's and the Bayesian information criterion; lower is better.

    Examples:
        >>> r = sj.fit(sj.datasets.wine())
        >>> r.family, r.names[0], r.n_params
        ('snth', 'magnesium', 15)
    """

    def __repr__(self) -> str:
        subject = f"{self.family} of {listing(self.names)}"
        return f"<FitResult: {subject}, loglik {self.loglik:.3f}, {self.status}>"

    def __getstate__(self) -> dict[str, Any]:
        return state.state_of(self._model)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        self._model = state.model_with(stored)

    def _description(self) -> summary.Description:
        """Return what this kind of result adds to the summary."""
        return summary.of_table(self._model)

    def _contents(self) -> Document:
        """Return what `save` writes to the model file."""
        # The file has no data. So each call that needs them is made now, and caches its result in
        # the model.
        summary.available_errors(self._model)  # the standard errors
        misfit.gross_misfit(self._model)  # the summary's note on a poor fit
        looks_like_prices(self._model)  # whether the rows are strongly autocorrelated
        overview.overview(self._model)  # the moments and quantiles of the data and of the model
        return model_files.contents(self._model)

    @property
    def distribution(self) -> "LawDistribution":
        """The fitted NumPyro distribution, in JAX's current precision.

        It is an `SNTH` or a `SkewT`. With bounds, flexible margins or tempered tails, it is that
        distribution transformed to the data's scale. A mixture gives a NumPyro `MixtureGeneral`
        with the same methods.

        Raises:
            DataError: For a regression, whose distributions come from `given`; or if float32 is in
                use and is too coarse for a column's scale.
        """
        return whole_distribution(self._model)

    def bootstrap(self, replicates: int = 1000, *, seed: Seed = 0) -> np.ndarray:
        """Run a parametric bootstrap: simulate data sets from the fit, and refit each.

        A refit that does not converge gives a row of NaN, and a warning.

        Args:
            replicates: The number of data sets to simulate and refit.
            seed: The same seed gives the same draws.

        Returns:
            The `estimates` of each refit, of shape (replicates, parameters).

        Examples:
            >>> r = sj.fit(sj.datasets.wine())
            >>> r.bootstrap(4).shape
            (4, 15)
        """
        return bootstrap.bootstrap(self._model, replicates, seed_of(seed))

    def posterior(self, draws: int = 1000, chains: int = 2, seed: Seed = 0) -> "Posterior":
        """Sample the Bayesian posterior of the parameters by MCMC, with the No-U-Turn Sampler.

        The priors are weakly informative, and scaled to the data's units. Divergences, chains that
        disagree, or a small effective sample size give a warning.

        Args:
            draws: The number of draws in each chain, after a short warm-up.
            chains: The number of chains, which run in parallel.
            seed: The same seed gives the same draws.

        Returns:
            A `Posterior`, whose predictions, imputations and risk measures allow for the
            uncertainty of the parameters.

        Examples:
            >>> r = sj.fit(sj.datasets.wine())
            >>> r.posterior().samples["loc"].shape
            (2000, 3)
        """
        from snth_jax.api.posterior import posterior_of  # NumPyro is slow to import

        return posterior_of(self._model, draws, chains, seed_of(seed))

    def goodness_of_fit(self, replicates: int = 199, *, seed: Seed = 0) -> GoodnessOfFit:
        """Test whether the model fits its data, by a parametric bootstrap with refitting.

        It tests each margin by the Anderson–Darling statistic, the location and scale along the
        covariates, serial dependence between rows, the dependence between columns, and the number
        of joint extremes.

        Args:
            replicates: The most tables to simulate. It stops sooner if the answer is clear.
            seed: The same seed gives the same answer.

        Returns:
            A `GoodnessOfFit` with one overall `pvalue`, and a summary of what fails, by how much,
            and what may help.

        Examples:
            >>> r = sj.fit(sj.datasets.wine())
            >>> r.goodness_of_fit().parts["dependence"].pvalue > 0.05
            True
        """
        return goodness_of_fit(self._model, replicates, seed_of(seed))

    def residuals(
        self, data: TableLike | None = None, *, covariates: TableLike | None = None
    ) -> np.ndarray:
        """Return each value minus its fitted location. With skew, their mean is not 0.

        They are on the family's scale: after any transformation of the columns, and rescaled to a
        typical row if the scale depends on covariates. A censored value gives NaN. In a mixture,
        the location is that of the row's most probable component. For quantile residuals, or
        z-scores, see `cdf`.

        Args:
            data: Rows with the model's columns, which are matched by name where both have names.
                The default is the fitted rows.
            covariates: One row for each row of `data`. Not needed if `data` contains the
                covariates.

        Returns:
            An array of shape (rows, columns).

        Examples:
            >>> r = sj.fit(sj.datasets.wine())
            >>> r.residuals()[0].round(1).tolist()[0]
            3.6
        """
        new_rows = rows.rows_of(self._model, data, covariates)
        new_rows = rows.with_likeliest_levels(self._model, new_rows)  # fills missing categories
        return rows.residuals(self._model, new_rows)

    def outlier_score(
        self, data: TableLike | None = None, *, covariates: TableLike | None = None
    ) -> np.ndarray:
        """Return each row's outlier score: −log₁₀ of the p-value of its Mahalanobis distance.

        The distance is measured on the latent scale, with any transformations undone. Under the
        fitted model, one row in a thousand scores above 3. A missing category counts at its most
        probable level.

        The score is not robust, because the model is fitted to all rows, outliers included. It
        finds lone outliers. Heavy tails absorb a cluster of outliers, which may then score low.

        Args:
            data: Rows with the model's columns, which are matched by name where both have names.
                The default is the fitted rows.
            covariates: One row for each row of `data`. Not needed if `data` contains the
                covariates.

        Returns:
            One score for each row. It is NaN for a row without values.

        Examples:
            >>> r = sj.fit(sj.datasets.wine())
            >>> (r.outlier_score([[90, 60, 8], [90, 60, 80]]) > 3).tolist()
            [False, True]
        """
        new_rows = rows.rows_of(self._model, data, covariates)
        new_rows = rows.with_likeliest_levels(self._model, new_rows)  # fills missing categories
        return imputation.outlier_score(self._model, new_rows)

    def plot(self, kind: str = "pairs", data: TableLike | None = None, **options: Any) -> "Figure":
        """Plot the fit against the data. It needs the `plot` extra.

        Args:
            kind: "pairs" for a scatterplot matrix; "qq" or "pp" for Q–Q or P–P plots of the
                columns; "mahalanobis" for the rows' distances; or, with covariates, "curves" for
                centile curves.
            data: The rows to show. The default is the fitted rows.
            **options: Passed to the function of that name in `snth_jax.plots`, such as `ax`.

        Returns:
            A matplotlib figure.

        Examples:
            >>> r = sj.fit(sj.datasets.wine())
            >>> len(r.plot("qq").axes)
            3
        """
        return draw(self, kind, data, options)
