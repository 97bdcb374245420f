"""Array types with their shapes. Within one call, axes of one name have one length.

The tests check these annotations on every call; for users they are only documentation.
"""

from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Integer

if TYPE_CHECKING:
    Numbers: TypeAlias = Array
else:  # the host passes NumPy values into the same functions
    Numbers = Array | np.ndarray | np.generic

Scalar: TypeAlias = Float[Numbers, ""]
Flag: TypeAlias = Bool[Numbers, ""]
Count: TypeAlias = Integer[Numbers, ""]

# One law of p components.
Vector: TypeAlias = Float[Numbers, "p"]
Matrix: TypeAlias = Float[Numbers, "p p"]
Mask: TypeAlias = Bool[Numbers, "p"]

# A batch of laws, or of points.
Vectors: TypeAlias = Float[Numbers, "... p"]
Matrices: TypeAlias = Float[Numbers, "... p p"]
Scalars: TypeAlias = Float[Numbers, "..."]

# Data: a table as users have it, and a block with the rows along the fast axis.
Table: TypeAlias = Float[Numbers, "rows p"]
Columns: TypeAlias = Float[Numbers, "p rows"]
PerRow: TypeAlias = Float[Numbers, "rows"]
Design: TypeAlias = Float[Numbers, "covariates rows"]

# The engine's own.
Tails: TypeAlias = Float[Numbers, "tails"]  # one for each column, or one for all
Coordinates: TypeAlias = Float[Numbers, "coordinates"]
PerStart: TypeAlias = Float[Numbers, "starts"]
