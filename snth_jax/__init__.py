"""The multivariate skew-normal-Tukey-h distribution of Mondal and Genton, in JAX.

Names are imported on first use, so that a program pays only for the libraries that it needs.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from snth_jax import sources as sources  # it notes the files' state now
from snth_jax.migration import OldModules

if TYPE_CHECKING:
    from snth_jax import plots as plots
    from snth_jax.api.backtest import Backtest as Backtest
    from snth_jax.api.bayes import init_to_fit, snth_model
    from snth_jax.api.choosing import fit_mixture, select
    from snth_jax.api.comparison import Comparison as Comparison
    from snth_jax.api.comparison import compare
    from snth_jax.api.estimator import SNTHEstimator as SNTHEstimator
    from snth_jax.api.fit import fit, load
    from snth_jax.api.goodness import GoodnessOfFit as GoodnessOfFit
    from snth_jax.api.hypotheses import HypothesisTest as HypothesisTest
    from snth_jax.api.hypotheses import normality_test, skewness_test, tail_test
    from snth_jax.api.mixture_estimator import SNTHMixture as SNTHMixture
    from snth_jax.api.mixture_result import MixtureResult
    from snth_jax.api.posterior import Posterior as Posterior
    from snth_jax.api.pure import Solution as Solution
    from snth_jax.api.pure import fit_params
    from snth_jax.api.read import read
    from snth_jax.api.result import FitResult
    from snth_jax.api.series import fit_series, series_log_prob
    from snth_jax.api.series_result import SeriesResult
    from snth_jax.data import datasets
    from snth_jax.data.intervals import Intervals
    from snth_jax.distributions.incomplete import Incomplete
    from snth_jax.distributions.margin_transform import MarginTransform
    from snth_jax.distributions.skew_t import SkewT
    from snth_jax.distributions.snth import SNTH, UnivariateSNTH
    from snth_jax.distributions.transform import TukeyHTransform
    from snth_jax.engine.status import Status
    from snth_jax.errors import DataError, FitWarning
    from snth_jax.kernels.density import log_likelihood, log_prob
    from snth_jax.kernels.information import fisher_information
    from snth_jax.kernels.params import Params, from_azzalini, to_azzalini
    from snth_jax.kernels.sampling import sample
    from snth_jax.kernels.transform import tukey_h, tukey_h_inverse
    from snth_jax.results.output.candidates import Candidates as Candidates
    from snth_jax.special.lambert import lambertw

__version__ = "0.5.0"

# The estimators and plots are public too; they need extras, which a star import must not.
__all__ = [
    "SNTH", "DataError", "FitResult", "FitWarning", "Incomplete", "Intervals", "MarginTransform",
    "MixtureResult", "Params", "SeriesResult", "SkewT", "Status", "TukeyHTransform",
    "UnivariateSNTH", "compare", "datasets", "fisher_information", "fit", "fit_mixture",
    "fit_params", "fit_series", "from_azzalini", "init_to_fit", "lambertw", "load",
    "log_likelihood", "log_prob", "normality_test", "read", "sample", "select", "series_log_prob",
    "skewness_test", "snth_model", "tail_test", "to_azzalini", "tukey_h", "tukey_h_inverse",
]  # fmt: skip

_SUBMODULES = {"datasets": "data.datasets", "plots": "plots"}
# The classes of what functions return are here too, because pickles name them so. Those with an
# underscore are private; see ``public.stored``.
_EXPORTS = {
    "api.bayes": ("init_to_fit", "snth_model"),
    "api.comparison": ("compare", "Comparison"),
    "api.choosing": ("fit_mixture", "select"),
    "api.goodness": ("GoodnessOfFit", "PartOfFit"),
    "api.mixture_estimator": ("SNTHMixture",),
    "api.mixture_result": ("MixtureResult",),
    "fitting.model": ("Candidate",),
    "fitting.parts.margins": ("_Reshaping",),
    "results.output.candidates": ("Candidates",),
    "api.estimator": ("SNTHEstimator",),
    "api.fit": ("fit", "load"),
    "api.hypotheses": ("normality_test", "skewness_test", "tail_test", "HypothesisTest"),
    "api.pure": ("fit_params", "Solution"),
    "api.posterior": ("Posterior",),
    "api.read": ("read",),
    "api.result": ("FitResult",),
    "api.series": ("fit_series", "series_log_prob"),
    "api.series_result": ("SeriesResult",),
    "api.backtest": ("Backtest",),
    "data.intervals": ("Intervals",),
    "data.names": ("NamedArray", "NamedColumns"),
    "distributions.incomplete": ("Incomplete",),
    "distributions.around_holes": ("_AroundHoles", "_AroundHole", "_Observing"),
    "distributions.mapped": ("_Mapped", "_UnivariateMapped", "_Stack", "_UnivariateStack"),
    "distributions.mixture": ("_Mixture", "_UnivariateMixture"),
    "distributions.skew_t": (
        "SkewT",
        "_UnivariateSkewT",
        "_ConditionalT",
        "_UnivariateConditionalT",
    ),
    "distributions.snth": ("SNTH", "UnivariateSNTH", "Conditional", "_UnivariateConditional"),
    "kernels.margins": ("_Flexible", "_Shape"),
    "distributions.laws.bounds": ("_ContinuedWarp", "_Piles", "_SinhArcsinh", "_Warp"),
    "distributions.laws.discrete": ("_Grid", "_Steps"),
    "distributions.laws.mapped": ("_Shift", "_Stretch"),
    "distributions.laws.tempered": ("_Cushion", "_TemperedTail"),
    "distributions.transform": ("TukeyHTransform",),
    "distributions.margin_transform": ("MarginTransform",),
    "errors": ("DataError", "FitWarning"),
    "engine.status": ("Status",),
    "kernels.skew_t": ("SkewTParams",),
    "results.output.report": ("Report",),
    "kernels.density": ("log_likelihood", "log_prob"),
    "kernels.information": ("fisher_information",),
    "kernels.params": ("Params", "from_azzalini", "to_azzalini"),
    "kernels.sampling": ("sample",),
    "kernels.transform": ("tukey_h", "tukey_h_inverse"),
    "special.lambert": ("lambertw",),
}
_HOMES = _SUBMODULES | {name: module for module, names in _EXPORTS.items() for name in names}

sys.meta_path.append(OldModules())


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = importlib.import_module(f"{__name__}.{_HOMES[name]}")
    globals()[name] = module if name in _SUBMODULES else getattr(module, name.lstrip("_"))
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
