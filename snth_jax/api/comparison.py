"""``compare``: the families side by side."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from jax.sharding import Mesh

from snth_jax.api.drawing import draw
from snth_jax.api.mixture_result import result_of
from snth_jax.api.result import FitResult
from snth_jax.data.interactions import Interactions
from snth_jax.data.observations import with_terms
from snth_jax.data.sharing import gather
from snth_jax.engine.runtime.progress import activity
from snth_jax.errors import DataError, FitWarning
from snth_jax.fitting import limits
from snth_jax.fitting.concerns import concerns
from snth_jax.fitting.families.registry import FAMILIES
from snth_jax.fitting.interactions import with_interactions
from snth_jax.fitting.missing_categories import fitted_by_em, roughly_completed
from snth_jax.fitting.model import fitted_model
from snth_jax.fitting.parts.base import Part
from snth_jax.fitting.plan import make_plan
from snth_jax.fitting.stages import solve
from snth_jax.fitting.tempering import check_extrapolation, tempered
from snth_jax.public import public
from snth_jax.results.output.report import Report, report


@public
class Comparison(Mapping[str, FitResult]):
    """Fits by family, from the lowest AIC up. `failures` says why a family has no fit.

    Examples:
        >>> c = sj.compare(sj.datasets.wine(), families=["normal", "snth"])
        >>> list(c)
        ['snth', 'normal']
    """

    def __init__(self, fits: Sequence[FitResult], failures: dict[str, str]) -> None:
        ranked = sorted(fits, key=lambda fit: (fit.status == "non_finite", fit.aic))
        self._fits, self.failures = {fit.family: fit for fit in ranked}, failures

    def __getitem__(self, family: str) -> FitResult:
        return self._fits[family]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def best(self) -> FitResult:
        """The fit with the lowest AIC."""
        return next(iter(self.values()))

    def summary(self) -> Report:
        """A string with the table, and which family wins.

        Returns:
            Text that a notebook shows as a table.

        Examples:
            >>> c = sj.compare(sj.datasets.wine(), families=["normal", "snth"])
            >>> c.summary().splitlines()[-1]
            'Best by AIC: snth. Best by BIC: snth.'
        """
        table = [["family", "log-likelihood", "parameters", "AIC", "BIC", "penalised", "status"]]
        for fit in self.values():
            numbers = f"{fit.loglik:.3f}", str(fit.n_params), f"{fit.aic:.1f}", f"{fit.bic:.1f}"
            table.append([fit.family, *numbers, "yes" if fit.penalized else "no", fit.status])
        by_bic = min(self.values(), key=lambda fit: fit.bic)
        notes = [f"Best by AIC: {self.best.family}. Best by BIC: {by_bic.family}."]
        notes += [f"No {family} fit: {reason}." for family, reason in self.failures.items()]
        return report([], table, notes)

    def plot(self, kind: str = "pairs", data: Any = None, **options: Any) -> Any:
        """A figure with the fits overlaid; see `FitResult.plot`.

        Args:
            kind: "pairs", "qq", "pp" or "mahalanobis".
            data: The rows to show; by default the fitted ones.
            **options: Those of that function in `snth_jax.plots`, such as `ax`.

        Returns:
            A matplotlib figure.

        Examples:
            >>> c = sj.compare(sj.datasets.wine(), families=["normal", "snth"])
            >>> len(c.plot("qq").axes)
            3
        """
        return draw(self, kind, data, options)


@public
@activity("comparing")
def compare(
    data: Any,
    *,
    families: Sequence[str] = tuple(FAMILIES),
    penalty: bool | str = "auto",
    weights: Any = None,
    covariates: Any = None,
    missing: str = "marginalize",
    bounds: Any = None,
    margins: str = "plain",
    extrapolation: str = "auto",
    shrink: bool = False,
    discrete: Any = None,
    smooth: Any = None,
    spread: Any = None,
    interactions: Interactions = None,
    method: str = "mle",
    fixed: Mapping[str, Any] | None = None,
    max_steps: int = limits.MAX_STEPS,
    dtype: Any = "float64",
    mesh: Mesh | None = None,
    parts: Sequence[Part] = (),
) -> Comparison:
    """Fit the normal, skew-normal, skew-t and SNTH families to the same rows.

    Args:
        data: As in `fit`.
        families: The families to fit.
        penalty: As in `fit`.
        weights: As in `fit`.
        covariates: As in `fit`.
        missing: As in `fit`.
        bounds: As in `fit`.
        margins: As in `fit`.
        extrapolation: As in `fit`.
        shrink: As in `fit`.
        discrete: As in `fit`.
        smooth: As in `fit`.
        spread: As in `fit`.
        interactions: As in `fit`.
        method: As in `fit`. For "two-stage", leave the skew-t out of `families`.
        fixed: As in `fit`. Every one of the `families` must be able to hold these values.
        max_steps: As in `fit`.
        dtype: As in `fit`.
        mesh: As in `fit`.
        parts: As in `fit`.

    Returns:
        The fits by family, from the lowest AIC up.

    Examples:
        >>> comparison = sj.compare(sj.datasets.wine())
        >>> comparison.best.family, round(comparison["skew-t"].aic)
        ('snth', 1492)
    """
    if isinstance(families, str) or not len(families):
        raise ValueError(f"families must be a list of one or more families, got {families!r}")
    check_extrapolation(extrapolation)
    mesh = limits.checked_mesh(mesh, method)
    with_gaps = gather(mesh, data, weights, covariates, missing, bounds, discrete)
    observations = roughly_completed(with_gaps, method)
    observations = with_interactions(with_terms(observations, smooth, spread), interactions)
    choices: dict[str, Any] = {
        "method": method,
        "penalty": penalty,
        "max_steps": max_steps,
        "shrink": shrink,
    }
    plans = []
    refusals = []
    for family in dict.fromkeys(families):
        try:
            plans.append(
                make_plan(observations, family, fixed, margins, dtype, parts=parts, **choices)
            )
        except ValueError as error:
            refusals.append((family, error))
    if refusals:
        family, refusal = refusals[0]
        if not plans or isinstance(refusal, DataError) or family not in FAMILIES:
            raise refusal
        raise ValueError(f"{refusal}; so leave {family} out of families=")
    fits = []
    failures = {}
    messages: dict[str, None] = {}  # an ordered set
    for plan in plans:
        try:
            model = fitted_model(with_gaps, fitted_by_em(solve(plan), with_gaps))
            fits.append(result_of(tempered(model, extrapolation)))
        except DataError as error:
            failures[plan.table.family.name] = str(error)
            messages[f"no {plan.table.family.name} fit: {error}"] = None
        else:
            messages |= dict.fromkeys(concerns(plan, fits[-1].status))
    if not fits:
        raise DataError(next(iter(failures.values())))
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=3)
    return Comparison(fits, failures)
