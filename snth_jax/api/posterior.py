"""``Posterior``: MCMC draws of a fit's parameters, and the posterior predictive distribution.

``FitResult.posterior`` calls ``posterior_of``, which runs NUTS. The methods for predictions and
risks are inherited from ``Answers``. This class only tells them which mixture of the draws'
distributions to use.

Its ``_model`` holds the fit that was sampled, with its list of parameters (``table``), and the
``chains``: the draws by name (``fields``), and which of them diverged. A "law" is a fitted
distribution, here that of one draw.
"""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from snth_jax.api.answers import Answers
from snth_jax.api.drawing import draw
from snth_jax.data import matching
from snth_jax.data.argument_types import TableLike
from snth_jax.engine.runtime.progress import counting
from snth_jax.errors import FitWarning, import_extra
from snth_jax.fitting.law import FittedLaw
from snth_jax.fitting.model import FittedModel, Shown, looks_like_prices, whole_source_of
from snth_jax.fitting.parts.storage import Document
from snth_jax.public import public
from snth_jax.results.output import posterior_files, posterior_summary
from snth_jax.results.output.summary import Description
from snth_jax.results.prediction import rows
from snth_jax.results.uncertainty import bootstrap, sampling
from snth_jax.results.uncertainty.draws import PosteriorModel

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEAST_DRAWS = 4  # in each chain; the convergence diagnostics need so many


@public
class Posterior(Answers):
    """Draws from the posterior of a model's parameters, as `FitResult.posterior` returns them.

    Its predictions, imputations and risk measures use the posterior predictive distribution, so
    they allow for the uncertainty of the parameters. That is an equal mixture of the distributions
    of 256 draws. `log_prob`, and a risk over several rows, use more draws.

    Examples:
        >>> post = sj.fit(sj.datasets.wine()).posterior()
        >>> post.samples["tail"].shape
        (2000, 3)
    """

    _model: PosteriorModel

    def __getstate__(self) -> Document:
        return posterior_files.pickled(self._model)

    def __setstate__(self, stored: Document) -> None:
        self._model = posterior_files.unpickled(stored)

    def __repr__(self) -> str:
        return str(self.summary())

    def _description(self) -> Description:
        """Return what a posterior adds to the summary."""
        return posterior_summary.of_posterior(self._model, self._model.chains)

    def _contents(self) -> Document:
        """Return what `save` writes to the model file."""
        # The file has no data. So the calls that need them are made now, and cache their results.
        looks_like_prices(self._model)  # whether the rows are strongly autocorrelated
        # A draw whose tail has barely a mean, or none, gets a lighter one outside the data's range.
        self._model.retemper_all()
        return posterior_files.contents(self._model)

    @property
    def _predicting_model(self) -> FittedModel:
        """The mixture of draws that supplies means, quantiles, samples and risk measures."""
        return self._model.for_predictions

    @property
    def _scoring_model(self) -> FittedModel:
        """The mixture of more draws that supplies log-densities."""
        return self._model.for_scores

    def _laws_of_paths(self) -> tuple[FittedLaw, ...]:
        """Return the draws' distributions, of which each simulated path of a risk keeps one."""
        return self._model.for_paths

    def _drawing_model(self, seed: int) -> FittedModel:
        """Return the model of one random draw, from which a whole table is imputed.

        A new draw of the parameters for each table makes multiple imputation proper.
        """
        index = int(np.random.default_rng(seed).integers(self._model.draw_count))
        return self._model.with_parameters_of(self._model.law_for_predictions(index))

    @property
    def samples(self) -> dict[str, np.ndarray]:
        """The draws of each parameter, named as in `FitResult.stderr`.

        The chains follow one another along the leading axis.
        """
        return {name: self._model.chains.fields[name].copy() for name in self._model.table.shapes}

    def plot(self, kind: str = "curves", data: TableLike | None = None, **options: Any) -> "Figure":
        """Plot centile curves along each covariate, each with its 95% credible band.

        It needs the `plot` extra.

        Args:
            kind: Only "curves". The other plots are those of the `FitResult`.
            data: The rows to show. The default is the fitted rows.
            **options: Passed to `snth_jax.plots.curves`.

        Returns:
            A matplotlib figure.

        Examples:
            >>> r = sj.fit(sj.datasets.wine(), covariates="glycerol", family="normal")
            >>> len(r.posterior().plot().axes)
            2
        """
        if kind != "curves":
            raise ValueError(f'a posterior plots only "curves"; ask its fit for {kind!r}')
        # `Shown` wraps a model as a bare result, which is what the plots take.
        return draw(Shown(self._predicting_model), kind, data, options)

    def to_arviz(self) -> Any:
        """Export the draws and the pointwise log-likelihood to ArviZ, as for PSIS-LOO.

        It needs the `arviz` extra.

        Returns:
            The result of `arviz.from_dict`. A weighted row appears once, with its log-likelihood
            multiplied by its weight.

        Examples:
            >>> post = sj.fit(sj.datasets.wine()).posterior()
            >>> post.to_arviz().posterior["loc"].dims
            ('chain', 'draw', 'column')
        """
        # ArviZ warns of its next version when it is imported.
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            arviz = import_extra("arviz", "arviz", "to_arviz")
        # The fitted rows. This raises if they are not all at hand, as in a model loaded from a
        # file.
        data = whole_source_of(self._model, "to_arviz").data
        chain_count, draw_count = self._model.chains.diverging.shape
        used = data.used()  # the rows of positive weight; `ends` has the limits of censored values
        fitted_rows = matching.NewRows(used.y, used.covariates, used.ends)

        def pointwise_loglik(index: int) -> np.ndarray:
            model_of_draw = self._model.with_parameters_of(self._model.law_of_draw(index))
            return used.weights * rows.log_prob(model_of_draw, fitted_rows)

        # `counting` calls the function on each draw, and shows the progress.
        logliks = np.array(counting("scoring", pointwise_loglik, range(chain_count * draw_count)))
        groups: dict[str, Any] = {
            "posterior": {
                name: draws.reshape(chain_count, draw_count, *draws.shape[1:])
                for name, draws in self.samples.items()
                if draws.size
            },
            "log_likelihood": {"y": logliks.reshape(chain_count, draw_count, -1)},
            "sample_stats": {"diverging": self._model.chains.diverging},
        }
        dims, coords = posterior_summary.named_axes(self._model.table)
        axis_labels = {
            "dims": dims | {"y": ["row"]},
            "coords": coords | {"row": np.flatnonzero(data.weights)},
        }
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, **axis_labels)
        return arviz.from_dict(groups, **axis_labels)


def posterior_of(fit: FittedModel, draws: int, chains: int, seed: int) -> Posterior:
    """Sample a fit's posterior by NUTS, and warn of anything that makes the draws doubtful."""
    draw_count = bootstrap.require_count(draws, "draws", _LEAST_DRAWS)
    chain_count = bootstrap.require_count(chains, "chains")
    sampled_chains = sampling.sample(fit, draw_count, chain_count, seed)
    for message in posterior_summary.doubts(fit, sampled_chains):
        warnings.warn(message, FitWarning, stacklevel=3)
    return Posterior(PosteriorModel.of(fit, sampled_chains))
