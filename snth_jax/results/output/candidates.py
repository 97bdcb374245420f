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
        """Lay out one line for each candidate. Below it, candidates with one note share a line."""
        table = [["model", "log-likelihood", "parameters", "BIC", "HQIC", ""]]
        models_by_note: dict[str, list[str]] = {}
        for candidate in self:
            if math.isnan(candidate.bic):  # it failed or was skipped
                figures = ["–"] * 4
            else:
                figures = [
                    f"{candidate.loglik:.3f}",
                    str(candidate.n_params),
                    f"{candidate.bic:.1f}",
                    f"{candidate.hqic:.1f}",
                ]
            table.append([candidate.model, *figures, "chosen" if candidate.chosen else ""])
            models_by_note.setdefault(candidate.note, []).append(candidate.model)
        notes = [f"{'; '.join(models)}: {note}." for note, models in models_by_note.items() if note]
        return report([], table, notes)

    def __repr__(self) -> str:
        return str(self._report())

    def _repr_html_(self) -> str:
        return self._report()._repr_html_()
