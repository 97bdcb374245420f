import pickle
import warnings

import jax
import numpy as np
import pytest
from scipy import optimize, special, stats
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import snth_jax as sj
from benchmarks import yardstick
from benchmarks.designs import OVERLAPPING
from snth_jax.engine import groups, loglik
from snth_jax.engine.points import Point
from snth_jax.engine.rows import Group, Placement, cut
from snth_jax.engine.runtime import driver
from snth_jax.engine.runtime.lanes import HostSearch
from snth_jax.engine.status import Ending, Phase
from snth_jax.fitting.parts.flexible import FlexibleMargins
from snth_jax.fitting.parts.slopes import Slopes
from snth_jax.kernels.cells import Block, with_holes
from snth_jax.kernels.forms import SNTH
from snth_jax.kernels.members import Member
from tests.reference import GROUPS, ROOT, design_of, two_groups


@pytest.fixture(scope="module")
def mixture():
    return sj.fit_mixture(two_groups()[0])


def independent_joint(fit, y):
    designs = (design_of(sj.Params(*own)) for own in zip(*fit.params, strict=True))
    return np.log(fit.proportions) + np.transpose([yardstick.log_prob(y, *d) for d in designs])


def test_two_skewed_groups_are_two_components_and_one_is_one(mixture, rng):
    y, labels = two_groups()
    np.testing.assert_allclose(mixture.proportions, np.bincount(labels) / len(y), atol=0.02)
    assert adjusted_rand_score(labels, mixture.classify()) > 0.9
    assert [each.chosen for each in mixture.candidates] == [False, True, False, False]
    normal = [GaussianMixture(k, random_state=0).fit(y).bic(y) for k in range(1, 7)]
    assert (np.argmin(normal) + 1 > 2, mixture.bic < min(normal)) == (True, True)
    y = GROUPS[0].draw(rng, 600)
    one = sj.fit_mixture(y)
    assert (one.proportions.tolist(), one.loglik) == ([1], pytest.approx(sj.fit(y).loglik))


def test_scores_are_the_weighted_sum_of_the_densities(mixture):
    y = two_groups()[0]
    joint = independent_joint(mixture, y)
    density = special.logsumexp(joint, axis=1)
    np.testing.assert_allclose(mixture.log_prob(), density, rtol=1e-9)
    np.testing.assert_allclose(mixture.distribution.log_prob(y), density, rtol=1e-9)
    np.testing.assert_allclose(mixture.membership(), special.softmax(joint, axis=1), atol=1e-9)
    assert (mixture.loglik, mixture.n_params) == (pytest.approx(density.sum()), 19)


def test_normal_components_reach_the_maximum_that_em_finds(rng):
    y = rng.normal(size=(600, 2)) + np.outer(rng.random(600) < 0.3, [3, 2])
    theirs = GaussianMixture(2, tol=1e-10, max_iter=5000, random_state=0).fit(y)
    ours = sj.fit_mixture(y, 2, family="normal")
    assert ours.loglik == pytest.approx(600 * theirs.score(y), abs=0.1)
    assert ours.bic == pytest.approx(theirs.bic(y), abs=0.2)


@pytest.mark.slow
def test_far_outliers_do_not_leave_overlapping_groups_below_the_true_likelihood():
    for rng in map(np.random.default_rng, range(50)):
        y = np.r_[OVERLAPPING[0].draw(rng, 600), OVERLAPPING[1].draw(rng, 400)]
        joint = np.log([[0.6], [0.4]]) + [yardstick.log_prob(y, *law) for law in OVERLAPPING]
        assert sj.fit_mixture(y, 2).loglik > special.logsumexp(joint, axis=0).sum()


def test_a_seed_repeats_and_weights_count_rows(mixture):
    y = two_groups()[0]
    np.testing.assert_array_equal(sj.fit_mixture(y, 2).estimates, mixture.estimates)
    weights = np.arange(len(y)) % 3
    weighted, repeated = sj.fit_mixture(y, 2, weights=weights), np.repeat(y, weights, axis=0)
    assert weighted.loglik == pytest.approx(sj.fit_mixture(repeated, 2).loglik, abs=0.05)


def test_a_collapse_is_not_blamed_on_ties_that_are_not_there(rng):
    tight_cluster = [2.5, -2.5] + 1e-7 * rng.normal(size=(40, 2))
    chosen = sj.fit_mixture(np.r_[rng.normal(size=(300, 2)), tight_cluster], family="normal")
    assert "shrinks onto a few values of column" in chosen.candidates[1].note


@pytest.mark.filterwarnings("ignore:.*such ties distort")
@pytest.mark.parametrize("copies", [3, 40])
def test_no_component_collapses_on_ties_or_a_few_rows(rng, copies):
    y = np.r_[rng.normal(size=(300, 2)), np.tile([2.5, -2.5], (copies, 1))]
    chosen = sj.fit_mixture(y, family="normal")
    assert chosen.params.scale.min() > 0.1
    assert chosen.proportions.min() * len(y) >= 11
    if copies == 40:
        assert "shrinks onto ties" in chosen.candidates[1].note
        with pytest.warns(sj.FitWarning, match="firm penalty"):
            assert sj.fit_mixture(y, 2, family="normal").params.scale.min() > 0.1


def test_quantiles_and_imputed_values_split_the_density(mixture):
    x = np.sinh(np.linspace(-14, 14, 120_001))  # one component's tail is very long here
    density = special.logsumexp(independent_joint(mixture, np.c_[x * 0 + 4, x]), axis=1)
    mass = special.softmax(density + np.log(np.gradient(x)))
    for q in 0.1, 0.5:
        assert mass[x < mixture.impute([[4, np.nan]], q)[0, 1]].sum() == pytest.approx(q, abs=3e-3)
    assert mixture.impute([[4, np.nan]], "mean")[0, 1] == pytest.approx(mass @ x, abs=2e-3)
    below = np.mean(mixture.sample(40_000) < mixture.predict(statistic=0.7), axis=0)
    np.testing.assert_allclose(below, 0.7, atol=0.01)


def test_it_is_saved_and_pickled_whole(mixture, tmp_path):
    y = two_groups()[0]
    mixture.save(tmp_path / "model.json")
    for twin in (sj.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(mixture))):
        assert (type(twin), twin.summary()) == (sj.MixtureResult, mixture.summary())
        assert repr(twin.candidates) == repr(mixture.candidates)
        np.testing.assert_array_equal(twin.membership(y), mixture.membership())
    stored = sj.load(ROOT / "tests/data/model_v2_mixture.json")  # never to be rewritten
    assert (len(stored.proportions), len(stored.candidates)) == (2, 4)
    assert stored.log_prob(y).sum() == pytest.approx(stored.loglik)


@pytest.mark.parametrize(
    ("count", "message"), [(0, "components must be"), (2.0, "an integer"), (6, "each needs 14")]
)
def test_impossible_counts(wine, count, message):
    with pytest.raises(ValueError, match=message):
        sj.fit_mixture(wine, count)


def test_it_replaces_a_gaussian_mixture_in_a_pipeline():
    y, labels = two_groups()
    pipeline = make_pipeline(StandardScaler(), sj.SNTHMixture(n_components=2, random_state=0))
    assert adjusted_rand_score(labels, pipeline.fit_predict(y)) > 0.9
    np.testing.assert_allclose(pipeline.predict_proba(y).sum(axis=1), 1)
    draws, drawn = pipeline[-1].sample(20_000)
    means = [draws[drawn == k].mean(axis=0) for k in range(2)]
    np.testing.assert_allclose(pipeline[-1].means_, means, atol=0.03)


@pytest.mark.slow
@pytest.mark.long
def test_the_distribution_has_the_methods_of_its_components(mixture):
    law, draws = mixture.distribution, mixture.sample(200_000)
    column = law.marginal(1)
    assert stats.kstest(draws[:2000, 1], lambda x: np.asarray(column.cdf(x))).pvalue > 1e-3
    root = optimize.brentq(lambda x: float(column.cdf(x)) - 0.7, -50, 50)
    assert law.marginal_icdf(0.7)[1] == pytest.approx(root, abs=1e-7)
    assert law.cdf([5, 3]) == pytest.approx(np.all(draws < [5, 3], axis=1).mean(), abs=4e-3)
    np.testing.assert_allclose(law.mean, draws.mean(axis=0), atol=0.03)
    np.testing.assert_allclose(law.covariance_matrix[0], np.cov(draws.T)[0], rtol=0.05)
    # The second column has no fourth moment, so the variance of draws does not settle.
    t = np.linspace(-150, 150, 60_001)
    mass = np.exp(column.log_prob(np.sinh(t))) * np.cosh(t) * (t[1] - t[0])
    variance = mass @ (np.sinh(t) - float(law.mean[1])) ** 2
    assert law.covariance_matrix[1, 1] == pytest.approx(variance, rel=1e-3)
    given = law.conditional([0], [4.0]).log_prob(np.ones(1))
    assert given == pytest.approx(law.log_prob(np.array([4, 1.0])) - law.marginal(0).log_prob(4.0))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::snth_jax.FitWarning")
def test_scikit_learns_own_checks():
    expected = {"check_sample_weight_equivalence_on_dense_data": "fewer rows than columns"}
    results = check_estimator(
        sj.SNTHMixture(), expected_failed_checks=expected, on_fail=None, on_skip=None
    )
    assert {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"} == {}


@pytest.mark.slow
def test_a_long_table_is_finished_on_all_its_rows(rng):
    for _ in range(5):
        y = rng.normal(size=(20_000, 2)) + np.outer(rng.random(20_000) < 0.3, [4, 3])
        fit = sj.fit_mixture(y, 2, family="normal")
        em = GaussianMixture(2, tol=1e-8, max_iter=500, random_state=0).fit(y)
        assert fit.loglik == pytest.approx(em.score(y) * len(y), abs=0.05)


@pytest.mark.slow
def test_all_the_rows_go_on_with_the_curvature_that_the_sample_learnt(rng, monkeypatch):
    anchors, run_search = [], driver.run_search

    def recorded(model, rows, points, options, attempt):
        anchors.append(attempt.anchor.members.loc)
        return run_search(model, rows, points, options, attempt)

    monkeypatch.setattr(driver, "run_search", recorded)
    # Light tails end on their bound, where settling them would take a run with a new anchor.
    y = rng.triangular(-2, 0, 2, (20_000, 2)) + np.outer(rng.random(20_000) < 0.3, [4, 3])
    fit = sj.fit_mixture(y, 2)
    on_sample, on_all = anchors[-2:]
    np.testing.assert_array_equal(on_all, on_sample)
    assert fit.status == "converged"
    assert not np.any(fit.params.tail)


@pytest.mark.slow
@pytest.mark.parametrize(("stalls", "status"), [(2, "converged"), (np.inf, "max_steps")])
def test_a_stalled_run_is_retried_and_never_passes_for_converged(stalls, status, monkeypatch):
    y, run, left = two_groups()[0], HostSearch._run, [stalls]
    best, guesses = sj.fit_mixture(y, 2), groups.guesses
    monkeypatch.setattr(groups, "guesses", lambda *arguments: guesses(*arguments)[:1])

    def stalling(search, state, share):
        """A run gives up after three steps: in the only heat, and in the runs that follow it."""
        while left[0] > 0 and state.course.phase != Phase.DONE:
            left[0] -= 1
            brief = search._advance(*search._arguments, state, share._replace(steps=np.int32(3)))
            stopped = brief.attempt._replace(ending=np.int32(Ending.MAX_STEPS))
            ending = brief._replace(attempt=stopped), share._replace(steps=np.int32(1))
            state = jax.device_get(search._advance(*search._arguments, *ending))
        return run(search, state, share)

    monkeypatch.setattr(HostSearch, "_run", stalling)
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = sj.fit_mixture(y, 2)
    assert (fit.status, bool(caught)) == (status, status != "converged")
    assert (fit.loglik > best.loglik - 0.1) == (status == "converged")


@pytest.mark.slow
@pytest.mark.parametrize("batch", [0, 4], ids=["in turn", "in a batch"])
def test_the_gradient_is_that_of_the_row_likelihood(batch, rng):
    """With holes, a covariate and flexible margins; the row likelihood is differentiated by JAX."""
    y = np.where(rng.random((2, 30)) < 0.2, np.nan, rng.normal(size=(2, 30)))
    block = with_holes(Block(y, rng.uniform(1, 2, 30), rng.normal(size=(1, 30))))
    rows = (Group(cut(block, 30, 1), placement=Placement(batch=batch)),)
    factors = np.linalg.cholesky([0.5 + np.eye(2), 2 * np.eye(2) - 0.3, np.eye(2)])
    loc, slant, tail = rng.normal(size=(3, 3, 2))
    parts = Slopes(), FlexibleMargins(np.zeros(2), np.ones(2), np.zeros(2))
    shape = np.array([[0, 0], [0.2, -0.1], [1.1, 0.9], [1.0, 1.3]])
    values = dict(
        zip(parts[1].parameters, shape, strict=True), coefficients=rng.normal(size=(1, 2))
    )
    members = Member(loc, 0.1 * tail**2, factors, slant)
    at = loglik.prepared(parts, Point(np.log([0.5, 0.3, 0.2]), members, values))

    def by_rows(at):
        return block.weight @ loglik.row_log_prob(SNTH, parts, at, block)

    found = jax.jit(lambda at: loglik.with_gradient(SNTH, parts, at, rows))(at)
    expected = jax.jit(jax.value_and_grad(by_rows))(at)
    for pair in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(*pair, rtol=1e-9, atol=1e-12)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*of its values tied")
def test_one_component_that_collapses_gets_the_firm_guard():
    y = np.repeat([[1.0, 3], [2, 1], [3, 3], [4, 1]], [13, 4, 4, 4], axis=0)
    with pytest.warns(sj.FitWarning, match="firm penalty"):
        fit = sj.fit_mixture(y, 1)
    assert fit.loglik == pytest.approx(fit.log_prob().sum())
    assert np.isfinite(fit.stderr.loc).all()
