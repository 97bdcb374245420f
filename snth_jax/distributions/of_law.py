"""The NumPyro distribution that shows a law."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from numpyro.distributions import CategoricalLogits

from snth_jax.distributions import mapped, mixture, skew_t, snth
from snth_jax.kernels.params import Params
from snth_jax.laws.base import Law
from snth_jax.laws.mapped import Mapped
from snth_jax.laws.mixture import Mixture
from snth_jax.laws.skew_t import ExtendedTLaw, SkewTLaw
from snth_jax.laws.snth import SNTHLaw


def distribution_of(law: Law, scalar: bool = False) -> Any:
    """With ``scalar``, a law of one column gets scalar events."""
    kind: Callable[..., Any]
    arguments: list[Any]
    match law:
        case Mixture() | Mapped(base=Mixture()):
            log_shares, parts = law.components()
            mixing = CategoricalLogits(jnp.asarray(log_shares), validate_args=False)
            kind = mixture.UnivariateMixture if scalar else mixture.Mixture
            arguments = [mixing, [distribution_of(part, scalar) for part in parts]]
        case Mapped(base, maps):
            kind, inner = (
                mapped.UnivariateMapped if scalar else mapped.Mapped,
                distribution_of(base, scalar),
            )
            return kind(inner, maps) if maps else inner
        case SNTHLaw(params, is_conditional=True):
            kind, arguments = (
                snth.UnivariateConditional if scalar else snth.Conditional,
                list(params),
            )
        case SNTHLaw((loc, scale, _, skew, tail, *_)) if scalar:
            kind, arguments = snth.UnivariateSNTH, [a[..., 0] for a in (loc, scale, skew, tail)]
        case SNTHLaw(params):
            return snth.SNTH.from_params(Params(*params[:5]), validate_args=False)
        case SkewTLaw(params):
            kind, arguments = skew_t.UnivariateSkewT if scalar else skew_t.SkewT, list(params)
        case ExtendedTLaw(params):
            kind = skew_t.UnivariateConditionalT if scalar else skew_t.ConditionalT
            arguments = list(params)
        case _:
            raise TypeError(f"no distribution shows a {type(law).__name__}")
    return kind(*arguments, validate_args=False)
