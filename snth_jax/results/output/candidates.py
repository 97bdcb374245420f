"""The table of models that ``select`` or ``fit_mixture`` tried."""

import math

from snth_jax.fitting.model import Candidate
from snth_jax.public import public
from snth_jax.results.output.report import Report, report


@public
class Candidates(tuple[Candidate, ...]):
    """The models that were tried. It prints as a table, and `pandas.DataFrame` takes it.

    Each is a named tuple of `model`, `loglik`, `n_params`, `bic`, `hqic`, `note` and `chosen`. One
    that failed or was skipped has NaN, and its reason as `note`.

    Examples:
        >>> tried = sj.select(sj.datasets.wine()).candidates
        >>> tried[0].model, tried[0].chosen
        ('snth', True)
    """

    __slots__ = ()

    def _report(self) -> Report:
        table = [["model", "log-likelihood", "parameters", "BIC", "HQIC", ""]]
        for each in self:
            numbers = [
                f"{each.loglik:.3f}",
                str(each.n_params),
                f"{each.bic:.1f}",
                f"{each.hqic:.1f}",
            ]
            failed = math.isnan(each.bic)
            table.append([each.model, *(["–"] * 4 if failed else numbers), "chosen" * each.chosen])
        alike: dict[str, list[str]] = {}
        for each in self:
            alike.setdefault(each.note, []).append(each.model)
        return report(
            [], table, [f"{'; '.join(own)}: {note}." for note, own in alike.items() if note]
        )

    def __repr__(self) -> str:
        return str(self._report())

    def _repr_html_(self) -> str:
        return self._report()._repr_html_()
