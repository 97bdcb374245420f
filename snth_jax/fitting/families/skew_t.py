"""The multivariate skew-t of Azzalini and Capitanio (2003), as a family that can be fitted.

Its parameters are a location, a scale matrix Ω, a skewness vector (the slant), and the degrees of
freedom. ``params`` is a named tuple of them, and ``fields`` is a dict of them by name.
"""

import numpy as np

from snth_jax.distributions.laws.skew_t import SkewTLaw
from snth_jax.fitting.families import ranges
from snth_jax.fitting.families.base import Family, Fields, Parameter
from snth_jax.kernels import forms
from snth_jax.kernels.skew_t import SkewTParams
from snth_jax.special.chi_square import log_chi2_tail

# Beyond this df, SciPy's F distribution loses more digits than it differs from χ².
_NORMAL_DF = 1e8


class SkewTFamily(Family):
    """The skew-t, whose columns all share one number of degrees of freedom."""

    name = "skew-t"
    title = "Skew-t"
    form = forms.SKEW_T  # the density and the conversions that the optimiser uses
    params_type = SkewTParams
    # A ``Parameter`` gives the number of axes and then the range of the entries. One that is
    # ``in_units`` scales with the data. ``holds`` limits the values at which a user may fix it: to
    # 0, or to none at all.
    parameters = {  # noqa: RUF012
        "loc": Parameter(1, in_units=True),
        "scale_matrix": Parameter(2, diagonal=ranges.POSITIVE, in_units=True, holds="nothing"),
        "slant": Parameter(1, holds="zero"),
        "df": Parameter(0, ranges.DEGREES),
    }

    def law(self, params: SkewTParams) -> SkewTLaw:
        """Return the skew-t distribution with these parameters."""
        return SkewTLaw(params)

    def held(self, fields: Fields) -> Fields:
        """Return fixed values under the optimiser's names. Its tail parameter is 1/df.

        ``fields`` has the user's fixed values, with NaN for a free parameter. The optimiser takes
        the tails as a vector, here of one entry.
        """
        return {"skew": fields["slant"], "tail": 1 / fields["df"][None]}

    def latent_variances(self, fields: Fields) -> np.ndarray:
        """Return the diagonal of the scale matrix Ω; in a mixture, for each component."""
        return np.diagonal(fields["scale_matrix"], axis1=-2, axis2=-1)

    def scales(self, fields: Fields) -> np.ndarray:
        """Return each column's scale, the square root of its diagonal entry of Ω."""
        return np.sqrt(self.latent_variances(fields))

    def log_distance_tail(
        self, params: SkewTParams, distance: np.ndarray, cells: np.ndarray
    ) -> np.ndarray:
        """Return the log-probability of a squared Mahalanobis distance larger than ``distance``.

        For each row, ``distance`` is measured from the location under Ω, and ``cells`` is how many
        of the row's values it covers. The result is the row's log p-value as an outlier.

        distance/cells has the distribution F(cells, df). Its χ² limit is used where df is huge, or
        where the F tail underflows.
        """
        # F's survival function. The import is slow, and only this method needs it.
        from scipy.special import fdtrc

        log_chi2 = log_chi2_tail(distance, cells)
        with np.errstate(all="ignore"):
            log_f = np.log(fdtrc(cells, min(params.df, _NORMAL_DF), distance / cells))
        return np.where((params.df > _NORMAL_DF) | np.isinf(log_f), log_chi2, log_f)
