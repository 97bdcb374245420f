"""The result of fitting a mixture."""

from typing import Any

import numpy as np

from snth_jax.api.result import FitResult, distribution_of
from snth_jax.data.intervals import ends_of, require_cells
from snth_jax.data.names import listing
from snth_jax.prediction import rows, scales
from snth_jax.public import public


@public
class MixtureResult(FitResult):
    """What `fit_mixture` returns: a `FitResult` whose `params` have a leading axis of components.

    Components are numbered from 0, by falling proportion. `stderr`, `cov_params` and Wald intervals
    are NaN with a warning, and profile intervals are refused: use `conf_int(method="bootstrap")`.

    Examples:
        >>> y = np.random.default_rng(0).normal([0] * 300 + [8] * 100)
        >>> m = sj.fit_mixture(y)
        >>> m.proportions.round(2).tolist(), m.params.loc.shape
        ([0.75, 0.25], (2, 1))
    """

    def __repr__(self) -> str:
        subject = f"{len(self._parts)} {self.family} component(s) of {listing(self.names)}"
        return f"<MixtureResult: {subject}, loglik {self.loglik:.3f}, {self.status}>"

    @property
    def proportions(self) -> np.ndarray:
        """Each component's share of the rows, falling."""
        return np.array([share for share, _ in self._parts])

    @property
    def components(self) -> tuple[Any, ...]:
        """Each component's NumPyro distribution, on the data's scale."""
        return tuple(distribution_of(part) for _, part in self._parts)

    @property
    def distribution(self) -> Any:
        """A NumPyro `MixtureGeneral` of the `components`, with their marginals, cdf and risk."""
        from snth_jax.distributions.mixture import mixture_of  # NumPyro is slow to import

        return mixture_of(np.log(self.proportions), list(self.components))

    def membership(self, data: Any = None) -> np.ndarray:
        """Each row's probability of coming from each component, given the cells that it has.

        Args:
            data: Rows with the model's columns, matched by name where both have names; by default
                the fitted rows. A value beyond a bound is a `DataError`.

        Returns:
            An array of shape (rows, components), whose rows add up to 1.

        Examples:
            >>> y = np.random.default_rng(0).normal([0] * 300 + [8] * 100)
            >>> sj.fit_mixture(y).membership([[0], [np.nan]]).round(2).tolist()
            [[1.0, 0.0], [0.75, 0.25]]
        """
        given = scales.rows_of(self, data, None)
        beyond = self._support.excludes(ends_of(given.y, given.ends))
        require_cells(beyond, self.names, "{} lies outside the fit's bounds", given.y)
        return rows.membership(self, given)

    def classify(self, data: Any = None) -> np.ndarray:
        """Each row's likeliest component.

        Args:
            data: As in `membership`.

        Returns:
            One integer for each row, from 0.

        Examples:
            >>> y = np.random.default_rng(0).normal([0] * 300 + [8] * 100)
            >>> sj.fit_mixture(y).classify([[9], [1]]).tolist()
            [1, 0]
        """
        return self.membership(data).argmax(axis=1)


def result_with(fields: dict[str, Any]) -> FitResult:
    """The result of the class that these fields call for."""
    return (FitResult if fields["_proportions"] is None else MixtureResult)(**fields)
