"""One SNTH or skew-t distribution, in the form that the likelihood and the optimiser use.

Let τ_h(z) = z·exp(h·z²/2) be the Tukey-h transformation. Since scale·τ_h(z) = τ_k(scale·z) with k =
h/scale², SNTH is also Y = loc + τ_k(U). Here U has the skew-normal density 2·φ(u; Ω)·Φ(slant·u),
and Ω is any covariance matrix. The *slant* is thus the skewness parameter in Azzalini's form.

In this form the maximum likelihood estimate of Ω has a closed form given the other parameters, and
an estimate that does not exist shows simply as a slant that diverges. The skew-t has the same Ω and
slant, with 1/ν in the place of k.
"""

from typing import Annotated, NamedTuple

import numpy as np

from snth_jax.special.shapes import Matrix, Scalar, Tails, Vector


class Member(NamedTuple):
    """The parameters of one distribution, which may stand alone or be a component of a mixture."""

    loc: Vector
    tail: Tails  # SNTH's k, of shape (p,); or the skew-t's 1/ν, of shape (1,)
    factor: Matrix  # Ω's lower Cholesky factor
    slant: Vector

    @property
    def strength(self) -> Scalar:
        """α*² = slantᵀ·Ω·slant, the squared length of the whitened slant: the overall skewness."""
        return ((self.factor * self.slant[:, None]).sum(axis=0) ** 2).sum()

    @property
    def middle(self) -> Vector:
        """The mean that the distribution would have without heavy tails.

        Unlike ``loc``, its estimate hardly moves when that of the skewness does.
        """
        white_slant = (self.factor * self.slant[:, None]).sum(axis=0)
        omega_slant = (self.factor * white_slant[None]).sum(axis=1)
        return self.loc + omega_slant * (2 / np.pi / (1 + self.strength)) ** 0.5


# Several distributions, such as a mixture's components: each field has one more leading axis.
Members = Annotated[Member, "along a leading axis"]
