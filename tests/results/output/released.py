"""What a stored object answers, in public names only, so that any release can be asked.

Run with a released checkout first on the path, this writes that release's fixtures:

    PYTHONPATH=CHECKOUT python tests/results/output/released.py tests/data/pickles_VERSION
"""

import json
import pickle
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy import stats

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


def _growth(count):
    """A response whose centre and spread bend with the age, on two farms."""
    rng = np.random.default_rng(2)
    age, farm = rng.uniform(0, 3, count), rng.choice(["hill", "lake"], count)
    weight = np.sin(2 * age) + (farm == "lake") + 0.2 * (1 + age) * rng.normal(size=count)
    return pd.DataFrame({"age": age, "farm": farm, "weight": weight})


def whole_frame():
    """Measurements with a total, beside columns that ``select`` leaves out."""
    rng = np.random.default_rng(3)
    frame = _growth(150).set_axis(np.arange(150) * 2 + 1)
    frame["age"] = rng.normal(5, 1, 150)
    frame["total"] = frame.age + frame.weight
    frame["note"] = [f"remark {k}" for k in range(150)]
    frame["day"] = pd.date_range("2024-01-01", periods=150)
    frame.loc[[1, 3], "weight"] = np.nan
    return frame


def _dated(name):
    """A series of 260 rows. The first 240 are fitted."""
    rng = np.random.default_rng(4)
    driver, y = rng.normal(size=260), rng.normal(size=260)
    for row in range(1, 260):
        y[row] += 0.6 * y[row - 1]
    if name == "hourly":
        hours = pd.date_range("2024-05-01", periods=260, freq="h", tz="Europe/Berlin")
        return pd.DataFrame({name: y + driver + 3 * np.sin(hours.hour / 4), "x": driver}, hours)
    y[100] = np.nan
    return pd.DataFrame({name: y}, pd.bdate_range("2024-01-01", periods=262).delete([30, 225]))


def _numbers_in(frame):
    """The first column of a dated frame, and its dates as seconds."""
    return [frame.iloc[:, 0], [date.timestamp() for date in frame.index]]


def _of_series(series):
    later = _dated(series.names[0])[240:]
    future = later if series.covariate_names else None
    return {
        "estimates": series.estimates,
        "log_prob": series.log_prob(later),
        "spreads": _numbers_in(series.spreads(later, as_frame=True)),
        "forecast": _numbers_in(series.predict(future, horizon=20, as_frame=True)),
        "moved": series.after(later[:-1]).predict(None if future is None else future[-1:], 0.9),
    }


def _of_growth(fit):
    rows = _growth(3).assign(weight=[np.nan, 1.0, 2.0])
    return {
        "log_prob": fit.log_prob(rows),
        "quantile": fit.predict(rows, 0.9),
        "impute": fit.impute(rows),
        "cdf": fit.cdf(rows),
    }


def _kupiec_by_chi_square(backtest):
    """Release 0.4.0 recorded this p-value, which the stored breaches and level must still give."""
    rows, count = np.sum(~np.isnan(backtest.loss)), backtest.breaches.sum()
    expected = rows * np.array([backtest.level, 1 - backtest.level])
    return stats.power_divergence([rows - count, count], expected, lambda_=0).pvalue


def answers_of(thing):
    """Numbers by the name of the question."""
    if hasattr(thing, "lags"):
        found = _of_series(thing)
    elif hasattr(thing, "breaches"):
        found = {"loss": _numbers_in(thing.to_frame()), "pvalue": _kupiec_by_chi_square(thing)}
    elif hasattr(thing, "samples") and "spread" in thing.samples:
        found = {"loc": thing.samples["loc"], "log_prob": thing.log_prob(_growth(3))}
    elif "weight" in getattr(thing, "names", ()):
        found = _of_growth(thing)
    elif hasattr(thing, "samples"):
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


def _since_version_4():
    curves = sj.fit(_growth(200), covariates=["age", "farm"], smooth="auto", spread="auto")
    trading_days = sj.fit_series(_dated("trading")[:240])
    return {
        "curves": curves,
        "curves_posterior": curves.posterior(8),
        "whole": sj.select(whole_frame()),
        "hourly_series": sj.fit_series(_dated("hourly")[:240], 24, covariates=["x"]),
        "trading_series": trading_days,
        "backtest": trading_days.backtest(_dated("trading")[240:], [1.0], 0.9),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", sj.FitWarning)
    things = _distributions() | {"transform": sj.TukeyHTransform(0.2)}
    # A release gets the kinds that were new in it.
    new_kinds = {"0.2.0": _since_version_2, "0.3.0": _since_version_3, "0.4.0": _since_version_4}
    things |= new_kinds.get(sj.__version__, dict)()
    folder = Path(sys.argv[1])
    folder.mkdir(exist_ok=True)
    for name, thing in things.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(thing))
        if hasattr(thing, "save"):
            thing.save(folder / f"{name}.json")
    answers = {name: answers_of(thing) for name, thing in things.items()}
    folder.with_name(f"{folder.name}.json").write_text(json.dumps(answers) + "\n")
