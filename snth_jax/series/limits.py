"""The bounds of a series' columns, and the link that takes them to an unbounded scale.

The VAR and GJR-GARCH act on the link's scale. The link of a bounded column is a logarithm or a
logit that is bent towards the identity, as in the Box-Cox family. A bound that the fitted values
touch carries a point mass.

A bound that the user gave always holds. One that was only guessed from the fitted rows holds until
a later row *breaks* it by lying beyond it. From then on, the link is continued on that side as a
straight line, from one robust standard deviation off the fitted values' centre. Nothing is
refitted.
"""

from typing import NamedTuple, cast

import numpy as np

from snth_jax.data.bounds import Support
from snth_jax.distributions.laws.bounds import ContinuedWarp, Piles, Warp
from snth_jax.fitting.parts.base import Maps


class Limits(NamedTuple):
    """The bounds of each column. An axis of length 2 is for the lower and the upper side.

    Attributes:
        support: The bounds with which the series was fitted (``limits``), and which of them have a
            point mass (``piled``). Both have shape (2, columns).
        link: The transformation of the bounded columns; None if no column is bounded. Its
            ``to_base`` returns values on the link's scale and the log of the slope there, and
            ``to_data`` goes back.
        is_guessed: For each column, whether its bounds came from the data.
        is_broken: Whether a row has passed each bound, of shape (2, columns). While later rows are
            filtered it may have shape (2, rows, columns), and the transformations then differ from
            row to row too.
    """

    support: Support
    link: Warp | None
    is_guessed: np.ndarray
    is_broken: np.ndarray

    @property
    def as_fitted(self) -> "Limits":
        """The limits as they were at the fit, before any later row broke a bound."""
        return self._replace(is_broken=np.zeros_like(self.support.piled))

    @property
    def bounds(self) -> np.ndarray:
        """The lower and upper bounds that still hold; infinite where there is none."""
        fitted_lower, fitted_upper = self.support.limits
        lower = np.where(self.is_broken[0], -np.inf, fitted_lower)
        upper = np.where(self.is_broken[1], np.inf, fitted_upper)
        return np.array([lower, upper])

    @property
    def has_piles(self) -> np.ndarray:
        """For each column, whether it has a point mass on either bound."""
        return np.logical_or(*self.support.piled)

    @property
    def _current_link(self) -> Warp | ContinuedWarp | None:
        """The link, continued as a straight line on each side whose bound is broken.

        The line starts at the edge of the usual values. Nearer to the bound the link is so steep
        that values beyond it would get almost no variance.
        """
        if self.link is None or not self.is_broken.any():
            return self.link
        flexible = self.link.flexible
        assert flexible is not None  # a series' link always has the Box-Cox-like step
        log_or_logit = Warp(self.link.lower, self.link.upper)
        # `center` and `spread` are the robust location and scale of the logarithms or logits.
        lowest_usual = log_or_logit.to_data(flexible.center - flexible.spread)
        highest_usual = log_or_logit.to_data(flexible.center + flexible.spread)
        straight_below = np.where(self.is_broken[0], lowest_usual, -np.inf)
        straight_above = np.where(self.is_broken[1], highest_usual, np.inf)
        return ContinuedWarp(self.link, straight_below, straight_above)

    @property
    def maps(self) -> Maps:
        """The transformations from the link's scale to the data's: the link, then point masses."""
        link = self._current_link
        if link is None:
            return ()
        if not self.has_piles.any():
            return (link,)
        lower = np.where(self.support.piled[0], self.bounds[0], -np.inf)
        upper = np.where(self.support.piled[1], self.bounds[1], np.inf)
        # `Piles` puts all the mass beyond a bound on that bound, as in the Tobit model.
        return link, Piles(lower, upper, int(self.has_piles.sum()))

    def linked(self, y: np.ndarray) -> np.ndarray:
        """Return these values on the link's scale."""
        link = self._current_link
        if link is None:
            return y
        return cast(np.ndarray, link.to_base(y)[0])

    def sides(self, y: np.ndarray) -> np.ndarray:
        """Mark the values on a lower bound and those on an upper one: (2, rows, columns)."""
        return np.array([y == bound for bound in self.bounds])

    def _are_beyond(self, y: np.ndarray) -> np.ndarray:
        """Mark the values that each fitted bound excludes, of shape (2, rows, columns).

        A value exactly on a bound is excluded too, unless that bound has a point mass.
        """
        (lower, upper), has_point_mass = self.support
        is_below = np.where(has_point_mass[0], y < lower, y <= lower)
        is_above = np.where(has_point_mass[1], y > upper, y >= upper)
        return np.array([is_below, is_above])

    def rules_out(self, y: np.ndarray) -> np.ndarray:
        """Mark the impossible values, which are those beyond a bound that the user gave."""
        return np.asarray(self._are_beyond(y).any(axis=0) & ~self.is_guessed)

    def history(self, y: np.ndarray) -> np.ndarray:
        """Mark the bounds that are broken before each of these rows, and after the last.

        The result has shape (2, rows + 1, columns). An impossible row breaks no bound.
        """
        is_possible = ~self.rules_out(y).any(axis=1, keepdims=True)
        breaks = self._are_beyond(y) & self.is_guessed & is_possible
        earlier_and_new = np.hstack([self.is_broken[:, None], breaks])
        return np.logical_or.accumulate(earlier_and_new, axis=1)
