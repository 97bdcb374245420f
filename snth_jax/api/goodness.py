"""The result of a goodness-of-fit test."""

from dataclasses import dataclass
from typing import NamedTuple

from snth_jax.engine.runtime.progress import activity
from snth_jax.fitting.model import FittedModel
from snth_jax.public import public
from snth_jax.results.output.report import Report, report
from snth_jax.results.uncertainty import goodness

_LEVEL = 0.05
_MANY_ROWS = 5000  # from here on a misfit of about 1% of the rows is significant
_SLIGHT, _SLIGHT_EXTREMES = 0.02, 0.2


@public
class PartOfFit(NamedTuple):
    """One part of a `GoodnessOfFit`."""

    statistic: float
    misfit: float
    pvalue: float
    description: str
    advice: str


def _is_slight(name: str, part: PartOfFit) -> bool:
    return part.misfit < (_SLIGHT_EXTREMES if name == "joint extremes" else _SLIGHT)


@public
@dataclass(frozen=True, repr=False)
class GoodnessOfFit:
    """What `FitResult.goodness_of_fit` returns.

    Attributes:
        pvalue: Of the whole model.
        parts: For "margin of NAME", "centre" and "spread" along the covariates, "previous row",
            "dependence" and "joint extremes", as far as they apply: named tuples of `statistic`,
            `misfit`, `pvalue`, `description` and `advice`. These p-values allow for there being
            several parts, so the least is `pvalue`.
        replicates: How many simulated tables were refitted.
        failures: How many more could not be.
        nobs: The rows that were tested.

    Examples:
        >>> check = sj.fit(sj.datasets.wine()).goodness_of_fit()
        >>> check.parts["dependence"].pvalue > 0.05, list(check.parts)[-2:]
        (True, ['dependence', 'joint extremes'])
    """

    pvalue: float
    parts: dict[str, PartOfFit]
    replicates: int
    failures: int
    nobs: float

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _heading(self, failing: dict[str, PartOfFit]) -> list[str]:
        answer = "is rejected" if failing else "is not rejected"
        lines = [f"The model {answer} at 5%: p = {self.pvalue:.2g}, from {self.replicates} refits."]
        if failing and self.nobs >= _MANY_ROWS:
            name = max(
                failing,
                key=lambda name: (not _is_slight(name, failing[name]), failing[name].misfit),
            )
            lines.append(
                f"With {self.nobs:,.0f} rows nearly any model is, so judge by the misfit's size. "
                f"It is {'slight' if _is_slight(name, failing[name]) else 'large'}: "
                f"{failing[name].misfit:.1%} in the {name}."
            )
        return lines

    def summary(self) -> Report:
        """A string that says which parts fail, how and by how much, and what may help.

        Returns:
            Text that a notebook shows as a table.

        Examples:
            >>> check = sj.fit(sj.datasets.wine()).goodness_of_fit()
            >>> check.summary().startswith("The model is")
            True
        """
        failing = {name: part for name, part in self.parts.items() if part.pvalue <= _LEVEL}
        table = [["part", "misfit", "p-value", ""]] + [
            [name, f"{part.misfit:.1%}", f"{part.pvalue:.2g}", "fails" * (name in failing)]
            for name, part in self.parts.items()
        ]
        notes = [
            f"{part.description[0].upper()}{part.description[1:]}. Try {part.advice}."
            for part in failing.values()
        ]
        notes.append(
            "The misfit is about the share of rows that the model misplaces; for joint extremes, "
            "the gap between their count and the model's, over the larger."
        )
        if self.failures:
            notes.append(f"{self.failures} more simulated table(s) could not be refitted.")
        return report(self._heading(failing), table, notes)


def goodness_of_fit(fit: FittedModel, replicates: int, seed: int) -> GoodnessOfFit:
    """Test a fit on its own rows."""
    with activity("checking the fit"):
        found = goodness.verdict(fit, replicates, seed)
    parts = {
        m.part: PartOfFit(float(m.statistic), float(m.size), float(p), m.description, m.advice)
        for m, p in zip(found.misfits, found.pvalues, strict=True)
    }
    return GoodnessOfFit(
        float(found.pvalues.min()), parts, found.replicates, found.failures, fit.record.nobs
    )
