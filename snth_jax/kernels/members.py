"""One distribution of either family, in the form that the row likelihood and the optimiser use.

scale·τ_h(z) = τ_k(scale·z) with k = h/scale². So SNTH is also Y = loc + τ_k(U), where U has
the density 2·φ(u; Ω)·Φ(slant·u) and Ω is any covariance matrix. In that form Ω has a closed-form
maximum, and a missing MLE is simply a slant that grows without limit. The skew-t has the same
Ω and slant, with 1/ν in the place of k.
"""

from typing import Annotated, NamedTuple

import numpy as np

from snth_jax.special.shapes import Matrix, Scalar, Tails, Vector


class Member(NamedTuple):
    """One law of a family, in the form in which the engine works."""

    loc: Vector
    tail: Tails  # k, of shape (p,); or 1/ν, of shape (1,)
    factor: Matrix  # Ω's lower Cholesky factor
    slant: Vector

    @property
    def strength(self) -> Scalar:
        """α*², the squared length of the whitened slant."""
        return ((self.factor * self.slant[:, None]).sum(axis=0) ** 2).sum()

    @property
    def middle(self) -> Vector:
        """The mean that it would have without heavy tails. Unlike loc, skew hardly moves it."""
        lean = (self.factor * (self.factor * self.slant[:, None]).sum(axis=0)[None]).sum(axis=1)
        return self.loc + lean * (2 / np.pi / (1 + self.strength)) ** 0.5


Members = Annotated[Member, "along a leading axis"]
