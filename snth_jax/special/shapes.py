"""Array types that state their shapes, in the notation of jaxtyping.

Within one call, axes of the same name have the same length: ``p`` is the number of columns of the
data, and ``...`` stands for any batch axes. The tests check these annotations on every call in
``kernels`` and ``engine``. For users they are only documentation.
"""

from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Integer

if TYPE_CHECKING:
    Numbers: TypeAlias = Array
else:  # outside compiled code, the same functions are called with NumPy values
    Numbers = Array | np.ndarray | np.generic

Scalar: TypeAlias = Float[Numbers, ""]
Flag: TypeAlias = Bool[Numbers, ""]
Count: TypeAlias = Integer[Numbers, ""]

# The parameters of one distribution of p variables.
Vector: TypeAlias = Float[Numbers, "p"]
Matrix: TypeAlias = Float[Numbers, "p p"]
Mask: TypeAlias = Bool[Numbers, "p"]

# A batch of distributions, or of points.
Vectors: TypeAlias = Float[Numbers, "... p"]
Matrices: TypeAlias = Float[Numbers, "... p p"]
Scalars: TypeAlias = Float[Numbers, "..."]

# Data: a table as users have it, and its transpose, whose rows run along the fast last axis.
Table: TypeAlias = Float[Numbers, "rows p"]
Columns: TypeAlias = Float[Numbers, "p rows"]
PerRow: TypeAlias = Float[Numbers, "rows"]
Design: TypeAlias = Float[Numbers, "covariates rows"]

# The optimiser's tail parameters and coordinates, and one number for each of its starting points.
Tails: TypeAlias = Float[Numbers, "tails"]  # one for each column, or one for all
Coordinates: TypeAlias = Float[Numbers, "coordinates"]
PerStart: TypeAlias = Float[Numbers, "starts"]
