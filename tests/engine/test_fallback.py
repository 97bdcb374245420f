"""The stages by which a fit chooses between the plain optimum and the penalised one."""

import warnings

import numpy as np
import pytest

import snth_jax as sj
from snth_jax.engine import fallback, starts
from snth_jax.engine.status import Ending, Penalty, Phase
from snth_jax.fitting.model import model_of
from snth_jax.special.arrays import as_count

EDGE, FINITE, SHORT = Ending.BOUNDARY, Ending.CONVERGED, Ending.MAX_STEPS
GOING, ENDED = Phase.EXPLORING, Phase.DONE
AUTO, NEVER, ALWAYS = Penalty.AUTO, Penalty.NEVER, Penalty.ALWAYS


@pytest.mark.parametrize(
    ("penalty", "rounds", "searches", "result"),
    [
        (AUTO, [(FINITE, GOING), (FINITE, ENDED)], "plain plain", 1),
        (NEVER, [(EDGE, GOING), (EDGE, ENDED)], "plain plain", 1),
        (ALWAYS, [(EDGE, ENDED)], "penalised", 0),
        (AUTO, [(EDGE, ENDED), (FINITE, GOING), (FINITE, ENDED)], "plain penalised penalised", 2),
        (AUTO, [(EDGE, GOING), (SHORT, ENDED)], "plain penalised", 1),
        (AUTO, [(EDGE, GOING), (FINITE, ENDED), (EDGE, GOING)], "plain penalised rival", 1),
        *(
            (AUTO, [(EDGE, GOING), (FINITE, ENDED), (FINITE, GOING), (EDGE, GOING), (last, ENDED)],
             "plain penalised rival plain plain", result)
            for last, result in [(FINITE, 4), (EDGE, 1)]
        ),
    ],
)  # fmt: skip
def test_each_course_of_a_fit(wine_fit, penalty, rounds, searches, result):
    """The search is a script here, which marks each state with the number of its round."""
    _, plan, point = model_of(wine_fit).record.source
    seen = []

    def advance(state, share):
        status, phase = map(as_count, rounds[len(seen)])
        found = state.found._replace(status=status, value=np.float64(len(seen)))
        seen.append("rival" if share.stride else "penalised" if state.course.penalized else "plain")
        return state._replace(found=found, course=state.course._replace(phase=phase))

    options = plan.options._replace(penalty=as_count(penalty))
    final = fallback.finish(
        plan.model, plan.laid_out(*plan.cells, 1), starts.listed([point]), options, advance
    )
    assert (seen, final.found.value) == (searches.split(), result)


@pytest.mark.slow
def test_both_kinds_of_fit_fall_back_alike(rng):
    for _ in range(6):
        y = np.abs(rng.normal(size=(30, 1))) * [3, 1] + rng.normal(size=(30, 2))
        with warnings.catch_warnings(action="ignore", category=sj.FitWarning):
            fit, solution = sj.fit(y), sj.fit_params(y)
        assert (fit.penalized, fit.loglik) == (
            solution.penalized,
            pytest.approx(float(solution.loglik), 1e-5),
        )
