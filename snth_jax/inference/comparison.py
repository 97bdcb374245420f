"""``compare``: the families side by side."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from snth_jax.errors import DataError, FitWarning
from snth_jax.inference.fitting import concerns, result_of
from snth_jax.inference.layout import FAMILIES
from snth_jax.inference.observations import gather
from snth_jax.inference.report import Report, report
from snth_jax.inference.result import FitResult, draw
from snth_jax.inference.task import make_task


class Comparison(Mapping[str, FitResult]):
    """Fits by family, from the lowest AIC up. ``failures`` says why a family has no fit."""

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
        """A string with the table, and which family wins."""
        table = [["family", "log-likelihood", "parameters", "AIC", "BIC", "penalised", "status"]]
        for fit in self.values():
            numbers = f"{fit.loglik:.3f}", str(fit.n_params), f"{fit.aic:.1f}", f"{fit.bic:.1f}"
            table.append([fit.family, *numbers, "yes" if fit.penalized else "no", fit.status])
        by_bic = min(self.values(), key=lambda fit: fit.bic)
        notes = [f"Best by AIC: {self.best.family}. Best by BIC: {by_bic.family}."]
        notes += [f"No {family} fit: {reason}." for family, reason in self.failures.items()]
        return report([], table, notes)

    def plot(self, kind: str = "pairs", data: Any = None, **options: Any) -> Any:
        """A figure with the fits overlaid; see ``FitResult.plot``."""
        return draw(self, kind, data, options)


def compare(
    data: Any,
    *,
    families: Sequence[str] = FAMILIES,
    penalty: bool | str = "auto",
    weights: Any = None,
    covariates: Any = None,
    missing: str = "marginalize",
) -> Comparison:
    """Fit the normal, skew-normal, skew-t and SNTH families to the same rows.

    The other arguments are those of :func:`fit`. The table says which fits were penalised.

    >>> comparison = sj.compare(sj.datasets.wine())
    >>> comparison.best.family, round(comparison["skew-t"].aic)
    ('snth', 1492)
    """
    if isinstance(families, str) or not len(families):
        raise ValueError(f"families must be a list of one or more families, got {families!r}")
    observations = gather(data, weights, covariates, missing)
    tasks = [make_task(observations, family, penalty=penalty) for family in dict.fromkeys(families)]
    fits, failures = [], {}
    messages: dict[str, None] = {}  # an ordered set
    for task in tasks:
        try:
            fits.append(result_of(observations, task, task.solve()))
        except DataError as error:
            failures[task.layout.family] = str(error)
            messages[f"no {task.layout.family} fit: {error}"] = None
        else:
            messages |= dict.fromkeys(concerns(task, fits[-1]))
    if not fits:
        raise DataError(next(iter(failures.values())))
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=2)
    return Comparison(fits, failures)
