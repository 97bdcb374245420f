"""The candidate models of ``select``, as three tables, and the rules by which it skips some.

``NARROW`` is for continuous data with few columns and enough rows, ``WIDE`` for other continuous
data, and ``DISCRETE`` for data with discrete columns. A "shrunk" candidate is fitted with the prior
of ``shrink=True``. Candidates are compared by Hannan and Quinn's criterion (HQIC).

A table is a list of lines. The recipes of one line are fitted in turn, and the lines of one round
in parallel; ``contest.py`` does that. Candidates are reported in the table's order, which begins
with the model of Mondal and Genton's paper and the simplest ones. What is skipped depends on the
data and on earlier rounds, never on the clock.

That paper's model is the skew-normal-Tukey-h (SNTH). "Flexible margins" add a fitted increasing
transformation to each column. A ``Trial`` is the result of one candidate. A table ``is_short`` if
it has several columns and fewer than 20 rows for each. ``CLEARLY_BETTER`` is the difference in HQIC
that counts as strong evidence.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from snth_jax.data.observations import Observations
from snth_jax.fitting.concerns import is_short
from snth_jax.fitting.criteria import CLEARLY_BETTER
from snth_jax.fitting.selection.finishing import is_linked
from snth_jax.fitting.selection.trials import MOST_COMPONENTS, Trial

_MOST_UNSHRUNK_COLUMNS = 6  # a wider table gets shrunk candidates, however many rows it has
_MOST_MIXTURE_COLUMNS = 64  # up to here, mixtures are quick enough
MOST_VARIED = 100  # columns for which the skew-t and flexible margins are quick enough
# If a model trails by this much HQIC for each row, no variant of it catches up.
_HOPELESS_GAP_PER_ROW = 0.1


class Contest(NamedTuple):
    """The state of a selection, which the rules of a recipe may inspect.

    Attributes:
        data: The rows on which the candidates are compared.
        seed: The seed of the mixtures' random starting values.
        most_components: The largest number of components that a mixture may have.
        results: The trials of earlier rounds, each with the recipe that it came from.
    """

    data: Observations
    seed: int
    most_components: int = MOST_COMPONENTS
    results: tuple[tuple["Recipe", Trial], ...] = ()

    def lowest_hqic(self, is_included: Callable[["Recipe"], bool]) -> float:
        """Return the best HQIC among the converged fits of some recipes; inf if there is none."""
        fits = [tried for recipe, tried in self.results if is_included(recipe)]
        return min((fit.candidate.hqic for fit in fits if fit.has_converged), default=np.inf)

    @property
    def hopeless_gap(self) -> float:
        """The difference in HQIC that no variant of a trailing model makes up."""
        return float(_HOPELESS_GAP_PER_ROW * self.data.weights.sum() + CLEARLY_BETTER)


class Recipe(NamedTuple):
    """One candidate, or one sequence of mixtures with more and more components.

    Attributes:
        label: Its name in the result's ``candidates``.
        options: The keyword arguments of ``make_plan``, which define the model.
        transforms: Whether bounded columns get a logarithm or logit; else they are censored there.
        continues: Whether it starts from the latest fit of its line.
        is_mixture: Whether it is a sequence of mixtures.
        only_if: Whether it applies to the data at all. If not, it is not even listed.
        skip: Gives the reason why it is listed but not fitted; or "" to have it fitted.
    """

    label: str
    options: Mapping[str, object]
    transforms: bool = True
    continues: bool = False
    is_mixture: bool = False
    only_if: Callable[[Contest], bool] = lambda contest: True
    skip: Callable[[Contest], str] = lambda contest: ""


class Line(NamedTuple):
    """Recipes that are fitted in turn, once all lines of earlier rounds are done."""

    round: int
    recipes: list[Recipe]


# The rules. One for `only_if` returns a bool; one for `skip` returns a reason, or "" for none.


def _has_links(contest: Contest) -> bool:
    """Say whether some bounded column can be modelled through a logarithm or a logit."""
    return is_linked(contest.data)


def _has_no_links(contest: Contest) -> bool:
    return not is_linked(contest.data)


def _has_shapes(contest: Contest) -> bool:
    """Say whether some column has a marginal shape to fit. A binary or ordinal one has none."""
    return not contest.data.stepped.all()  # `stepped` marks those columns


def _all_have_failed(contest: Contest) -> bool:
    return not any(tried.is_usable for _, tried in contest.results)


def _lacks_light_tails(contest: Contest) -> bool:
    """Say whether the model has smooth terms in the covariates, and no skew-normal was tried.

    The skew-normal then serves as a reference, since it cannot collapse onto tied values.
    """
    is_tried = any("skew-normal" in recipe.options.values() for recipe, _ in contest.results)
    return contest.data.terms is not None and not is_tried


def _too_wide(contest: Contest) -> str:
    """Give the reason to skip a slow candidate on a very wide table."""
    is_too_wide = len(contest.data.names) > MOST_VARIED
    return f"too slow with more than {MOST_VARIED} columns" if is_too_wide else ""


def _too_slow_to_mix(contest: Contest) -> str:
    """Give the reason to skip the mixtures, if they would take too long."""
    # Only a selection on discrete data lowers this limit.
    if contest.most_components < 2:
        return "too slow with so many discrete values"
    if len(contest.data.names) > _MOST_MIXTURE_COLUMNS:
        return f"too slow with more than {_MOST_MIXTURE_COLUMNS} columns"
    return ""


def _is_flexible(recipe: Recipe) -> bool:
    return recipe.options.get("margins") == "flexible"


def _plain_is_far_behind(contest: Contest, is_rival: Callable[[Recipe], bool]) -> bool:
    """Say whether the best model without flexible margins trails the best rival hopelessly.

    The answer is False until some model without flexible margins has converged.
    """
    plain_hqic = contest.lowest_hqic(lambda recipe: not _is_flexible(recipe))
    return np.inf > plain_hqic > contest.lowest_hqic(is_rival) + contest.hopeless_gap


def _paper_cannot_win(contest: Contest) -> str:
    """Give the reason to skip the paper's unshrunk SNTH, if it is too slow or cannot win."""
    reason = _too_wide(contest)
    if reason:
        return reason
    if is_short(contest.data) and len(contest.data.names) > _MOST_UNSHRUNK_COLUMNS:
        return "so few rows need shrinking"
    return "its shrunk form is far behind" if _plain_is_far_behind(contest, _is_flexible) else ""


def _plain_t_cannot_win(contest: Contest) -> str:
    """Give the reason to skip a skew-t with plain margins, if it is too slow or cannot win."""

    def is_flexible_snth(recipe: Recipe) -> bool:
        return _is_flexible(recipe) and recipe.options.get("family") == "snth"

    if _plain_is_far_behind(contest, is_flexible_snth):
        return "flexible margins fit far better"
    return _too_wide(contest)


# The options. With penalty=True the skewness is penalised from the start. That saves the time in
# which an unpenalised fit would first follow a skewness parameter that diverges.

_SNTH = {"family": "snth", "penalty": True}
_SKEW_T = {"family": "skew-t", "penalty": True}
_SKEW_NORMAL = {"family": "skew-normal", "penalty": True}
_FLEXIBLE: dict[str, object] = {"margins": "flexible"}
_SHRUNK = {"shrink": True}
# With few columns, a mixture's components can model the marginal shapes themselves. So its margins
# estimate only `margin_bend`: how far a column's logarithm is bent back towards the identity.
_ONLY_BENT = {"fixed": {"margin_asymmetry": 0, "margin_lightness": 1, "margin_width": 1}}
_PAPER = Recipe("snth", {}, transforms=False)
_MIXTURES = Recipe("snth, mixtures", {}, is_mixture=True, skip=_too_slow_to_mix)
_SHRUNK_MIXTURES = _MIXTURES._replace(options=_FLEXIBLE | _SHRUNK)
_LIGHT_TAILED = Recipe("skew-normal", _SKEW_NORMAL, transforms=False, only_if=_lacks_light_tails)


def _shrunk_pair(label: str, options: Mapping[str, object], **rules: Any) -> list[Recipe]:
    """Make two shrunk recipes: a symmetric model, and the skewed one that starts from its fit.

    ``rules`` are further fields of both recipes.
    """
    shrunk = {**options, **_SHRUNK}
    skewness_parameter = "slant" if options["family"] == "skew-t" else "skew"
    no_skew = {"fixed": {skewness_parameter: 0}}
    return [
        Recipe(f"{label}, symmetric, shrunk", shrunk | no_skew, **rules),
        Recipe(f"{label}, shrunk", shrunk, continues=True, **rules),
    ]


# The tables. The first entry of each line is its round.
# fmt: off
NARROW = [
    Line(0, [_PAPER,
             Recipe("snth of logarithms", _SNTH, only_if=_has_links),
             Recipe("snth, flexible", _SNTH | _FLEXIBLE, continues=True)]),
    Line(0, [Recipe("skew-t", _SKEW_T, transforms=False),
             Recipe("skew-t of logarithms", _SKEW_T, only_if=_has_links),
             Recipe("skew-t, flexible", _SKEW_T | _FLEXIBLE, continues=True)]),
    Line(0, [_MIXTURES._replace(only_if=_has_no_links),
             _MIXTURES._replace(options=_FLEXIBLE | _ONLY_BENT, only_if=_has_links)]),
    Line(1, [Recipe("skew-normal", {"family": "skew-normal"}, only_if=_all_have_failed)]),
    Line(2, [Recipe("normal", {"family": "normal"}, only_if=_all_have_failed)]),
    Line(3, [_LIGHT_TAILED]),
]

WIDE = [
    Line(1, [_PAPER._replace(skip=_paper_cannot_win)]),
    Line(0, [Recipe("normal, shrunk", {"family": "normal", **_SHRUNK}, transforms=False),
             *_shrunk_pair("snth", _SNTH, transforms=False),
             *_shrunk_pair("snth of logarithms", _SNTH, only_if=_has_links)]),
    Line(1, [*_shrunk_pair("skew-t", _SKEW_T, transforms=False, skip=_plain_t_cannot_win),
             *_shrunk_pair("skew-t of logarithms", _SKEW_T, only_if=_has_links,
                           skip=_plain_t_cannot_win)]),
    Line(0, _shrunk_pair("snth, flexible", _SNTH | _FLEXIBLE, skip=_too_wide)),
    Line(0, _shrunk_pair("skew-t, flexible", _SKEW_T | _FLEXIBLE, skip=_too_wide)),
    Line(0, [_SHRUNK_MIXTURES]),
    Line(2, [_LIGHT_TAILED._replace(options=_SKEW_NORMAL | _SHRUNK)]),
]

# All these are shrunk, since binary and ordinal columns often separate each other perfectly.
DISCRETE = [
    Line(0, [*_shrunk_pair("snth", _SNTH, transforms=False),
             *_shrunk_pair("snth, flexible", _SNTH | _FLEXIBLE, only_if=_has_shapes)]),
    Line(0, [_SHRUNK_MIXTURES]),
]
# fmt: on


def table_for(data: Observations) -> list[Line]:
    """Choose the table of candidates for continuous data."""
    needs_shrinking = len(data.names) > _MOST_UNSHRUNK_COLUMNS or is_short(data)
    return WIDE if needs_shrinking else NARROW
