"""The posterior of a fit's parameters, and what it predicts."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from snth_jax.api.answers import Answers
from snth_jax.api.drawing import draw
from snth_jax.data import matching
from snth_jax.distributions.laws.tempered import untempered
from snth_jax.engine.runtime.progress import counting
from snth_jax.errors import FitWarning, import_extra
from snth_jax.fitting.law import FittedLaw
from snth_jax.fitting.model import FittedModel, Shown, whole_source_of
from snth_jax.fitting.tempering import borrowed, tempered
from snth_jax.public import public
from snth_jax.results.output import posterior_summary, state
from snth_jax.results.output.report import Report
from snth_jax.results.prediction import rows
from snth_jax.results.uncertainty import bootstrap, sampling
from snth_jax.results.uncertainty.sampling import Chains
from snth_jax.special import robust

_PREDICTING = 256  # draws: their own scatter then adds 0.4% to the parameters' share of a variance
_SCORING = 2048  # for a density, which few draws decide far from the middle
_LEAST_INDEX = 1.2  # of a draw's tails; just below the least that tempering leaves
_LEAST_DRAWS = 4  # in a chain, for its diagnostics


def _tempered_on(law: FittedLaw, sides: list[int]) -> FittedLaw:
    """The same law with a tempered tail on each of these sides, so that all draws look alike."""
    own = {tail.sign: tail for tail in law.tempered}
    size = len(law.table.names)
    return replace(law, tempered=tuple(own.get(side) or untempered(side, size) for side in sides))


@public
class Posterior(Answers):
    """What `FitResult.posterior` returns: draws of the parameters, and predictions over them.

    It answers about rows as a result does, by the even mixture of the laws of 256 draws; `log_prob`
    uses more.

    Examples:
        >>> post = sj.fit(sj.datasets.wine()).posterior()
        >>> post.samples["tail"].shape
        (2000, 3)
    """

    def __init__(self, model: FittedModel, chains: Chains) -> None:
        self._fit, self._chains = model, chains

    def __getstate__(self) -> dict[str, Any]:
        return {"fit": state.state_of(self._fit), "chains": self._chains._asdict()}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        self._fit, self._chains = state.model_with(stored["fit"]), Chains(**stored["chains"])

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _drawn(self, index: int) -> FittedModel:
        """The fit with the parameters of one draw."""
        law, fields = self._fit.law, {name: own[index] for name, own in self._chains.fields.items()}
        # A tempered tail starts at a residual, which is measured from a typical row's shift.
        moved = self._typical_covariates @ (law.values["coefficients"] - fields["coefficients"])
        tails = tuple(replace(tail, start=tail.start + moved) for tail in law.tempered)
        drawn = FittedLaw.of(law.table, fields, law.support, law.discrete, tails, law.cushions)
        return replace(self._fit, law=drawn)

    @cached_property
    def _typical_covariates(self) -> np.ndarray:
        data = whole_source_of(self._fit, "a posterior").plan.data
        return np.average(data.covariates, axis=0, weights=data.weights)

    def _with_means(self, drawn: FittedModel) -> FittedModel:
        """Few rows leave some draws a tail without a mean, which would decide every average."""
        with np.errstate(all="ignore"):
            if drawn.record.keeps_tails or np.min(drawn.law.at().tail_indices()) > _LEAST_INDEX:
                return drawn
        return tempered(drawn.with_law(tempered=()), "auto", wherever_needed=True)

    def _predicting(self, index: int) -> FittedModel:
        """A draw that has a mean even if it is too heavy for the fit's own tempered tails."""
        drawn = self._drawn(index)
        return self._with_means(drawn.with_law(tempered=borrowed(self._fit.law, drawn.law)))

    def _pooling(self, most: int, each_draw: Callable[[int], FittedModel]) -> FittedModel:
        """The fit in whose place so many evenly spread draws answer."""
        chosen = robust.subsample(self._chains.diverging.size, most)
        each = counting("preparing the draws", each_draw, chosen.tolist())
        sides = sorted({tail.sign for drawn in each for tail in drawn.law.tempered})
        return self._fit.with_law(draws=tuple(_tempered_on(drawn.law, sides) for drawn in each))

    @cached_property
    def _model(self) -> FittedModel:  # type: ignore[override]
        return self._pooling(_PREDICTING, self._predicting)

    @cached_property
    def _scoring_model(self) -> FittedModel:
        return self._pooling(_SCORING, lambda index: self._with_means(self._drawn(index)))

    def _drawing_model(self, seed: int) -> FittedModel:
        index = np.random.default_rng(seed).integers(self._chains.diverging.size)
        return self._predicting(int(index))

    @property
    def samples(self) -> dict[str, np.ndarray]:
        """The draws, named as in `stderr`, chain after chain along a leading axis."""
        return {name: self._chains.fields[name].copy() for name in self._fit.table.shapes}

    def summary(self) -> Report:
        """A string with each parameter's mean, spread, 95% interval and diagnostics.

        Returns:
            Text that a notebook shows as a table.

        Examples:
            >>> post = sj.fit(sj.datasets.wine()).posterior()
            >>> "R-hat" in post.summary()
            True
        """
        return posterior_summary.summary(self._fit, self._chains)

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
        return draw(Shown(self._model), kind, data, options)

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
        data, shape = whole_source_of(self._fit, "to_arviz").data, self._chains.diverging.shape
        used = data.used()
        given = matching.NewRows(used.y, used.covariates, used.ends)

        def logliks(index: int) -> np.ndarray:
            return used.weights * rows.log_prob(self._drawn(index), given)

        each = np.array(counting("scoring", logliks, range(shape[0] * shape[1])))
        groups: dict[str, Any] = {
            "posterior": {
                k: v.reshape(*shape, *v.shape[1:]) for k, v in self.samples.items() if v.size
            },
            "log_likelihood": {"y": each.reshape(*shape, -1)},
            "sample_stats": {"diverging": self._chains.diverging},
        }
        dims, coords = posterior_summary.named_axes(self._fit.table)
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
    return Posterior(fit, found)
