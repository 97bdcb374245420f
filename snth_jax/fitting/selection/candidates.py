"""Which models ``select`` tries on a table, which it skips, and which wins.

What is skipped depends on the table's size and on the fits so far, never on the clock.
"""

from collections.abc import Callable
from functools import partial
from itertools import chain, islice
from typing import Any

import numpy as np

from snth_jax.data.names import listing
from snth_jax.data.observations import Observations
from snth_jax.data.resolution import unrounded
from snth_jax.engine.runtime.threads import side_by_side
from snth_jax.errors import DataError
from snth_jax.fitting import stand_ins
from snth_jax.fitting.concerns import has_chance_edge, is_short
from snth_jax.fitting.outcome import Outcome
from snth_jax.fitting.plan import make_plan
from snth_jax.fitting.selection.curved import straightened, why_no_curves, with_sound_answers
from snth_jax.fitting.selection.finishing import (
    as_given,
    cut_off,
    finished,
    is_linked,
    scored,
    some_of,
)
from snth_jax.fitting.selection.trials import (
    FOR_DENSITY,
    MOST_COMPONENTS,
    Cause,
    Trial,
    growing_mixtures,
    skipped,
    trial,
    usable,
)
from snth_jax.fitting.stages import solve

_CLEARLY_BETTER = 6.0  # in twice the log-likelihood: Kass and Raftery's "strong" evidence
_PAPER, _LAST_RESORTS = "snth", ("skew-normal", "normal")
_ONLY_BENT = {"margin_asymmetry": 0, "margin_lightness": 1, "margin_width": 1}
_SYMMETRIC = {"snth": {"skew": 0}, "skew-t": {"slant": 0}}
_NARROW = 6  # columns; a wider table gets shrunk candidates, however many rows it has
_HOPELESS = 0.1  # in HQIC for each row: a variant of a model so far behind does not catch up
# Components × rows × columns² × intervals in a row: a step then takes about 50 ms.
_DISCRETE_WORK = 2e6
_MOST_DISCRETE = 4  # components: more need a second program, and mostly chase ties
_CHEAP_WORK = 150_000  # rows × columns²: a mixture then takes about a second
_MOST_MIXED, _MOST_VARIED = 64, 100  # columns for mixtures; and for the t and flexible margins


def _single(label: str, data: Observations, before: Trial | None = None, **choices: Any) -> Trial:
    """One fit. It goes on from a simpler one ``before`` it: the plain one, or the symmetric one."""

    def work() -> Outcome:
        # Wherever flexible margins are tried, their program serves the plain models too.
        is_varied = len(data.names) <= _MOST_VARIED and not data.stepped.all()
        plan = make_plan(data, spare_margins="flexible" if is_varied else "plain", **choices)
        known = None if before is None else before.outcome
        return solve(plan, known and known.point) if plan.shrink else solve(plan, plain=known)

    tried = trial(label, data, work)
    if tried.outcome is None or not has_chance_edge(tried.outcome):
        return tried
    note = "set aside: so few rows show such a sharp edge by chance"
    return tried.without_fit(note=note)


def _unshrunk(data: Observations, family: str) -> list[Trial]:
    """The family on the columns themselves, on their logarithms, and with flexible margins.

    The paper's model is fitted as ``fit`` does. The others are always penalised, which saves
    following their skew to infinity first.
    """
    rest: dict[str, Any] = {"family": family, "penalty": True}
    first = _single(
        family, cut_off(data), family=family, penalty="auto" if family == _PAPER else True
    )
    tried = [first]
    if is_linked(data):
        tried.append(_single(f"{family} of logarithms", data, **rest))
    return [*tried, _single(f"{family}, flexible", data, tried[-1], margins="flexible", **rest)]


def _shrunk(label: str, data: Observations, family: str, **choices: Any) -> list[Trial]:
    """A symmetric model, and the same with its skew set free."""
    choices |= {"family": family, "shrink": True}
    first = _single(f"{label}, symmetric, shrunk", data, fixed=_SYMMETRIC[family], **choices)
    return [first, _single(f"{label}, shrunk", data, first, **choices)]


def _shrunk_plain(data: Observations, family: str) -> list[Trial]:
    of_logarithms = _shrunk(f"{family} of logarithms", data, family) if is_linked(data) else []
    return _shrunk(family, cut_off(data), family) + of_logarithms


def _mixtures(
    data: Observations, seed: int, shrink: bool, most: int = MOST_COMPONENTS
) -> list[Trial]:
    """Mixtures of growing size. Narrow margins only bend, since components can shape the rest."""
    fixed, is_flexible = None if shrink else _ONLY_BENT, shrink or is_linked(data)
    try:
        if most < 2:
            raise DataError("too slow with so many discrete cells")
        if len(data.names) > _MOST_MIXED:
            raise DataError(f"too slow with more than {_MOST_MIXED} columns")
        plan = make_plan(data, _PAPER, *(fixed, "flexible") if is_flexible else (), shrink=shrink)
    except DataError as error:
        return [skipped(f"{_PAPER}, mixtures", str(error))]
    # With many columns a start often misses a group, so a cheap table gets a second chance.
    patience = 1 + (shrink and len(data.y) * len(data.names) ** 2 < _CHEAP_WORK)
    grown = growing_mixtures(
        data, plan._replace(seed=seed), FOR_DENSITY._replace(patience=patience)
    )
    return list(islice(grown, most - 1))


def _each(lines: list[Callable[[], list[Trial]]]) -> list[list[Trial]]:
    """The lines side by side. The last takes longest, so it starts first."""
    return side_by_side(lambda line: line(), lines[::-1])[::-1]


def _lowest(tried: list[Trial]) -> float:
    return min((each.candidate.hqic for each in tried if each.has_converged), default=np.inf)


def _wide_trials(data: Observations, seed: int) -> list[Trial]:
    """Shrunk models; and the paper's own, if the rows can support it and it could still win."""
    size, margin = len(data.names), _HOPELESS * data.weights.sum() + _CLEARLY_BETTER
    normal = partial(_single, "normal, shrunk", cut_off(data), family="normal", shrink=True)
    if size > _MOST_VARIED:
        why = f"too slow with more than {_MOST_VARIED} columns"
        others = [skipped(label, why) for label in ("skew-t", "flexible margins", "mixtures")]
        return [skipped(_PAPER, why), normal(), *_shrunk_plain(data, _PAPER), *others]
    plain, flexible, flexible_t, mixtures = _each(
        [
            lambda: [normal(), *_shrunk_plain(data, _PAPER)],
            *(partial(_shrunk, f"{f}, flexible", data, f, margins="flexible") for f in _SYMMETRIC),
            partial(_mixtures, data, seed, shrink=True),
        ]
    )

    def paper() -> list[Trial]:
        if is_short(data) and size > _NARROW:
            return [skipped(_PAPER, "so few rows need shrinking")]
        if _lowest(plain) > _lowest(flexible + flexible_t + mixtures) + margin:
            return [skipped(_PAPER, "its shrunk form is far behind")]
        return [_single(_PAPER, cut_off(data))]

    def plain_t() -> list[Trial]:
        if _lowest(plain) > _lowest(flexible) + margin:
            return [skipped("skew-t, shrunk", "flexible margins fit far better")]
        return _shrunk_plain(data, "skew-t")

    first, of_t = _each([paper, plain_t])
    return [*first, *plain, *of_t, *flexible, *flexible_t, *mixtures]


def _trials(data: Observations, seed: int) -> list[Trial]:
    """Every candidate, from the paper's and the simplest on."""
    tried = _fitted_trials(data, seed)
    if data.terms is None:
        return tried
    # Light tails cannot close in on ties, so they show what answers the rows allow.
    if (light := _LAST_RESORTS[0]) not in (each.candidate.model for each in tried):
        shrink = _needs_shrinking(data)
        tried.append(_single(light, cut_off(data), family=light, penalty=True, shrink=shrink))
    return with_sound_answers(tried)


def _needs_shrinking(data: Observations) -> bool:
    return len(data.names) > _NARROW or is_short(data)


def _fitted_trials(data: Observations, seed: int) -> list[Trial]:
    if _needs_shrinking(data):
        return _wide_trials(data, seed)
    lines: list[Callable[[], list[Trial]]] = [partial(_unshrunk, data, f) for f in _SYMMETRIC]
    tried = list(chain(*_each([*lines, partial(_mixtures, data, seed, shrink=False)])))
    for family in _LAST_RESORTS:
        if not any(each.is_usable for each in tried):
            tried.append(_single(family, data, family=family))
    return tried


def simplest_of_the_best(tried: list[Trial]) -> Trial:
    """The first of the trials, which go from simple to complex, that no other clearly beats."""
    found = usable(tried)
    scores = np.nan_to_num([each.candidate.hqic for each in found], nan=np.inf)
    return found[int(np.argmax(scores < scores.min() + _CLEARLY_BETTER))]


def _best_of(tried: list[Trial]) -> Trial:
    """The winner: the paper's model, unless another fits clearly closer than it does."""
    found, paper = usable(tried), tried[0]
    best = min((each.candidate for each in found), key=lambda each: each.hqic)
    # On a short table the paper's model fits closer than any shrunk one, by chance.
    is_fair = paper.data is not None and paper.has_converged and not is_short(paper.data)
    if is_fair and 2 * (best.loglik - paper.candidate.loglik) < _CLEARLY_BETTER:
        return paper
    return simplest_of_the_best(tried)


def _long_trials(data: Observations, some: Observations, seed: int) -> list[Trial]:
    """Candidates are fitted to ``some`` rows. The winner there and the best on all are finished."""
    on_some = _trials(some, seed)
    tried = side_by_side(partial(scored, data=data, rows=len(some.y)), on_some)
    # Finishing gains about half a nat for each parameter and each further sample's worth of rows.
    gain = data.weights.sum() / some.weights.sum() - 1
    hopes = [each.candidate.hqic - gain * each.candidate.n_params for each in tried]
    winner = _best_of(on_some)
    for index in {[each is winner for each in on_some].index(True), int(np.nanargmin(hopes))}:
        tried[index] = finished(on_some[index], data)
    return tried


def _discrete_trials(data: Observations, seed: int) -> list[Trial]:
    """Candidates are compared on drawn rows, and the winner is finished on the cells themselves.

    All are shrunk, since flags and grades often separate each other perfectly.
    """
    smooth = unrounded(data)
    plan = make_plan(some_of(smooth) or smooth, shrink=True)
    drawn = stand_ins.drawn_rows(plan.problem)
    work = len(data.y) * len(data.names) ** 2 * (1 + plan.problem.most_intervals)
    most = int(min(_MOST_DISCRETE, _DISCRETE_WORK // work))

    def singles() -> list[Trial]:
        label = f"{_PAPER}, flexible"
        plain = _shrunk(_PAPER, cut_off(drawn), _PAPER)
        if plan.data.stepped.all():
            return plain
        return plain + _shrunk(label, drawn, _PAPER, margins="flexible")

    mixtures = partial(_mixtures, drawn, seed, True, 1 if plan.data.stepped.all() else most)
    on_drawn = list(chain(*_each([singles, mixtures])))
    note = "compared on a table with a draw in place of each discrete cell"
    tried = [each.without_fit(note=each.candidate.note or note) for each in on_drawn]
    return [*tried, as_given(finished(simplest_of_the_best(on_drawn), smooth), data)]


def lost_to_ties(tried: list[Trial]) -> str:
    """A warning if ties kept a whole kind of model from being fitted; else nothing."""
    # A mixture's larger sizes often end on ties, and lose nothing by it.
    lost = [each.candidate for each in tried if each.cause == Cause.TIES and each.components < 3]
    if not lost:
        return ""
    names = listing([each.model for each in lost], 3)
    return f"{names} could not be fitted, and might have been better: {lost[0].note}"


def _best_and_tried(data: Observations, seed: int) -> tuple[Trial, list[Trial]]:
    if data.is_discrete:
        tried = _discrete_trials(data, seed)
        return usable(tried[-1:])[0], tried
    some = some_of(data)
    tried = _trials(data, seed) if some is None else _long_trials(data, some, seed)
    return _best_of(tried), tried


def best_model(data: Observations, seed: int) -> tuple[Trial, list[Trial]]:
    """The winner, and all that were tried. It runs under ``precision()``.

    Curves can shrink to lines. So where they promise anything, every candidate has them, and only
    the winner is tried without. They are fitted to unrounded rows, so that no spread closes in on
    tied values.
    """
    if data.terms is None:
        return _best_and_tried(data, seed)
    if why := why_no_curves(data):
        best, tried = _best_and_tried(data._replace(terms=None), seed)
        return best, [*tried, skipped("curves", why)]
    rows = data if data.is_discrete else unrounded(data)
    best, tried = _best_and_tried(rows, seed)
    straight, place = straightened(best), [each is best for each in tried].index(True)
    tried = [each.named(f"{each.candidate.model}, curves") for each in tried]
    best, tried = simplest_of_the_best([*straight, tried[place]]), [*tried, *straight]
    if np.array_equal(rows.y, data.y, equal_nan=True):
        return best, tried
    # On the rows as given, a curve or a component could close in on the ties after all.
    is_flexible = bool(best.model.table.smooths) or best.model.is_mixture
    last = as_given(best, data) if is_flexible else finished(best, data)
    return usable([last, best])[0], [*tried, last]
