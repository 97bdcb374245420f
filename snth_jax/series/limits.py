"""A series' bounds, and the link that takes bounded columns to the scale of its recursions.

A bound that the user gave holds for good. One that was only guessed from the fitted rows holds
until a later row breaks it. From then on the link goes on as a straight line on that side,
from one robust standard deviation off the centre of the fitted values. Nothing is refitted.
"""

from typing import NamedTuple

import numpy as np

from snth_jax.data.bounds import Support
from snth_jax.distributions.laws.bounds import ContinuedWarp, Piles, Warp
from snth_jax.fitting.parts.base import Maps


class Limits(NamedTuple):
    """The bounds of each column. An axis of length 2 is for the lower and the upper side.

    Attributes:
        support: The bounds with which the series was fitted.
        link: The map of the bounded columns; None if there is none.
        is_guessed: For each column, whether its bounds came from the data.
        is_broken: Whether a row has passed each bound, of shape (2, columns). While later rows are
            filtered it may have shape (2, rows, columns), and so may every map.
    """

    support: Support
    link: Warp | None
    is_guessed: np.ndarray
    is_broken: np.ndarray

    @property
    def as_fitted(self) -> "Limits":
        """The limits before any later row."""
        return self._replace(is_broken=np.zeros_like(self.support.piled))

    @property
    def bounds(self) -> np.ndarray:
        """The bounds that still hold; infinite where none does."""
        lower, upper = self.support.limits
        return np.array(
            [
                np.where(self.is_broken[0], -np.inf, lower),
                np.where(self.is_broken[1], np.inf, upper),
            ]
        )

    @property
    def has_piles(self) -> np.ndarray:
        """Mark the columns whose fitted values touched a bound."""
        return np.logical_or(*self.support.piled)

    @property
    def _open_link(self) -> Warp | ContinuedWarp | None:
        """The link, which is straight towards a broken bound from the edge of the usual values.

        Nearer to the bound it is so steep that the new values would get almost no spread.
        """
        if self.link is None or not self.is_broken.any():
            return self.link
        usual = self.link.flexible
        assert usual is not None  # a series' link always has the bend of Box and Cox
        bare_link = Warp(self.link.lower, self.link.upper)
        low = np.where(self.is_broken[0], bare_link.to_data(usual.center - usual.spread), -np.inf)
        high = np.where(self.is_broken[1], bare_link.to_data(usual.center + usual.spread), np.inf)
        return ContinuedWarp(self.link, low, high)

    @property
    def maps(self) -> Maps:
        """From the scale of the recursions to the data's."""
        link = self._open_link
        if link is None or not self.has_piles.any():
            return () if link is None else (link,)
        lower = np.where(self.support.piled[0], self.bounds[0], -np.inf)
        upper = np.where(self.support.piled[1], self.bounds[1], np.inf)
        return link, Piles(lower, upper, int(self.has_piles.sum()))

    def linked(self, y: np.ndarray) -> np.ndarray:
        """Take values to the scale of the recursions."""
        link = self._open_link
        return y if link is None else link.to_base(y)[0]

    def sides(self, y: np.ndarray) -> np.ndarray:
        """Mark the values that lie on a lower bound, and those on an upper one."""
        return np.array([y == bound for bound in self.bounds])

    def _are_beyond(self, y: np.ndarray) -> np.ndarray:
        """Mark the values that each fitted bound excludes, of shape (2, rows, columns)."""
        (lower, upper), piled = self.support
        below = np.where(piled[0], y < lower, y <= lower)
        return np.array([below, np.where(piled[1], y > upper, y >= upper)])

    def rules_out(self, y: np.ndarray) -> np.ndarray:
        """Mark the values beyond a bound that the user gave."""
        return np.asarray(self._are_beyond(y).any(axis=0) & ~self.is_guessed)

    def history(self, y: np.ndarray) -> np.ndarray:
        """Which bounds are broken before each of these rows, and after the last."""
        is_possible = ~self.rules_out(y).any(axis=1, keepdims=True)
        breaks = self._are_beyond(y) & self.is_guessed & is_possible
        return np.logical_or.accumulate(np.hstack([self.is_broken[:, None], breaks]), axis=1)
