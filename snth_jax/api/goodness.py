"""The result of ``FitResult.goodness_of_fit``, and its summary.

The test is a parametric bootstrap, which ``results/uncertainty/goodness.py`` computes. Here a
"part" is one aspect of the model that is tested, such as one margin or the dependence.
"""

from dataclasses import dataclass
from typing import NamedTuple

from snth_jax.engine.runtime.progress import activity
from snth_jax.fitting.model import FittedModel
from snth_jax.public import public
from snth_jax.results.output.report import Report, report
from snth_jax.results.uncertainty import goodness

_SIGNIFICANCE_LEVEL = 0.05

# A misfit is roughly the share of rows that the model misplaces. From `_MANY_ROWS` on, even one of
# about 1% is significant, so the summary also says whether it is slight. The misfit of the joint
# extremes is instead the relative error of their count, and has its own limit.
_MANY_ROWS = 5000
_SLIGHT_MISFIT = 0.02
_SLIGHT_MISFIT_OF_EXTREMES = 0.2


@public
class PartOfFit(NamedTuple):
    """The test of one aspect of a model, within a `GoodnessOfFit`.

    Attributes:
        statistic: The test statistic.
        misfit: The effect size: roughly the share of rows that the model misplaces.
        pvalue: The p-value, adjusted for testing several parts.
        description: How the data depart from the model, in words.
        advice: The options that may fit better.
    """

    statistic: float
    misfit: float
    pvalue: float
    description: str
    advice: str


def _is_slight(name: str, part: PartOfFit) -> bool:
    """Return whether a misfit is too small to matter in practice, even if it is significant."""
    limit = _SLIGHT_MISFIT_OF_EXTREMES if name == "joint extremes" else _SLIGHT_MISFIT
    return part.misfit < limit


@public
@dataclass(frozen=True, repr=False)
class GoodnessOfFit:
    """A parametric-bootstrap goodness-of-fit test, as `FitResult.goodness_of_fit` returns it.

    Attributes:
        pvalue: The p-value of the whole model, which is the smallest of the parts' p-values.
        parts: The test of each aspect that applies, by name: "margin of NAME"; "centre" and
            "spread" for the location and the scale along the covariates; "previous row" for serial
            dependence; "dependence"; and "joint extremes". Each is a named tuple of `statistic`,
            `misfit`, `pvalue`, `description` and `advice`. Their p-values are adjusted for multiple
            testing.
        replicates: The number of simulated tables that were refitted.
        failures: The number of further simulated tables that could not be refitted.
        nobs: The number of rows that were tested.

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
        """State the verdict and, for a large table, the size of the worst significant misfit.

        ``failing`` holds the parts that are rejected at 5%, by name.
        """
        verdict = "is rejected" if failing else "is not rejected"
        lines = [
            f"The model {verdict} at 5%: p = {self.pvalue:.2g}, from {self.replicates} refits."
        ]
        if failing and self.nobs >= _MANY_ROWS:

            def severity(name: str) -> tuple[bool, float]:
                return not _is_slight(name, failing[name]), failing[name].misfit

            worst_name = max(failing, key=severity)
            worst = failing[worst_name]
            size = "slight" if _is_slight(worst_name, worst) else "large"
            lines.append(
                f"With {self.nobs:,.0f} rows nearly any model is, so judge by the misfit's size. "
                f"It is {size}: {worst.misfit:.1%} in the {worst_name}."
            )
        return lines

    def summary(self) -> Report:
        """Report which parts of the model fail, how and by how much, and what may help.

        Returns:
            A string, which a notebook shows as a table.

        Examples:
            >>> check = sj.fit(sj.datasets.wine()).goodness_of_fit()
            >>> check.summary().startswith("The model is")
            True
        """
        failing = {
            name: part for name, part in self.parts.items() if part.pvalue <= _SIGNIFICANCE_LEVEL
        }
        table = [["part", "misfit", "p-value", ""]]
        for name, part in self.parts.items():
            mark = "fails" if name in failing else ""
            table.append([name, f"{part.misfit:.1%}", f"{part.pvalue:.2g}", mark])
        notes = [
            f"{part.description[0].upper()}{part.description[1:]}. Try {part.advice}."
            for part in failing.values()
        ]
        notes.append(
            "The misfit is about the share of rows that the model misplaces; for joint extremes, "
            "the difference between their count and the model's, divided by the larger."
        )
        if self.failures:
            notes.append(f"{self.failures} more simulated table(s) could not be refitted.")
        return report(self._heading(failing), table, notes)


def goodness_of_fit(fit: FittedModel, replicates: int, seed: int) -> GoodnessOfFit:
    """Test a model on the rows that it was fitted to, with at most ``replicates`` refits."""
    with activity("checking the fit"):
        verdict = goodness.verdict(fit, replicates, seed)
    # The verdict has a misfit for each part, and its p-value, already adjusted for multiple
    # testing.
    parts = {}
    for misfit, pvalue in zip(verdict.misfits, verdict.pvalues, strict=True):
        parts[misfit.part] = PartOfFit(
            statistic=float(misfit.statistic),
            misfit=float(misfit.size),
            pvalue=float(pvalue),
            description=misfit.description,
            advice=misfit.advice,
        )
    overall_pvalue = float(verdict.pvalues.min())
    return GoodnessOfFit(
        overall_pvalue, parts, verdict.replicates, verdict.failures, fit.record.nobs
    )
