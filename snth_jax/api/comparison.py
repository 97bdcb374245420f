"""``compare``: fits several families to the same data, and ranks them by AIC.

The families are the normal, the skew-normal, the skew-t and SNTH (skew-normal-Tukey-h, which has a
tail weight for each column). Each is fitted as ``fit`` would fit it. A ``Plan`` holds the checked
data, the ``table`` of one family's parameters and the options of its fit, and ``solve`` maximises
its likelihood.

Log-likelihoods, AIC and BIC are those of the data at the estimates, without any penalty that the
fit used. With shrinkage or splines, the criteria count effective parameters.

After a fit, a very heavy tail may be "tempered": the probability beyond the most extreme
observation keeps its total, but is moved closer to that observation. The density at the data stays
the same, and so do the criteria.
"""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from jax.sharding import Mesh
from numpy.typing import DTypeLike

from snth_jax.api.drawing import draw
from snth_jax.api.mixture_result import result_of
from snth_jax.api.result import FitResult
from snth_jax.data.argument_types import Bounds, ColumnChoice, Covariates, TableLike, Weights
from snth_jax.data.interactions import Interactions
from snth_jax.data.observations import with_terms
from snth_jax.data.sharing import gather
from snth_jax.engine.runtime.progress import activity
from snth_jax.errors import DataError, FitWarning
from snth_jax.fitting import limits
from snth_jax.fitting.concerns import concerns
from snth_jax.fitting.families.registry import FAMILIES
from snth_jax.fitting.interactions import with_interactions
from snth_jax.fitting.missing_categories import fitted_by_em, roughly_completed
from snth_jax.fitting.model import fitted_model
from snth_jax.fitting.parts.base import Part
from snth_jax.fitting.plan import make_plan
from snth_jax.fitting.stages import solve
from snth_jax.fitting.tempering import check_extrapolation, tempered
from snth_jax.public import public
from snth_jax.results.output.report import Report, report

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@public
class Comparison(Mapping[str, FitResult]):
    """What `compare` returns: a mapping from family to `FitResult`, from the lowest AIC up.

    Attributes:
        failures: For each family that could not be fitted, the reason.

    Examples:
        >>> c = sj.compare(sj.datasets.wine(), families=["normal", "snth"])
        >>> list(c)
        ['snth', 'normal']
    """

    def __init__(self, fits: Sequence[FitResult], failures: dict[str, str]) -> None:
        # A fit whose likelihood is not finite goes last.
        ranked = sorted(fits, key=lambda fit: (fit.status == "non_finite", fit.aic))
        self._fits = {fit.family: fit for fit in ranked}
        self.failures = failures

    def __getitem__(self, family: str) -> FitResult:
        return self._fits[family]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def best(self) -> FitResult:
        """The fit with the lowest AIC."""
        return next(iter(self.values()))

    def summary(self) -> Report:
        """Tabulate each family's log-likelihood, AIC and BIC, and name the best by each.

        Returns:
            A string, which a notebook shows as a table.

        Examples:
            >>> c = sj.compare(sj.datasets.wine(), families=["normal", "snth"])
            >>> c.summary().splitlines()[-1]
            'Best by AIC: snth. Best by BIC: snth.'
        """
        table = [["family", "log-likelihood", "parameters", "AIC", "BIC", "penalised", "status"]]
        for fit in self.values():
            table.append(
                [
                    fit.family,
                    f"{fit.loglik:.3f}",
                    str(fit.n_params),
                    f"{fit.aic:.1f}",
                    f"{fit.bic:.1f}",
                    "yes" if fit.penalized else "no",
                    fit.status,
                ]
            )
        best_by_bic = min(self.values(), key=lambda fit: (fit.status == "non_finite", fit.bic))
        notes = [f"Best by AIC: {self.best.family}. Best by BIC: {best_by_bic.family}."]
        notes += [f"No {family} fit: {reason}." for family, reason in self.failures.items()]
        return report([], table, notes)

    def plot(self, kind: str = "pairs", data: TableLike | None = None, **options: Any) -> "Figure":
        """Plot all the fits over the data in one figure. It needs the `plot` extra.

        Args:
            kind: "pairs", "qq", "pp" or "mahalanobis"; see `FitResult.plot`.
            data: The rows to show. The default is the fitted rows.
            **options: Passed to the function of that name in `snth_jax.plots`, such as `ax`.

        Returns:
            A matplotlib figure.

        Examples:
            >>> c = sj.compare(sj.datasets.wine(), families=["normal", "snth"])
            >>> len(c.plot("qq").axes)
            3
        """
        return draw(self, kind, data, options)


@public
@activity("comparing")  # names the work in the progress line
def compare(
    data: TableLike,
    *,
    families: Sequence[str] = tuple(FAMILIES),
    penalty: bool | str = "auto",
    weights: Weights = None,
    covariates: Covariates = None,
    missing: str = "marginalize",
    bounds: Bounds = None,
    margins: str = "plain",
    extrapolation: str = "auto",
    shrink: bool = False,
    discrete: ColumnChoice = None,
    smooth: ColumnChoice = None,
    spread: ColumnChoice = None,
    interactions: Interactions = None,
    method: str = "mle",
    fixed: Mapping[str, Any] | None = None,
    max_steps: int = limits.MAX_STEPS,
    dtype: DTypeLike = "float64",
    mesh: Mesh | None = None,
    parts: Sequence[Part] = (),
) -> Comparison:
    """Fit the normal, skew-normal, skew-t and SNTH families to one table, and rank them by AIC.

    Every option but `families` is one of `fit`, which describes it in full.

    Args:
        data: An array or a data frame, with one observation per row.
        families: Some of "normal", "skew-normal", "skew-t" and "snth".
        penalty: Whether to penalise the skewness: True, False, or "auto" to do so only where the
            likelihood has no finite maximum.
        weights: How many times each row was observed.
        covariates: Covariates of the location: names of the data's columns, or a second table.
        missing: "marginalize" to use each row's observed values, "drop" to use only complete rows,
            or "raise".
        bounds: Bounds of the columns, such as `{"rain": (0, None)}`, or "auto".
        margins: "plain", or "flexible" to estimate an increasing transformation of each column.
        extrapolation: "tempered" caps each tail outside the range of the data by a fitted Pareto
            tail, and "model" does not. "auto" caps only a transformed column's tail, and only if
            its variance is infinite.
        shrink: Whether to use shrinkage priors, which suit few rows for each column.
        discrete: The names of the binary, ordinal and count columns, or "auto".
        smooth: The names of the covariates that get penalised splines, or "auto".
        spread: The names of the covariates of the log scale (heteroscedasticity), or "auto".
        interactions: Pairs of covariates that interact, or "auto".
        method: "mle", or "two-stage" to fit each margin first and then the correlations. For that,
            leave the skew-t out of `families`.
        fixed: Parameters to hold at given values, such as `{"loc": 0}`. Every one of the
            `families` must be able to hold these values.
        max_steps: The limit on likelihood evaluations from one starting point.
        dtype: "float64" or "float32".
        mesh: A JAX mesh of the devices over which rows are sharded.
        parts: Extensions of the model that you have written, each a transformation of the data
            with parameters to estimate; see "Adding a part" in the manual.

    Returns:
        A `Comparison`, which maps each family to its fit, from the lowest AIC up.

    Examples:
        >>> comparison = sj.compare(sj.datasets.wine())
        >>> comparison.best.family, round(comparison["skew-t"].aic)
        ('snth', 1492)
    """
    if isinstance(families, str) or not len(families):
        raise ValueError(f"families must be a list of one or more families, got {families!r}")
    check_extrapolation(extrapolation)
    mesh = limits.checked_mesh(mesh, method)
    # Convert the arguments to arrays, and check them.
    original = gather(mesh, data, weights, covariates, missing, bounds, discrete)
    # If a categorical covariate has missing values, each family is fitted in two steps: first to
    # this copy, in which they are drawn at random, and then by EM to the original.
    observations = roughly_completed(original, method)
    # Add the basis functions that `smooth`, `spread` and `interactions` ask for.
    observations = with_terms(observations, smooth, spread)
    observations = with_interactions(observations, interactions)

    # Check the options against every family before any time is spent on fitting.
    plan_options: dict[str, Any] = {
        "method": method,
        "penalty": penalty,
        "max_steps": max_steps,
        "shrink": shrink,
    }
    plans = []
    refusals = []
    for family in dict.fromkeys(families):
        try:
            plans.append(
                make_plan(observations, family, fixed, margins, dtype, parts=parts, **plan_options)
            )
        except ValueError as error:
            refusals.append((family, error))
    if refusals:
        family, refusal = refusals[0]
        # Advise leaving the family out only if it is a real family that cannot take an option.
        if not plans or isinstance(refusal, DataError) or family not in FAMILIES:
            raise refusal
        raise ValueError(f"{refusal}; so leave {family} out of families=")

    fits = []
    failures = {}
    messages: dict[str, None] = {}  # an ordered set, since the families share many warnings
    for plan in plans:
        try:
            # EM keeps the first fit's terms. Without missing categories, it changes nothing.
            outcome = fitted_by_em(solve(plan), original)
            model = fitted_model(original, outcome)
            # Outside the range of the data, `tempered` may make a tail lighter than the family's.
            fits.append(result_of(tempered(model, extrapolation)))
        except DataError as error:
            family = plan.table.family.name
            failures[family] = str(error)
            messages[f"no {family} fit: {error}"] = None
        else:
            # The concerns are a search that did not converge, many tied values, coefficients with
            # no finite estimate, and weights that look like sampling weights.
            messages |= dict.fromkeys(concerns(plan, fits[-1].status))
    if not fits:
        first_failure = next(iter(failures.values()))
        raise DataError(first_failure)
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=3)
    return Comparison(fits, failures)
