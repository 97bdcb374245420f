"""The result of fitting a table: a thin face over the modules that do the work."""

from typing import TYPE_CHECKING, Any

import numpy as np

from snth_jax.api.answers import Answers
from snth_jax.api.drawing import draw
from snth_jax.api.estimates import Estimates
from snth_jax.api.goodness import GoodnessOfFit, goodness_of_fit
from snth_jax.data.names import listing
from snth_jax.data.seeds import seed_of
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


@public
class FitResult(Answers, Estimates):
    """What `fit` and `load` return. Every array is NumPy float64.

    Attributes:
        params: `Params`; for a skew-t, the named tuple (loc, scale_matrix, slant, df). They
            describe the columns after their maps, if they have bounds or flexible margins.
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

    def __repr__(self) -> str:
        subject = f"{self.family} of {listing(self.names)}"
        return f"<FitResult: {subject}, loglik {self.loglik:.3f}, {self.status}>"

    def __getstate__(self) -> dict[str, Any]:
        return state.state_of(self._model)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        self._model = state.model_with(stored)

    def _description(self) -> summary.Description:
        return summary.of_table(self._model)

    def _contents(self) -> Document:
        # Each of these keeps its answer in the model's record, which the file holds.
        summary.available_errors(self._model)
        misfit.gross_misfit(self._model)
        looks_like_prices(self._model)
        overview.overview(self._model)
        return model_files.contents(self._model)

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
        return bootstrap.bootstrap(self._model, replicates, seed_of(seed))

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
        given = rows.rows_of(self._model, data, covariates)
        return rows.residuals(self._model, rows.with_likeliest_levels(self._model, given))

    def outlier_score(self, data: Any = None, *, covariates: Any = None) -> np.ndarray:
        """−log₁₀ of the chance of a row this far out, by its latent Mahalanobis distance.

        A score of 3 occurs once in a thousand rows of the fitted law. A missing category counts at
        its likeliest level.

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
        given = rows.rows_of(self._model, data, covariates)
        return imputation.outlier_score(self._model, rows.with_likeliest_levels(self._model, given))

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
