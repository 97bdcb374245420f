"""Independent routes to the right answers: mpmath, SciPy and plain quadrature."""

import os
import subprocess
import sys
from pathlib import Path

import mpmath as mp
import numpy as np
from scipy import special

import snth_jax as sj
from benchmarks import yardstick
from benchmarks.designs import Design

ROOT = Path(__file__).parents[1]
WINE_LOGLIK = -721.7576
GROUPS = (
    Design(
        np.zeros(2), np.ones(2), 0.6 * np.eye(2) + 0.4, np.array([1.5, -1]), np.array([0.02, 0.2])
    ),
    Design(np.array([8, 7]), np.ones(2), np.eye(2), np.array([-1, 1.5]), np.array([0.15, 0.05])),
)


def two_groups():
    """Rows of two skewed, heavy-tailed groups, and the group of each."""
    rng = np.random.default_rng(0)
    return np.r_[GROUPS[0].draw(rng, 600), GROUPS[1].draw(rng, 400)], np.repeat([0, 1], [600, 400])


def python(*arguments, **options):
    """Run another Python on this checkout."""
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | options.pop("env", {})
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, env=environment, capture_output=True, text=True, **options)


def random_design(rng, size, tail=0.3, skew=1.5):
    rows = rng.standard_normal((size, size + 3))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    loc, scale = rng.normal(size=size), rng.uniform(0.5, 2, size)
    return Design(loc, scale, rows @ rows.T, rng.normal(0, skew, size), rng.uniform(0, tail, size))


def params_of(design):
    return sj.Params(*design)._replace(correlation_cholesky=np.linalg.cholesky(design.correlation))


def design_of(params):
    return Design(*params)._replace(correlation=params.correlation_matrix)


def loglik(y, params):
    return yardstick.log_prob(np.reshape(y, (len(y), -1)), *design_of(params)).sum()


@mp.workdps(60)
def exact_log_prob(design, y):
    """Prop. 1 as it is printed."""
    psi, eta, size = mp.matrix(design.correlation.tolist()), mp.matrix(list(design.skew)), len(y)
    latent, total = mp.matrix(size, 1), mp.log(2) - size * mp.log(2 * mp.pi) / 2
    for i in range(size):
        x, h = (mp.mpf(y[i]) - design.loc[i]) / design.scale[i], mp.mpf(design.tail[i])
        w = mp.lambertw(h * x * x)
        latent[i] = x * mp.exp(-w / 2)
        total += mp.log(mp.exp(w / 2) / (h * x * x + mp.exp(w)) / design.scale[i])
    omega, lean = psi + eta * eta.T, eta.T * psi**-1
    total -= (mp.log(mp.det(omega)) + (latent.T * omega**-1 * latent)[0]) / 2
    return float(total + mp.log(mp.ncdf((lean * latent)[0] / mp.sqrt(1 + (lean * eta)[0]))))


def gauss_grid(lower, upper, nodes):
    """Gauss–Legendre points (count, dimensions) and weights on a box."""
    points, weights = special.roots_legendre(nodes)
    halves = (np.asarray(upper, float) - lower) / 2
    axes = [low + half * (points + 1) for low, half in zip(lower, halves, strict=True)]
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))
    products = np.prod(np.meshgrid(*[weights] * len(axes), indexing="ij"), axis=0)
    return grid, products.ravel() * halves.prod()


def vector_log_prob(y, vector):
    """Each row's log-density, at parameters in the order of ``FitResult.estimates``."""
    size = y.shape[1]
    loc, scale, skew, tail = vector[: 4 * size].reshape(4, size)
    upper = np.zeros((size, size))
    upper[np.triu_indices(size, 1)] = vector[4 * size :]
    return yardstick.log_prob(y, loc, scale, np.eye(size) + upper + upper.T, skew, tail)


def whole_space(design, columns, reach=14.0, nodes=240):
    """Points and weights that integrate over these columns, spaced by the Tukey-h transform."""
    ends = reach * np.hypot(1, design.skew[columns])
    z, weights = gauss_grid(-ends, ends, nodes)
    scale, tail = design.scale[columns], design.tail[columns]
    stretch = scale * np.exp(tail * z * z / 2)
    return design.loc[columns] + z * stretch, weights * np.prod(stretch * (1 + tail * z * z), 1)


def differences(function, x, step=1e-5):
    """The Jacobian by central differences, with the argument's axis last."""
    steps = step * np.eye(len(x))
    return np.stack([(function(x + s) - function(x - s)) / (2 * step) for s in steps], -1)
