"""NUTS on SNTH, against the same model with plain autodiff through Halley's iteration."""

import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from jax.scipy import linalg, special
from numpyro import handlers
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

import snth_jax as sj
from benchmarks import designs

_SITES = ("loc", "scale", "skew", "tail")


def plain_log_prob(params: sj.Params, y: Array) -> Array:
    """The density as one would first write it in JAX, with the fewest steps that are accurate."""
    loc, scale, lower, skew, tail = params
    x = (y - loc) / scale
    target = tail * x * x
    start = jnp.log1p(target)
    w = start * (1 - jnp.log1p(start) / (2 + start))
    for _ in range(2):
        residual = w * jnp.exp(w) - target
        w -= residual / (jnp.exp(w) * (w + 1) - (w + 2) * residual / (2 * w + 2))
    white = linalg.solve_triangular(lower, (x * jnp.exp(-w / 2)).T, lower=True)
    lean = linalg.solve_triangular(lower, skew, lower=True)
    along = lean @ white / jnp.sqrt(1 + lean @ lean)
    constant = jnp.log(2 / jnp.sqrt((2 * jnp.pi) ** len(loc) * (1 + lean @ lean)))
    constant -= jnp.log(scale * jnp.diag(lower)).sum()
    latent = special.log_ndtr(along) - (jnp.sum(white**2, axis=0) - along**2) / 2
    return constant + latent - jnp.sum(w / 2 + jnp.log1p(w), axis=1)


def _plain_model(y: np.ndarray) -> None:
    sites = handlers.trace(handlers.block(sj.snth_model, hide=["y"])).get_trace(y)
    names = ("loc", "scale", "correlation_cholesky", "skew", "tail")
    params = sj.Params(*(sites[name]["value"] for name in names))
    numpyro.factor("plain", plain_log_prob(params, y).sum())


def _rate(model: Callable[[np.ndarray], None], y: np.ndarray) -> float:
    """The smallest effective sample size among the sites, over the compiled sampling time."""
    kernel = NUTS(lambda: model(y), init_strategy=sj.init_to_fit(sj.fit(y), y))
    warmup = MCMC(kernel, num_warmup=500, num_samples=1, progress_bar=False)
    warmup.run(jax.random.key(0))

    def step(state: object, _: None) -> tuple[object, dict[str, Array]]:
        state = kernel.sample(state, (), {})
        return state, state.z

    chain = jax.jit(lambda state: jax.lax.scan(step, state, length=2000)[1])
    chain = chain.lower(warmup.last_state).compile()
    start = time.perf_counter()
    draws = jax.block_until_ready(chain(warmup.last_state))
    seconds = time.perf_counter() - start
    draws = jax.vmap(kernel.postprocess_fn((), {}))(draws)
    return (
        min(effective_sample_size(np.asarray(draws[site])[None]).min() for site in _SITES) / seconds
    )


def effective_samples_per_second() -> tuple[float, float]:
    """With ``SNTH``, and with the plain density, on 1,000 rows of the paper's design."""
    y = designs.PAPER.draw(np.random.default_rng(0), 1000)
    return _rate(sj.snth_model, y), _rate(_plain_model, y)


def beside_the_ready_model() -> None:
    """The worst parameter's effective draws a second, warm-up included: first run, and second."""
    y = designs.PAPER.draw(np.random.default_rng(0), 1000)
    fit = sj.fit(y)
    kernel = NUTS(lambda: sj.snth_model(y), init_strategy=sj.init_to_fit(fit, y))
    settings = {"num_chains": 2, "chain_method": "sequential", "progress_bar": False}
    mcmc = MCMC(kernel, num_warmup=500, num_samples=1000, **settings)

    def ready(seed: int) -> dict[str, Array]:
        mcmc.run(jax.random.key(seed))
        return mcmc.get_samples()

    for seed in range(2):
        rates = []
        for sampler in ready, lambda seed: fit.posterior(seed=seed).samples:
            start, samples = time.perf_counter(), sampler(seed)
            chains = [np.reshape(np.asarray(samples[site]), (2, 1000, -1)) for site in _SITES]
            seconds = time.perf_counter() - start
            rates.append(min(effective_sample_size(each).min() for each in chains) / seconds)
        print(
            f"snth_model {rates[0]:.0f}/s, posterior {rates[1]:.0f}/s: {rates[1] / rates[0]:.1f}×"
        )


if __name__ == "__main__":
    beside_the_ready_model()
