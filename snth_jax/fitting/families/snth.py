"""The skew-normal-Tukey-h (SNTH) family, and its special cases, the skew-normal and the normal.

In Mondal and Genton's notation, ``loc``, ``scale``, ``correlation_matrix``, ``skew`` and ``tail``
are ξ, ω, Ψ̄, η and h. The named tuple ``Params`` holds the correlation matrix as its Cholesky
factor. ``fields`` is a dict by name, which has both.

The distribution is that of ξ + ω·τ(Z), where Z = η·|U| + N(0, Ψ̄) for a standard normal U, and
τ(z) = z·exp(h·z²/2) is applied to each column.
"""

import numpy as np

from snth_jax.distributions.laws.snth import SNTHLaw
from snth_jax.fitting.families import ranges
from snth_jax.fitting.families.base import Family, Fields, Parameter
from snth_jax.kernels import forms
from snth_jax.kernels.extended import Extended
from snth_jax.kernels.params import Params
from snth_jax.special.chi_square import log_chi2_tail


class SNTHFamily(Family):
    """SNTH, in which each column has its own skewness and its own tail parameter."""

    name = "snth"
    title = "SNTH"
    form = forms.SNTH  # the density and the conversions that the optimiser uses
    params_type = Params
    # A ``Parameter`` gives the number of axes and then the range of the entries. One that is
    # ``in_units`` scales with the data.
    parameters = {  # noqa: RUF012
        "loc": Parameter(1, in_units=True),
        "scale": Parameter(1, ranges.POSITIVE, in_units=True),
        "skew": Parameter(1),
        "tail": Parameter(1, ranges.TAIL),
        "correlation_matrix": Parameter(2, ranges.CORRELATION),
    }
    has_two_stage = True  # Mondal and Genton's two-stage estimator applies
    is_ready_for_holes = True  # one compiled fit may serve tables with and without missing values

    def law(self, params: Params) -> SNTHLaw:
        """Return the SNTH distribution with these parameters.

        It is stored as an extended SNTH, the wider family to which its conditionals belong. That
        has a ``shift`` of Z and an ``extension``, the mean of U before truncation. Here both are 0.
        """
        shift = np.zeros(params.loc.shape)
        extension = np.zeros(params.loc.shape[:-1])
        return SNTHLaw(Extended._make([*params, shift, extension]))

    def fields(self, params: Params) -> Fields:
        """Return the parameters by name, with the correlation matrix beside its Cholesky factor."""
        fields = super().fields(params)
        return fields | {"correlation_matrix": np.asarray(params.correlation_matrix)}

    def field_changes(self, params: Params, change: Params) -> Fields:
        """Return the derivative of :meth:`fields` in the direction ``change``.

        The correlation matrix L·Lᵀ changes by dL·Lᵀ and its transpose.
        """
        half = np.asarray(change.correlation_cholesky) @ params.correlation_cholesky.T
        return super().fields(change) | {"correlation_matrix": half + half.T}

    def stored_shapes(self, size: int) -> dict[str, tuple[int, ...]]:
        """Return the shapes of the fields, the Cholesky factor among them, for ``size`` columns."""
        return super().stored_shapes(size) | {"correlation_cholesky": (size, size)}

    def needs_own_coordinates(self, held: Fields) -> bool:
        """Whether the optimiser must work in SNTH's own parameters to fix these values.

        It usually works in Azzalini's parameterisation, which can fix only locations, tails at 0,
        and the whole skew at 0. ``held`` has the fixed values by name, and NaN for a free one.
        """
        skew_is_free_or_zero = np.isnan(held["skew"]).all() or np.all(held["skew"] == 0)
        matrix_is_free = (
            np.isnan(held["scale"]).all() and np.isnan(held["correlation_matrix"]).all()
        )
        return not (skew_is_free_or_zero and matrix_is_free) or bool(np.any(held["tail"] > 0))

    def held(self, fields: Fields) -> Fields:
        """Return fixed values by the optimiser's names, of which only the correlation's differs.

        ``fields`` has the user's fixed values, with NaN for a free parameter.
        """
        same_names = {name: fields[name] for name in ("scale", "skew", "tail")}
        return same_names | {"correlation": fields["correlation_matrix"]}

    def latent_variances(self, fields: Fields) -> np.ndarray:
        """Return the diagonal of Azzalini's scale matrix Ω = ω·(Ψ̄ + η·ηᵀ)·ω."""
        return fields["scale"] ** 2 * (1 + fields["skew"] ** 2)

    def scales(self, fields: Fields) -> np.ndarray:
        """Return each column's scale ω."""
        return fields["scale"]

    def log_distance_tail(
        self, params: Params, distance: np.ndarray, cells: np.ndarray
    ) -> np.ndarray:
        """Return the log-probability of a squared Mahalanobis distance larger than ``distance``.

        For each row, ``distance`` is measured under Ω after τ has been undone, and ``cells`` is how
        many of the row's values it covers. The result is the row's log p-value as an outlier.

        With its heavy tails removed a row is skew-normal, so that distance is χ² whatever the skew.
        """
        return log_chi2_tail(distance, cells)


class SkewNormalFamily(SNTHFamily):
    """The skew-normal, which is SNTH with every tail fixed at 0."""

    name = "skew-normal"
    title = "Skew-normal"
    at_zero = ("tail",)  # the parameters that are fixed at 0


class NormalFamily(SNTHFamily):
    """The normal distribution, which is SNTH with every skew and tail fixed at 0."""

    name = "normal"
    title = "Normal"
    at_zero = ("skew", "tail")
    spare_rows = 1  # a fit needs only one more row than it has columns
    minds_ties = False  # tied values cannot bend its shape, so a fit warns only of spikes of them
