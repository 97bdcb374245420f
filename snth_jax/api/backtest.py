"""The record of a backtest."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from snth_jax.data.returning import Builder
from snth_jax.data.series import CallerRows
from snth_jax.public import public
from snth_jax.results.output import timeline_files
from snth_jax.results.output.report import Report, report
from snth_jax.results.uncertainty.coverage_tests import pvalues

_QUESTIONS = {
    "kupiec": "Kupiec: breaches are as many as expected",
    "christoffersen": "Christoffersen: one makes the next no likelier",
    "conditional_coverage": "conditional coverage: both",
}


@public
@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """What a result's `backtest` returns. Each array has one entry for each row.

    Attributes:
        level: The chance that a loss stays within its value at risk.
        loss: −portfolio·row; NaN if a held value is not known. Such a row is in no test.
        value_at_risk: That of the row, at its covariates; in a series, given the rows before it.
        expected_shortfall: Likewise.

    Examples:
        >>> y = np.random.default_rng(0).standard_t(5, (400, 2))
        >>> sj.fit_series(y[:300]).backtest(y[300:], [1, 1]).breaches.shape
        (100,)
    """

    level: float
    loss: np.ndarray
    value_at_risk: np.ndarray
    expected_shortfall: np.ndarray
    _places: dict[str, Any] = field(default_factory=dict)  # plain values, which any release reads

    @property
    def _rows(self) -> CallerRows:
        return timeline_files.caller_rows_from_document(self._places)

    @property
    def breaches(self) -> np.ndarray:
        """Whether each row lost more than its value at risk."""
        return self.loss > self.value_at_risk

    @property
    def pvalues(self) -> dict[str, float]:
        """Those of "kupiec", "christoffersen" and "conditional_coverage"; see `summary`."""
        row_count = self._rows.series_rows.max(initial=-1) + 1
        breaches = self._rows.in_series(self.breaches, row_count, False)
        is_tested = self._rows.in_series(tested_rows(self), row_count, False)
        return pvalues(breaches, is_tested, self.level)

    def __repr__(self) -> str:
        return f"<Backtest: {self._counts()}>"

    def __str__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _counts(self) -> str:
        count = tested_rows(self).sum()
        expected = f"{count * (1 - self.level):.1f} expected"
        return f"{self.breaches.sum()} breach(es) in {count} rows, {expected}"

    def summary(self) -> Report:
        """A string with the breaches and their tests.

        Returns:
            Text that a notebook shows as a table.

        Examples:
            >>> y = np.random.default_rng(0).standard_t(5, (400, 2))
            >>> "Kupiec" in sj.fit_series(y[:300]).backtest(y[300:], [1, 1]).summary()
            True
        """
        heading = [f"Backtest of the {100 * self.level:g}% value at risk: {self._counts()}"]
        if (hits := self.breaches).any():
            loss = self.loss[hits].mean()
            shortfall = self.expected_shortfall[hits].mean()
            heading.append(f"mean loss in a breach {loss:.4g}, expected {shortfall:.4g}")
        table = [[_QUESTIONS[name], f"{own:.3g}"] for name, own in self.pvalues.items()]
        count = np.sum(~tested_rows(self))
        notes = [f"Note: {count} row(s) have no loss or no forecast, and are in no test."]
        return report(heading, [["test", "p-value"], *table], notes * bool(count))

    def to_frame(self) -> Any:
        """The rows' losses, risks and breaches, labelled by their dates or their numbers.

        Returns:
            A frame of the kind that came in; pandas if none did.

        Examples:
            >>> y = np.random.default_rng(0).standard_t(5, (400, 2))
            >>> sj.fit_series(y[:300]).backtest(y[300:], [1, 1]).to_frame().shape
            (100, 4)
        """
        own = [(k, getattr(self, k)) for k in ("loss", "value_at_risk", "expected_shortfall")]
        columns = [*own, ("breach", self.breaches)]
        return Builder(self._rows.library).labelled_frame(columns, self._rows.labels)

    def plot(self, ax: Any = None) -> Any:
        """Draw the losses under their risks. It needs the `plot` extra.

        Args:
            ax: Where to draw; by default in a new figure.

        Returns:
            A matplotlib figure.

        Examples:
            >>> y = np.random.default_rng(0).standard_t(5, (400, 2))
            >>> len(sj.fit_series(y[:300]).backtest(y[300:], [1, 1]).plot().axes)
            1
        """
        from snth_jax.plots import series  # an extra

        return series.backtest(self, self._rows, ax)


def tested_rows(backtest: Backtest) -> np.ndarray:
    """Mark the rows that have both a loss and a forecast, and so count in the tests."""
    return ~np.isnan(backtest.loss) & ~np.isnan(backtest.value_at_risk)


def backtest_of(
    level: float,
    held: np.ndarray,
    y: np.ndarray,
    value_at_risk: np.ndarray,
    shortfall: np.ndarray,
    rows: CallerRows,
) -> Backtest:
    """Make the record of some rows y, on each of which a portfolio was ``held``."""
    loss = -np.sum(held * np.where(held, y, 0), axis=1)  # a column that is not held may be missing
    places = timeline_files.caller_rows_to_document(rows)
    return Backtest(level, loss, value_at_risk, shortfall, places)
