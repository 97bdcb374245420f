import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.distributions.batch_util import promote_batch_shape
from numpyro.distributions.transforms import biject_to
from numpyro.infer import Predictive
from numpyro.infer.reparam import LocScaleReparam
from numpyro.infer.util import log_density

import snth_jax as sj
from benchmarks import yardstick
from benchmarks.designs import PAPER

KEY = jax.random.key(0)
MAKERS = {
    "snth": lambda: sj.SNTH(np.zeros((4, 1)), 2.0, [[1, 0.4], [0.4, 1]], [1, -2], 0.03),
    "univariate": lambda: sj.UnivariateSNTH(np.zeros(4), 2, 1.0, 0.03),
    "conditional": lambda: sj.SNTH(*PAPER).conditional([0], np.zeros((4, 1))),
    "skew-t": lambda: sj.SkewT(np.zeros((4, 2)), np.eye(2), [1.0, 2.0], 5.0),
}


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_shapes_expansion_and_pytrees(make):
    law = make()
    assert law.batch_shape == (4,)
    assert law.has_rsample
    y = law.expand([3, 4]).rsample(KEY, (5,))
    assert y.shape == (5, 3, 4, *law.event_shape)
    assert len(np.unique(y)) == y.size
    assert law.support(y).all()
    assert law.to_event(1).log_prob(y).shape == (5, 3)
    np.testing.assert_allclose(jax.jit(lambda d: d.log_prob(y))(law), law.log_prob(y))


def test_infer_shapes_and_defaults():
    assert sj.SNTH.infer_shapes(loc=(5, 1, 3), correlation_matrix=(2, 3, 3)) == ((5, 2), (3,))
    assert sj.UnivariateSNTH.infer_shapes((5, 1), (2,), (), ()) == ((5, 2), ())
    y = np.array([0.3, -1.0])
    assert sj.SNTH([0, 0]).log_prob(y) == pytest.approx(dist.Normal().log_prob(y).sum())


def test_masked_nan_rows_leave_value_and_gradient_alone():
    y = jnp.array([[0.0, 1.0], [np.nan, np.nan]])

    def total(tail, masked):
        law = sj.SNTH(jnp.zeros(2), skew=1.0, tail=tail)
        return (
            law.mask(jnp.array([True, False])).log_prob(y).sum() if masked else law.log_prob(y[0])
        )

    np.testing.assert_allclose(*(jax.value_and_grad(total)(0.2, flag) for flag in (True, False)))


@pytest.mark.slow
def test_reading_properties_leaves_the_pytree_fit_for_a_scan_carry():
    law = sj.SNTH(*PAPER)
    before = jax.tree.structure(law)
    for name in dir(type(law)):
        if isinstance(getattr(type(law), name), property):
            getattr(law, name)
    assert jax.tree.structure(law) == before
    _, values = jax.lax.scan(lambda d, y: (sj.SNTH(*PAPER), d.log_prob(y)), law, np.ones((2, 3)))
    np.testing.assert_allclose(values, yardstick.log_prob(np.ones((2, 3)), *PAPER))


def test_an_ill_conditioned_factor_is_never_refactored_in_float32(rng):
    with jax.enable_x64(False):
        factor = biject_to(dist.constraints.corr_cholesky)(
            jnp.asarray(rng.uniform(-2, 2, (50, 45)))
        )
        law = sj.SNTH(skew=0.5, tail=0.1, correlation_cholesky=factor)
        values = law.log_prob(jnp.asarray(rng.normal(size=10)))
    assert values.dtype == np.float32
    assert np.isfinite(values).all()


def test_promote_batch_shape_respects_event_dimensions():
    assert promote_batch_shape(sj.SNTH(tail=jnp.array([0.1, 0.2]))).batch_shape == ()


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ({"scale": [1.0, 0.0]}, "scale"),
        ({"tail": -0.1}, "tail"),
        ({"correlation_matrix": [[2.0, 0], [0, 1]]}, "correlation_matrix"),
        ({"correlation_matrix": [[1.0, 1.2], [1.2, 1]]}, "correlation_matrix"),
        ({"correlation_matrix": [[1.0, 0.5], [0.1, 1]]}, "correlation_matrix"),
        ({"correlation_cholesky": 2 * np.eye(2)}, "correlation_cholesky"),
        ({"correlation_cholesky": np.eye(2), "correlation_matrix": np.eye(2)}, "not both"),
        ({"skew": [0.0, 0.0, 0.0]}, "skew"),
    ],
)
def test_invalid_arguments_are_named(arguments, name):
    with pytest.raises(ValueError, match=name):
        sj.SNTH(np.zeros(2), **arguments)


def test_invalid_univariate_arguments_are_named():
    for name in ("scale", "tail"):
        with pytest.raises(ValueError, match=name):
            sj.UnivariateSNTH(**{name: -1.0})


def test_plate_lkj_and_predictive():
    def model():
        factor = numpyro.sample("factor", dist.LKJCholesky(3))
        with numpyro.plate("rows", 7):
            numpyro.sample("y", sj.SNTH(skew=1.0, tail=0.1, correlation_cholesky=factor))

    assert Predictive(model, num_samples=4)(KEY)["y"].shape == (4, 7, 3)


def test_scan(rng):
    y = PAPER.draw(rng, 6)

    def model():
        def step(last, row):
            return numpyro.sample("y", sj.SNTH(last / 2, *PAPER[1:]), obs=row), None

        scan(step, jnp.zeros(3), y)

    expected = yardstick.log_prob(np.r_[y[:1], y[1:] - y[:-1] / 2], np.zeros(3), *PAPER[1:]).sum()
    assert log_density(model, (), {}, {})[0] == pytest.approx(expected)


@pytest.mark.parametrize("scalar", [False, True])
def test_loc_scale_reparam_keeps_the_law(scalar):
    law = sj.SNTH(*PAPER).marginal(0 if scalar else [0, 1, 2])
    shapes = ("skew", "tail") if scalar else ("correlation_cholesky", "skew", "tail")
    config = {"y": LocScaleReparam(0, shape_params=shapes)}
    model = handlers.reparam(lambda: numpyro.sample("y", law), config=config)
    sites = handlers.trace(handlers.seed(model, KEY)).get_trace()
    inner, y = sites["y_decentered"], sites["y"]["value"]
    assert law.log_prob(y) == pytest.approx(
        inner["fn"].log_prob(inner["value"]) - np.log(law.scale).sum()
    )


def test_the_transform_turns_a_normal_into_snth():
    transform, y = sj.TukeyHTransform(0.3), np.array([-50.0, 0.0, 2.0])
    law = dist.TransformedDistribution(dist.Normal(), transform)
    expected = yardstick.log_prob(y[:, None], [0], [1], np.eye(1), [0], 0.3)
    np.testing.assert_allclose(jax.jit(lambda d: d.log_prob(y))(law), expected, rtol=1e-12)
    np.testing.assert_allclose(law.cdf(y), sj.UnivariateSNTH(tail=0.3).cdf(y), rtol=1e-9)
    with pytest.raises(ValueError, match="tail"):
        sj.TukeyHTransform(-1.0)
