"""What a stored object answers, in public names only, so that any release can be asked.

Run with a released checkout first on the path, this writes that release's fixtures:

    PYTHONPATH=CHECKOUT python tests/output/released.py tests/data/pickles_VERSION
"""

import json
import pickle
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import snth_jax as sj

ROWS = np.array([[0.7, 0.4, 1.5], [1.9, 0.6, 0.2]])


def _of_distribution(law):
    size = (*law.event_shape, 1)[0]
    y = ROWS[:, :size] if law.event_shape else ROWS[:, 0]
    found = {"log_prob": law.log_prob(y), "sample": law.sample(jax.random.key(1), (2,))}
    if hasattr(law, "icdf") and hasattr(law, "isf"):
        found |= {"cdf": law.cdf(y), "icdf": law.icdf(0.9)}
    return found


def _of_result(fit):
    given = {"covariates": {"farm": ["hill", "lake"]}} if fit.covariate_names else {}
    y = ROWS[:, : len(fit.names)]
    y = np.round(y) if getattr(fit, "discrete", None) else y
    holed = np.c_[y[:, :-1], [np.nan] * 2]
    return {
        "estimates": fit.estimates,
        "log_prob": fit.log_prob(y, **given),
        "sample": fit.sample(2, seed=3, **given),
        "quantile": fit.predict(statistic=0.9, **given),
        "impute": fit.impute(holed, **given),
        "outlier_score": fit.outlier_score(y, **given),
    }


def _of_posterior(post):
    given = {"covariates": {"farm": ["hill", "lake"]}} if post.samples["coefficients"].size else {}
    return {
        "loc": post.samples["loc"],
        "log_prob": post.log_prob(ROWS[:, :2], **given),
        "sample": post.sample(2, seed=3, **given),
        "interval": post.predict_interval(**given),
        "impute": post.impute(np.c_[ROWS[:, 0], [np.nan] * 2], **given),
        "risk": post.value_at_risk([1, 2], **given),
    }


def answers_of(thing):
    """Numbers by the name of the question."""
    if hasattr(thing, "samples"):
        found = _of_posterior(thing)
    elif hasattr(thing, "event_shape"):
        found = _of_distribution(thing)
    elif hasattr(thing, "loglik"):
        found = _of_result(thing)
    elif hasattr(thing, "result_"):
        found = {"score_samples": thing.score_samples(ROWS[:, :2])}
    elif hasattr(thing, "inv"):
        found = {"forward": thing(ROWS[:, :2]), "inverse": thing.inv(ROWS[:, :2])}
    else:
        found = {"pvalue": thing.pvalue}
    return {name: np.asarray(value, float).tolist() for name, value in found.items()}


def _distributions():
    correlation = 0.6 * np.eye(3) + 0.4
    snth = sj.SNTH([0.0, 1.0, 2.0], 1.5, correlation, [1.0, -1.0, 0.5], [0.05, 0.1, 0.0])
    skew_t = sj.SkewT([0.0, 1.0, 2.0], correlation, [1.0, -1.0, 0.5], 6.0)
    laws = {"snth": snth, "skew_t": skew_t}
    laws |= {
        f"{name}_conditional": law.conditional([2], [1.0])
        for name, law in laws.items()
        if hasattr(law, "conditional")
    }
    return laws | {f"{name}_marginal": law.marginal(0) for name, law in laws.items()}


def _since_version_2():
    rng = np.random.default_rng(0)
    z = rng.multivariate_normal([0.5, 0], [[1, 0.5], [0.5, 1]], 150) + 0.3 * rng.gamma(
        2, size=(150, 1)
    )
    bounded = np.c_[np.maximum(z[:, 0], 0), 1 / (1 + np.exp(-z[:, 1]))]
    groups = np.r_[np.exp(z / 3 - 1), np.exp(z[:100] / 4 + 1)]
    farm = {"farm": rng.choice(["hill", "lake"], 150)}
    fits = {
        "piled": sj.fit(bounded, bounds="auto", penalty=True),
        "flexible": sj.fit(np.exp(z), family="skew-t", bounds=(0, None), margins="flexible"),
        "censored": sj.fit(
            sj.Intervals(np.where(z < 0, -np.inf, z), np.maximum(z, 0)), covariates=farm
        ),
        "mixture": sj.fit_mixture(np.log(groups), 2),
        "bounded_mixture": sj.fit_mixture(groups, 2, bounds=(0, None)),
    }
    laws = {f"{name}_law": fit.distribution for name, fit in fits.items() if name != "censored"}
    laws |= {f"{name}_marginal": law.marginal(1) for name, law in laws.items()}
    laws["flexible_law_conditional"] = laws["flexible_law"].conditional([1], [0.5])
    laws["mixture_law_conditional"] = laws["mixture_law"].conditional([1], [0.5])
    return fits | laws | {
        "mixture_estimator": sj.SNTHMixture(2).fit(np.log(groups)),
        "bounded_estimator": sj.SNTHEstimator(bounds="auto", penalty=True).fit(bounded),
        "goodness": fits["mixture"].goodness_of_fit(16),
        "margin_transform": sj.MarginTransform(0.2, 1.2, lower=[0, -np.inf], upper=[3, np.inf]),
    }  # fmt: skip


def _since_version_3():
    rng = np.random.default_rng(1)
    z = rng.multivariate_normal([0.5, 0], [[1, 0.5], [0.5, 1]], 120)
    z *= np.sqrt(6 / rng.chisquare(6, (120, 1)))
    farm = {"farm": rng.choice(["hill", "lake"], 120)}
    grade = pd.Categorical.from_codes(np.digitize(z[:, 0], [0, 1, 2]), [*"dcba"], ordered=True)
    counts = np.floor(np.exp(1 + 0.4 * z[:, 1]))
    groups, positive = z / 3 + 3 * (np.arange(120)[:, None] % 3 == 0), np.exp(z / 3)
    spread = np.c_[np.abs(z[:, 0] + 3), z[:, 1], 2 * z[:, 1]]
    fits = {
        "discrete": sj.fit({"grade": grade, "count": counts}, discrete="auto", bounds="auto"),
        "tempered": sj.fit(positive, bounds=(0, None), penalty=True),
        "shrunk": sj.fit(z, shrink=True, margins="flexible", covariates=farm),
        "mixture_regression": sj.fit_mixture(groups, 2, covariates=farm),
        "selected": sj.select(spread),
    }
    laws = {f"{name}_law": fits[name].distribution for name in ("tempered", "selected")}
    return fits | laws | {
        "tempered_posterior": fits["tempered"].posterior(8),
        "mixture_posterior": fits["mixture_regression"].posterior(8),
        "incomplete": sj.Incomplete(laws["tempered_law"], lower=[0.8, None]),
        "shrunk_estimator": sj.SNTHEstimator(shrink=True).fit(z),
    }  # fmt: skip


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", sj.FitWarning)
    things = _distributions() | {"transform": sj.TukeyHTransform(0.2)}
    # A release gets the kinds that were new in it.
    things |= {"0.2.0": _since_version_2, "0.3.0": _since_version_3}.get(sj.__version__, dict)()
    folder = Path(sys.argv[1])
    folder.mkdir(exist_ok=True)
    for name, thing in things.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(thing))
        if hasattr(thing, "save"):
            thing.save(folder / f"{name}.json")
    answers = {name: answers_of(thing) for name, thing in things.items()}
    folder.with_name(f"{folder.name}.json").write_text(json.dumps(answers) + "\n")
