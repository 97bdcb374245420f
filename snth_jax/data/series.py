"""The door for a series: rows in time order, with their covariates and dates."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from snth_jax.data import containers, dates, frames, matching, observations, roles
from snth_jax.data.dates import Dates
from snth_jax.data.intervals import is_censored, require_cells
from snth_jax.data.matching import Schema
from snth_jax.data.names import listing
from snth_jax.data.observations import Observations
from snth_jax.data.returning import Builder
from snth_jax.errors import DataError


class SeriesRows(NamedTuple):
    """Consecutive rows, in the order of a model's columns."""

    y: np.ndarray  # NaN in a hole
    x: np.ndarray
    dates: Dates | None = None
    library: str = "pandas"  # of the frame that they came in, and that answers come back in


class Timeline(NamedTuple):
    """The places of consecutive rows in a series, by which answers about them are labelled."""

    start: int  # the fitted rows are numbered from 0
    rows: int
    dates: Dates | None = None
    library: str = "pandas"

    @property
    def labels(self) -> np.ndarray:
        """The rows' dates, or else their numbers."""
        return self.start + np.arange(self.rows) if self.dates is None else self.dates.times

    def frame(self, columns: Sequence[tuple[str, np.ndarray]], times: int = 1) -> Any:
        """A frame of the user's kind, in which these rows come so many ``times``."""
        labels, name = np.tile(self.labels, times), "date" if self.dates else "row"
        return Builder(self.library).timed(columns, name, labels, self.dates and self.dates.zone)


def _require_exact(ends: np.ndarray | None, names: tuple[str, ...]) -> None:
    if ends is not None:
        require_cells(is_censored(ends), names, "a series takes no censored cell; make it missing")


def _library(data: Any) -> str:
    return containers.library_of(data) or "pandas"


def first_rows(data: Any, covariates: Any, bounds: Any) -> tuple[Observations, SeriesRows]:
    """The rows that are to be fitted, as a table and as a series."""
    frame, own = dates.parted(frames.as_frame(data, "the data"))
    if covariates is not None and roles.named_in(frame, covariates) is None:
        covariates = dates.parted(frames.as_frame(covariates, "covariates"))[0]
    table = observations.gather(frame, None, covariates, "marginalize", bounds)
    if table.categories:
        raise DataError(
            f"a series takes no ordered categories, such as {listing([*table.categories])}"
        )
    _require_exact(table.ends, table.names)
    x = known_covariates(table.covariates, table.covariate_names)
    return table, SeriesRows(table.y, x, own, _library(data))


def known_covariates(x: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
    """Return the design, unless a cell of it is missing."""
    require_cells(np.isnan(x), names, "a series needs its covariates in every row")
    return x


def later_rows(schema: Schema, recent: Dates | None, data: Any, covariates: Any) -> SeriesRows:
    """Rows that follow a series. If only the series has dates, they get the next ones."""
    frame, own = dates.parted(matching.frame_for(schema, data))
    rows = matching.match(schema, frame, covariates)
    _require_exact(rows.ends, schema.names)
    if recent is not None and own is not None:
        dates.check_sequel(recent, own)
    elif recent is not None:
        own = recent.following(len(rows.y))
    x = known_covariates(rows.covariates, schema.covariate_names)
    return SeriesRows(rows.y, x, own, _library(data))


def future_covariates(schema: Schema, covariates: Any, count: int) -> np.ndarray:
    """The design of the next rows. One row of covariates serves for all."""
    if covariates is None and schema.covariate_names:
        raise DataError(
            f"a forecast needs the future values of the covariates {listing(schema.sources)}: "
            f"pass covariates= with {count} row{'s' * (count > 1)}"
        )
    return known_covariates(matching.design_of(schema, covariates, count), schema.covariate_names)
