"""``Backtest``: realised losses against their forecast value at risk.

A breach (or exceedance) is a row whose loss is larger than its value at risk. Every result's
``backtest`` method builds this record through ``backtest_of``. The tests of coverage are computed
in ``results/uncertainty/coverage_tests.py``.
"""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from snth_jax.data.returning import Builder
from snth_jax.data.series import CallerRows
from snth_jax.public import public
from snth_jax.results.output import timeline_files
from snth_jax.results.output.report import Report, report
from snth_jax.results.uncertainty.coverage_tests import pvalues

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NULL_HYPOTHESES = {
    "kupiec": "Kupiec: breaches are as many as expected",
    "christoffersen": "Christoffersen: breaches are independent",
    "conditional_coverage": "conditional coverage: both",
}


@public
@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """A backtest of value at risk, as a result's `backtest` method returns it.

    Each array has one entry for each tested row.

    Attributes:
        level: The probability that a loss is no larger than its value at risk.
        loss: The realised loss, −portfolio·row. It is NaN if the value of a held column is not
            known, and such a row enters no test.
        value_at_risk: The forecast for the row, at its covariates. In a series it is the
            one-step-ahead forecast, given the earlier rows.
        expected_shortfall: The forecast of the mean loss beyond `value_at_risk`.

    Examples:
        >>> y = np.random.default_rng(0).standard_t(5, (400, 2))
        >>> sj.fit_series(y[:300]).backtest(y[300:], [1, 1]).breaches.shape
        (100,)
    """

    level: float
    loss: np.ndarray
    value_at_risk: np.ndarray
    expected_shortfall: np.ndarray
    # The rows' labels and time order, as plain values so that any release can unpickle them.
    _places: dict[str, Any] = field(default_factory=dict)

    @property
    def _rows(self) -> CallerRows:
        """The ``labels`` of the tested rows, and their positions in time (``series_rows``)."""
        return timeline_files.caller_rows_from_document(self._places)

    @property
    def breaches(self) -> np.ndarray:
        """Whether each row lost more than its value at risk."""
        return self.loss > self.value_at_risk

    @property
    def pvalues(self) -> dict[str, float]:
        """The p-values of three likelihood-ratio tests of the breaches, by name.

        "kupiec" tests unconditional coverage (Kupiec, 1995): breaches are as frequent as the level
        says. "christoffersen" tests the independence of consecutive breaches (Christoffersen,
        1998), and "conditional_coverage" tests both. Breaches are too rare for χ², so the first
        p-value is exact and the others are simulated.
        """
        # The test of independence needs the rows in time order. `in_series` puts them so, with
        # False at any time that has no row.
        row_count = self._rows.series_rows.max(initial=-1) + 1
        breaches = self._rows.in_series(self.breaches, row_count, False)
        is_tested = self._rows.in_series(tested_rows(self), row_count, False)
        return pvalues(breaches, is_tested, self.level)

    def __repr__(self) -> str:
        return f"<Backtest: {self._breach_count_text()}>"

    def __str__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _breach_count_text(self) -> str:
        """Say how many breaches there were, and how many were expected."""
        tested_count = tested_rows(self).sum()
        expected = f"{tested_count * (1 - self.level):.1f} expected"
        return f"{self.breaches.sum()} breach(es) in {tested_count} rows, {expected}"

    def summary(self) -> Report:
        """Report the number of breaches, their mean loss, and the tests of coverage.

        Returns:
            A string, which a notebook shows as a table.

        Examples:
            >>> y = np.random.default_rng(0).standard_t(5, (400, 2))
            >>> "Kupiec" in sj.fit_series(y[:300]).backtest(y[300:], [1, 1]).summary()
            True
        """
        counts = self._breach_count_text()
        heading = [f"Backtest of the {100 * self.level:g}% value at risk: {counts}"]
        is_breach = self.breaches
        if is_breach.any():
            loss = self.loss[is_breach].mean()
            shortfall = self.expected_shortfall[is_breach].mean()
            heading.append(f"mean loss in a breach {loss:.4g}, expected {shortfall:.4g}")

        table = [["test", "p-value"]]
        for name, pvalue in self.pvalues.items():
            table.append([_NULL_HYPOTHESES[name], f"{pvalue:.3g}"])

        notes = []
        untested_count = np.sum(~tested_rows(self))
        if untested_count:
            notes.append(
                f"Note: {untested_count} row(s) have no loss or no forecast, and are in no test."
            )
        return report(heading, table, notes)

    def to_frame(self) -> Any:
        """Tabulate the losses, risk measures and breaches, labelled by date or by row number.

        Returns:
            A frame of the library that the data came in, or else of pandas.

        Examples:
            >>> y = np.random.default_rng(0).standard_t(5, (400, 2))
            >>> sj.fit_series(y[:300]).backtest(y[300:], [1, 1]).to_frame().shape
            (100, 4)
        """
        columns = [
            ("loss", self.loss),
            ("value_at_risk", self.value_at_risk),
            ("expected_shortfall", self.expected_shortfall),
            ("breach", self.breaches),
        ]
        return Builder(self._rows.library).labelled_frame(columns, self._rows.labels)

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Plot the losses with their value at risk and expected shortfall.

        It needs the `plot` extra.

        Args:
            ax: The matplotlib axes to draw on. By default a new figure is made.

        Returns:
            A matplotlib figure.

        Examples:
            >>> y = np.random.default_rng(0).standard_t(5, (400, 2))
            >>> len(sj.fit_series(y[:300]).backtest(y[300:], [1, 1]).plot().axes)
            1
        """
        from snth_jax.plots import series  # needs the optional matplotlib

        return series.backtest(self, self._rows, ax)


def tested_rows(backtest: Backtest) -> np.ndarray:
    """Mark the rows that have both a loss and a forecast, and so count in the tests."""
    return ~np.isnan(backtest.loss) & ~np.isnan(backtest.value_at_risk)


def backtest_of(
    level: float,
    holdings: np.ndarray,
    y: np.ndarray,
    value_at_risk: np.ndarray,
    shortfall: np.ndarray,
    rows: CallerRows,
) -> Backtest:
    """Compute the realised losses, and record them with their forecasts.

    ``holdings``, the amounts held, and the observations ``y`` have shape (rows, columns). The
    forecasts at ``level`` have shape (rows,). ``rows`` has the labels and the order in time.
    """
    held_values = np.where(holdings, y, 0)  # a column that is not held may be missing
    loss = -np.sum(holdings * held_values, axis=1)
    row_document = timeline_files.caller_rows_to_document(rows)  # as plain values
    return Backtest(level, loss, value_at_risk, shortfall, row_document)
