"""Fits a mixture with a given number of components: starts race, and none may collapse."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from snth_jax.data import checks
from snth_jax.data.checks import TiesError
from snth_jax.errors import DataError
from snth_jax.estimation import endings, groups, mixture, starts
from snth_jax.estimation.forms import Point
from snth_jax.estimation.mixture import Guard, MixturePoint, Stretch
from snth_jax.estimation.optimizer import DENSE_LIMIT, Run, resumed
from snth_jax.estimation.prior import Prior, Shrinkage
from snth_jax.estimation.rows import Rows, batch_of
from snth_jax.estimation.search import RETRIES
from snth_jax.estimation.status import Status
from snth_jax.families.base import Fields
from snth_jax.fitting import scoring, shrinking, stand_ins
from snth_jax.fitting.outcome import Outcome
from snth_jax.fitting.plan import Plan
from snth_jax.fitting.solving import exact_sample, exactly_at, settled, stands_in, start_at
from snth_jax.kernels import margins
from snth_jax.runtime import batching, processes
from snth_jax.runtime.blocks import in_shared_blocks, on_device, rows_in
from snth_jax.runtime.progress import activity
from snth_jax.runtime.threads import check_interrupt
from snth_jax.special import robust
from snth_jax.special.arrays import as_count, on_host
from snth_jax.special.linalg import inverse_factor

_ROOMS = (4, 8)  # components that a program has room for, so that several counts share it
_MOST_SHRUNK_ROOM = 4000  # coordinates; up to there, spare ones cost less than another program
_STARTS, _STARTS_WITH_SLOPES = 3, 2  # from a pooled regression; and with slopes of their own
_HEAT_STEPS = 40  # by then a start has found its groups, and the leader usually stays ahead
_STEPS_PER_PAUSE_VALUES = 4e6  # evaluations × data values between two looks for Ctrl-C
_RESTING = 0.02  # the gradient, in standard errors; it leaves about 0.01 of log-likelihood
_CLOSE_RESTING = _RESTING / 4  # after rows that stood in, so that it matters little which did
# A shrunk mixture has hundreds of flat directions. It also rests when a heat's worth of steps gains
# less than this for each entry of its scatter matrices: a five-hundredth of what chance gains them.
_IDLE_GAIN = 5e-4
_RENEWAL_STEPS = 3 * _HEAT_STEPS + 10
_GUESSED_ROWS = 1024  # enough to see a group of 2%
_NO_TAIL = 1e-4  # of the form's unit: a tail's coordinate only approaches 0

# The usual guard leaves a real group alone, and keeps a collapse finite so that it can be seen.
_IMAGINED_ROWS, _IMAGINED_SCATTER = 1.0, 0.1  # the latter over n, of the table's own covariance
_MOST_SCATTERED, _MOST_BLURRED = 0.1, 0.5  # of a component's variance; beyond, it has collapsed
# The firm guard makes a collapse impossible, at the price of widening narrow groups.
_FIRM_SHARE, _FIRM_BLUR = 0.05, 0.15  # of the rows, for each component; and of a column's spread


class _Entry(NamedTuple):
    anchor: MixturePoint
    run: Run
    prior: Prior | None = None
    shrinkage: Shrinkage | None = None
    has_converged: bool = False


def _agreed(mesh: Any, entry: _Entry) -> _Entry:
    """The same run in every process of a mesh."""
    anchor, run, prior = processes.of_first(mesh, entry[:3])
    return _Entry(anchor, run, prior, entry.shrinkage)


def least_rows(plan: Plan) -> int:
    """How many rows a component must hold: about two for each parameter that describes a column.

    Under a prior it borrows most of its scatter from the others.
    """
    columns = len(plan.data.names)
    return 10 + columns // 4 if plan.shrink else 2 * columns + 8


def _rounding(values: np.ndarray, weights: np.ndarray) -> float:
    """The typical gap between a value and the nearest other one."""
    seen = ~np.isnan(values)
    levels, level = np.unique(values[seen], return_inverse=True)
    if len(levels) < 2:
        return 0.0
    gaps = np.diff(levels, prepend=-np.inf, append=np.inf)
    nearest = np.minimum(gaps[:-1], gaps[1:])[level, None]
    return float(robust.center_and_spread(nearest, weights[seen])[0][0])


def _with_room(start: MixturePoint, shrink: bool) -> MixturePoint:
    """The same components, followed by spare copies."""
    count = len(start.log_proportions)
    each = mixture.size_of(start) / count
    most = _MOST_SHRUNK_ROOM if shrink else DENSE_LIMIT
    room = next((r for r in _ROOMS if r >= count and r * each <= most), count)
    own = jax.tree.map(lambda a: a[np.arange(room) % count], start._replace(margins=None))
    return own._replace(margins=start.margins)


def _components(found: MixturePoint, count: int) -> list[Point]:
    each = (jax.tree.map(lambda a, k=k: a[k], found.points) for k in range(count))
    return [point._replace(margins=found.margins) for point in each]


class MixtureSearch:
    """The work that all counts of components share on one plan. It runs under ``precision()``."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._form, self._held = plan, plan.model.form, plan.options.held
        self._sample = exact_sample(plan)
        self._count, self._firm = float(plan.data.weights.sum()), plan.firm_guard
        self._rows = on_device(plan.rows(self._form.points))
        self._stands_in = stands_in(self._sample, plan)

    @cached_property
    def _sample_rows(self) -> Rows:
        if not self._stands_in:
            return self._rows
        # With the table's whole weight, the guards have the same strength on both.
        weight = self._sample.weight * (self._count / self._sample.weight.sum())
        return on_device(in_shared_blocks(self._sample._replace(weight=weight)))

    @cached_property
    def guards(self) -> tuple[Guard, Guard]:
        """The penalties against collapse: the usual weak ones, and the firm ones."""
        y, weight = np.asarray(self._sample.y), np.asarray(self._sample.weight)
        bounded = np.clip(np.nan_to_num(y), -5, 5)  # so that outliers do not set the scale
        covariance = np.atleast_2d(np.cov(bounded, aweights=weight, ddof=0))
        covariance += 1e-12 * np.eye(len(y))
        scatter = on_host(np.linalg.cholesky(covariance * _IMAGINED_SCATTER / self._count))
        blur = on_host([_rounding(column, weight) for column in y]) / 12**0.5
        firm = Guard(
            on_host(_FIRM_SHARE * self._count), scatter, on_host(np.hypot(blur, _FIRM_BLUR))
        )
        return Guard(on_host(_IMAGINED_ROWS), scatter, blur), firm

    def _starts(self, count: int, seed: int) -> list[MixturePoint]:
        flexible, y, design = (
            self._plan.identity,
            np.nan_to_num(self._sample.y),
            self._sample.design,
        )
        if flexible is not None:
            flexible = starts.bent(flexible)
            bend = np.where(np.isnan(self._plan.held["margin_bend"]), flexible.shape.bend, 0.0)
            flexible = flexible._replace(shape=flexible.shape._replace(bend=bend))
            y = margins.reshape(flexible, y.T)[0].T
        slopes = shrinking.rough_slopes(self._plan, self._sample._replace(y=on_host(y)))
        y = y - slopes @ design
        units = self._plan.units
        pooled = slopes + np.linalg.solve(units.whitener, units.trend / units.spread).T
        size = max(_GUESSED_ROWS, 4 * count * len(y))
        some, weight = robust.by_weight(np.asarray(self._sample.weight), size)
        y, x = y[:, some], np.asarray(design)[:, some]
        rng, shrink = np.random.default_rng([seed, count]), self._plan.shrink
        found = (
            []
            if shrink and weight.sum() < 2 * count * len(y)
            else groups.guesses(y, weight, count, rng)
        )
        if shrink:
            leading = groups.leading_directions(y, weight, count + 2)
            found = [*groups.guesses(leading, weight, count, rng)[: _STARTS - 1], *found]
        guessed = [groups.Guess(own, 0 * slopes) for own in found[:_STARTS]]
        if len(design):
            raw = y + pooled @ x
            center, spread = robust.center_and_spread(raw.T, weight)
            views = [((raw.T - center) / spread).T, np.r_[y, x]]
            if shrink:
                views = [groups.leading_directions(own, weight, count + 2) for own in views]
            more = groups.guesses_with_slopes(y, x, views, weight, count, rng)
            guessed += more[:_STARTS_WITH_SLOPES]
        return [
            groups.suggested(
                self._form, y - own @ x, pulls * weight, flexible, slopes + own, shrink
            )
            for pulls, own in guessed
        ]

    def _chosen_prior(
        self, found: MixturePoint, count: int
    ) -> tuple[Prior | None, Shrinkage | None]:
        """That of ``shrink``, for the groups that this mixture makes of the rows."""
        if not self._plan.shrink or self._plan.prior is not None:
            return self._plan.options.prior, None
        points = _components(found, count)
        joint = np.array([scoring.score(self._form, each, self._sample)[0] for each in points])
        joint += found.log_proportions[:count, None]
        members = np.nan_to_num(np.exp(joint - np.logaddexp.reduce(joint)))
        return shrinking.choose(self._plan, self._sample, points, members)

    def _flaw(self, run: Run, count: int) -> DataError | None:
        """The error that says how a component has collapsed; None if none has."""
        reached, least = run.kept, least_rows(self._plan)
        if not np.isfinite(run.value):
            return DataError(f"with {count} components, the likelihood is not finite")
        counts, whiteners = (
            reached.counts[:count],
            inverse_factor(reached.mixture.points.factor[:count]),
        )
        if counts.min() < least:
            return DataError(f"with {count} components, a component holds fewer than {least} rows")
        scattered, blurred = mixture.squeeze(whiteners, self.guards[0], counts)
        if scattered.max() > _MOST_SCATTERED or blurred.max() > _MOST_BLURRED:
            column = int(np.linalg.norm(whiteners, axis=1).max(axis=0).argmax())
            ties = checks.describe_ties(self._plan.data, column)
            return TiesError(f"with {count} components, a component shrinks onto ties ({ties})")
        return None

    def _climb(self, entry: _Entry, rows: Rows, count: int, steps: int, resting: float) -> _Entry:
        """Continue a run until it rests, has had so many steps, or collapses."""
        anchor, run, prior = _agreed(rows[0].placement.mesh, entry)[:3]
        guard = self.guards[self._firm]
        guard = guard._replace(prior=prior)
        values = rows_in(rows) * len(self._held.loc) * count
        stretch = int(np.clip(_STEPS_PER_PAUSE_VALUES / values, 1, _HEAT_STEPS))
        stretch = _HEAT_STEPS if batch_of(rows) else stretch  # an accelerator takes the longest
        tolerance = on_host(resting / np.sqrt(self._count))
        mark = run
        while run.steps < steps and not mixture.is_resting(run, tolerance):
            check_interrupt()
            work = Stretch(
                as_count(count), as_count(min(int(run.steps) + stretch, steps)), tolerance
            )
            run = batching.run(
                mixture.advance,
                self._form,
                rows,
                self._held,
                guard,
                anchor,
                run,
                work,
                runs=len(anchor.log_proportions),
            )
            if not self._firm and run.steps >= _HEAT_STEPS and self._flaw(run, count):
                break
            if prior is not None and run.steps >= mark.steps + _HEAT_STEPS:
                gain, mark = (mark.value - run.value) * self._count, run
                if gain < _IDLE_GAIN * count * len(self._held.loc) ** 2:
                    return _Entry(anchor, run, prior, entry.shrinkage, has_converged=True)
        limit = endings.tolerance(on_host(self._count))
        has_converged = run.steps > 0 and endings.is_stationary(run, limit, tolerance / limit)
        return _Entry(anchor, run, prior, entry.shrinkage, bool(has_converged))

    def _fresh(self, start: MixturePoint, *prior: Any) -> _Entry:
        return _Entry(start, mixture.start_run(start), *prior)

    def _finished(self, entry: _Entry, count: int, careful: bool) -> _Entry:
        """A run to its end: on the sample, and then on all rows. A ``careful`` one may give up."""

        def is_sound() -> bool:
            unchecked = self._firm or not careful or entry.run.steps == 0
            return bool(unchecked) or not self._flaw(entry.run, count)

        if self._plan.shrink and is_sound():  # the groups have settled since the prior was chosen
            found = entry.run.kept.mixture
            entry = self._fresh(found, *self._chosen_prior(found, count))
        # Drawn values say nothing of thresholds, so those move only on the cells themselves.
        if not self._plan.data.is_discrete and is_sound():
            entry = self._to_rest(entry, self._sample_rows, count, _RESTING)
        if self._stands_in:
            entry = _agreed(self._plan.data.mesh, entry)
        if self._stands_in and is_sound():
            # The curvature that was learnt on the sample holds for all the rows.
            entry = entry._replace(run=resumed(entry.run))
            resting = _CLOSE_RESTING if entry.prior is None else _RESTING
            entry = self._to_rest(entry, self._rows, count, resting)
        return entry

    def _to_rest(self, entry: _Entry, rows: Rows, count: int, resting: float) -> _Entry:
        """Climb to the end, in fresh coordinates whenever the present ones have worn out.

        A run that stalls short of a maximum gets a few retries, as a single law's does. A shrunk
        one is renewed at intervals, since narrowing components leave it ill-conditioned.
        """
        most, done, stalls = self._plan.max_steps, 0, 0
        while True:
            steps = min(_RENEWAL_STEPS if self._plan.shrink else most, most - done)
            entry = self._climb(entry, rows, count, steps, resting)
            run, stalls = entry.run, stalls + int(entry.run.stalled)
            is_worn = run.steps >= steps or (run.stalled and stalls <= RETRIES)
            done += int(run.steps)
            if entry.has_converged or not is_worn or done >= most or not np.isfinite(run.value):
                return entry._replace(run=run._replace(steps=as_count(done)))
            entry = self._fresh(run.kept.mixture, entry.prior, entry.shrinkage)

    def _finishers(self, points: list[MixturePoint], count: int) -> Iterator[_Entry]:
        """Finished runs, from the winner of a short heat down."""
        prior = self._chosen_prior(points[0], count)

        def heat(start: MixturePoint) -> _Entry:
            entry = self._fresh(_with_room(start, self._plan.shrink), *prior)
            return self._climb(entry, self._sample_rows, count, _HEAT_STEPS, _RESTING)

        heats = batching.together(heat, points)
        for entry in sorted(heats, key=lambda e: np.nan_to_num(e.run.value, nan=np.inf)):
            yield self._finished(entry, count, careful=True)

    def _outcome(self, entry: _Entry, order: np.ndarray) -> Outcome:
        """The run's mixture, with its components in this order."""
        plan, form, run, found = self._plan, self._form, entry.run, entry.run.kept.mixture
        shared, points = settled(found.margins), []
        for k in order:
            point = jax.tree.map(lambda a, k=k: a[k], found.points)
            tail = np.where(point.tail < _NO_TAIL * form.tail_unit(point.factor), 0.0, point.tail)
            points.append(point._replace(tail=tail, margins=shared))
        proportions = np.exp(found.log_proportions[order])
        each = [plan.fields(form.to_params(p), p) for p in points]
        status = Status.CONVERGED if entry.has_converged else Status.MAX_STEPS
        fields = stacked_fields(plan, proportions, each)
        outcome = Outcome(
            fields, plan.scored(points, proportions), status, True, int(run.steps), points[0]
        )
        if entry.shrinkage is None:
            return outcome._replace(prior=entry.prior, shrinkage=plan.shrinkage)
        shrinkage = shrinking.with_skews(entry.shrinkage, plan, points)
        return outcome._replace(prior=entry.prior, shrinkage=shrinkage)

    def _best(self, points: list[MixturePoint], count: int) -> Outcome:
        for entry in self._finishers(points, count):
            run = entry.run
            flaw = self._flaw(run, count)
            if flaw is None or (self._firm and np.isfinite(run.value)):
                shares = run.kept.mixture.log_proportions[:count]
                return self._outcome(entry, np.argsort(-shares, kind="stable"))
        assert flaw is not None
        raise flaw

    def fit(self, count: int, seed: int) -> Outcome:
        """The best mixture that the starts lead to; a DataError says how they all collapsed."""
        with activity(f"fitting {count} components"):
            if self._plan.data.is_discrete:
                drawn = stand_ins.on_drawn_rows(self._plan)
                first = MixtureSearch(drawn).fit(count, seed)
                plan, fields = stand_ins.carried_over(self._plan, drawn, first)
                return MixtureSearch(plan).refit(fields, by_size=True)
            return self._best(self._starts(count, seed), count)

    def refit(self, fields: Fields, by_size: bool = False) -> Outcome:
        """The optimum that these estimates lead to. Components keep their order, or go by size."""
        plan, count = self._plan, len(fields["proportions"])
        start = mixture_point(plan, fields, start_at)
        entry = self._finished(self._fresh(_with_room(start, plan.shrink)), count, careful=False)
        shares = entry.run.kept.mixture.log_proportions[:count]
        outcome = self._outcome(entry, np.argsort(-shares * by_size, kind="stable"))
        return (
            outcome if np.isfinite(outcome.loglik) else outcome._replace(status=Status.NON_FINITE)
        )


def stacked_fields(plan: Plan, proportions: np.ndarray, each: list[Fields]) -> Fields:
    """A mixture's fields, from those of its components."""
    own = {
        name: np.array([fields[name] for fields in each]) for name in plan.table.family.field_names
    }
    return each[0] | own | {"proportions": proportions}


def mixture_point(plan: Plan, fields: Fields, point_of: Any = exactly_at) -> MixturePoint:
    """Estimates in the engine's form; those of a single law as a mixture of one."""
    is_mixture = np.ndim(fields["loc"]) > 1
    points = [
        point_of(plan, own) for own in (component_fields(plan, fields) if is_mixture else [fields])
    ]
    stacked = jax.tree.map(
        lambda *parts: np.array(parts), *(p._replace(margins=None) for p in points)
    )
    return MixturePoint(on_host(np.log(fields["proportions"])), stacked, points[0].margins)


def fields_of(plan: Plan, found: MixturePoint, is_mixture: bool) -> Fields:
    """The inverse of :func:`mixture_point`."""
    points = _components(found, len(found.log_proportions))
    each = [plan.fields(plan.model.form.to_params(point), point) for point in points]
    return stacked_fields(plan, np.exp(found.log_proportions), each) if is_mixture else each[0]


def component_fields(plan: Plan, fields: Fields) -> list[Fields]:
    """The inverse of :func:`stacked_fields`."""
    count = len(fields["proportions"])
    return [
        fields | {name: fields[name][k] for name in plan.table.family.field_names}
        for k in range(count)
    ]
