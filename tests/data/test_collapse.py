"""The explanation that is given when a fitted scale collapses."""

import numpy as np
import pytest

from snth_jax.data.checks import collapse_error
from snth_jax.data.observations import gather


@pytest.mark.parametrize("has_tie", [False, True])
def test_ties_are_blamed_only_if_two_observed_values_are_equal(rng, has_tie):
    y = rng.normal(size=(30, 2))
    y[12:, 0] = np.nan
    if has_tie:
        y[1, 0] = y[0, 0]
    error = collapse_error(gather(y, None, None, "marginalize"), np.array([1e-6, 1.0]))
    assert ("collapses on the ties" in str(error)) == has_tie
