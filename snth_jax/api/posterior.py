"""The posterior of a fit's parameters, and what it predicts."""

import warnings
from typing import Any

import numpy as np

from snth_jax.api.answers import Answers
from snth_jax.api.drawing import draw
from snth_jax.data import matching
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

_LEAST_DRAWS = 4  # in a chain, for its diagnostics


@public
class Posterior(Answers):
    """What `FitResult.posterior` returns: draws of the parameters, and predictions over them.

    It answers about rows as a result does, by the even mixture of the laws of 256 draws; `log_prob`
    and a risk over several rows use more.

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
        return posterior_summary.of_posterior(self._model, self._model.chains)

    def _contents(self) -> Document:
        # Both keep their answers in the model, for the file.
        looks_like_prices(self._model)
        self._model.retemper_all()
        return posterior_files.contents(self._model)

    @property
    def _predicting_model(self) -> FittedModel:
        return self._model.for_predictions

    @property
    def _scoring_model(self) -> FittedModel:
        return self._model.for_scores

    def _laws_of_paths(self) -> tuple[FittedLaw, ...]:
        return self._model.for_paths

    def _drawing_model(self, seed: int) -> FittedModel:
        index = int(np.random.default_rng(seed).integers(self._model.draw_count))
        return self._model.with_parameters_of(self._model.law_for_predictions(index))

    @property
    def samples(self) -> dict[str, np.ndarray]:
        """The draws, named as in `stderr`, chain after chain along a leading axis."""
        return {name: self._model.chains.fields[name].copy() for name in self._model.table.shapes}

    def plot(self, kind: str = "curves", data: Any = None, **options: Any) -> Any:
        """Draw the centiles along each covariate, each in its 95% band. It needs the `plot` extra.

        Args:
            kind: Only "curves"; the fit has the other plots.
            data: The rows to show; by default the fitted ones.
            **options: Those of `snth_jax.plots.curves`.

        Returns:
            A matplotlib figure.

        Examples:
            >>> r = sj.fit(sj.datasets.wine(), covariates="glycerol", family="normal")
            >>> len(r.posterior().plot().axes)
            2
        """
        if kind != "curves":
            raise ValueError(f'a posterior plots only "curves"; ask its fit for {kind!r}')
        return draw(Shown(self._predicting_model), kind, data, options)

    def to_arviz(self) -> Any:
        """The draws and each fitted row's log-likelihood, for ArviZ. It needs the `arviz` extra.

        Returns:
            What `arviz.from_dict` gives. A row with a weight counts once, times that weight.

        Examples:
            >>> post = sj.fit(sj.datasets.wine()).posterior()
            >>> post.to_arviz().posterior["loc"].dims
            ('chain', 'draw', 'column')
        """
        with warnings.catch_warnings(
            action="ignore", category=FutureWarning
        ):  # of its next version
            arviz = import_extra("arviz", "arviz", "to_arviz")
        data, shape = (
            whole_source_of(self._model, "to_arviz").data,
            self._model.chains.diverging.shape,
        )
        used = data.used()
        given = matching.NewRows(used.y, used.covariates, used.ends)

        def logliks(index: int) -> np.ndarray:
            drawn = self._model.with_parameters_of(self._model.law_of_draw(index))
            return used.weights * rows.log_prob(drawn, given)

        each = np.array(counting("scoring", logliks, range(shape[0] * shape[1])))
        groups: dict[str, Any] = {
            "posterior": {
                k: v.reshape(*shape, *v.shape[1:]) for k, v in self.samples.items() if v.size
            },
            "log_likelihood": {"y": each.reshape(*shape, -1)},
            "sample_stats": {"diverging": self._model.chains.diverging},
        }
        dims, coords = posterior_summary.named_axes(self._model.table)
        names = {
            "dims": dims | {"y": ["row"]},
            "coords": coords | {"row": np.flatnonzero(data.weights)},
        }
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, **names)
        return arviz.from_dict(groups, **names)


def posterior_of(fit: FittedModel, draws: Any, chains: Any, seed: int) -> Posterior:
    """Sample, and warn of anything that makes the draws doubtful."""
    counts = (
        bootstrap.require_count(draws, "draws", _LEAST_DRAWS),
        bootstrap.require_count(chains, "chains"),
    )
    found = sampling.sample(fit, *counts, seed)
    for message in posterior_summary.doubts(fit, found):
        warnings.warn(message, FitWarning, stacklevel=3)
    return Posterior(PosteriorModel.of(fit, found))
