"""What a fit consists of. The methods that users call are in ``result``."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from snth_jax.estimation.families import Point
from snth_jax.inference.layout import Layout, fields_of
from snth_jax.inference.observations import Observations
from snth_jax.inference.task import Task
from snth_jax.kernels.params import Params
from snth_jax.kernels.skew_t import SkewTParams

STATUSES = ("converged", "boundary", "max_steps", "non_finite")


class Source(NamedTuple):
    """Where a fit came from. A saved model has none: it holds no data."""

    data: Observations  # every row, the unused ones too
    task: Task
    point: Point


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """The estimate and its circumstances."""

    family: str
    method: str
    names: tuple[str, ...]
    covariate_names: tuple[str, ...]
    params: Params | SkewTParams
    coefficients: np.ndarray  # (covariates, p): a row's location is loc + x·coefficients
    loglik: float
    status: str
    penalized: bool
    nobs: float  # the sum of the weights
    n_missing: int  # cells, in the rows used
    n_dropped: int  # rows
    _fixed: np.ndarray  # whether each parameter was held
    _source: Source | None = None
    _covariances: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def _layout(self) -> Layout:
        return Layout(self.family, self.names, self.covariate_names)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """A label for each entry of ``estimates``, and row of ``cov_params`` and ``conf_int``."""
        return self._layout.labels

    @property
    def estimates(self) -> np.ndarray:
        """All parameters as one vector, held ones included."""
        return self._layout.flatten(fields_of(self.params, self.coefficients))

    @property
    def n_params(self) -> int:
        """The number of parameters that were estimated."""
        return int(np.sum(~self._fixed))

    @property
    def aic(self) -> float:
        """Akaike's criterion; lower is better."""
        return 2 * self.n_params - 2 * self.loglik

    @property
    def bic(self) -> float:
        """Schwarz's criterion; lower is better."""
        return self.n_params * float(np.log(self.nobs)) - 2 * self.loglik


def on_bound(fit: Record) -> np.ndarray:
    """Which estimates are a tail of 0 or an infinite df."""
    kinds, estimates = fit._layout.kinds, fit.estimates
    bound = ((kinds == "tail") & (estimates == 0)) | ((kinds == "df") & np.isinf(estimates))
    return bound & ~fit._fixed


def centered(fit: Record) -> Any:
    """The parameters of the residuals' law."""
    return fit.params._replace(loc=np.zeros(len(fit.names)))  # type: ignore[arg-type]


def source_of(fit: Record, purpose: str) -> Source:
    """The fit's data, or a ValueError that says what needed them."""
    if fit._source is None:
        raise ValueError(f"{purpose} needs the data, which a saved model does not hold")
    return fit._source


def params_of(family: str, fields: dict[str, Any]) -> Params | SkewTParams:
    """The family's named tuple of parameters."""
    kind = SkewTParams if family == "skew-t" else Params
    return kind(*(fields[name][()] for name in kind._fields))
