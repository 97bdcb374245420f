"""Converts a time series' timeline and row labels to plain values and back, for files and pickles.

A ``Timeline`` tells a saved model how to label its forecasts. It is a ``Schedule`` on a calendar if
the series had dates, and otherwise a ``Numbering``. ``CallerRows`` holds the labels of the user's
own rows, and their places in the series. A ``Document`` is a dict of plain values.

A calendar is either ``EvenSteps``, with a fixed time between its dates, or ``ClockDays``, with
certain times of day on certain days. A ``Style`` records how the user wrote the labels, such as
their name and time zone. "Format 4" is the model file of release 0.4.0.
"""

from dataclasses import asdict, replace

import numpy as np

from snth_jax.data.calendars import ClockDays, EvenSteps
from snth_jax.data.dates import Dates
from snth_jax.data.row_labels import RowLabels, Style
from snth_jax.data.series import CallerRows
from snth_jax.data.timelines import Numbering, Schedule, Timeline, schedule_for
from snth_jax.fitting.parts.storage import Document


def timeline_to_document(timeline: Timeline) -> Document:
    """Convert a timeline to values that JSON can hold."""
    # The name of a pandas index may be any object, so it is stored as text.
    name = timeline.style.name
    style = timeline.style._replace(name=name if isinstance(name, str | None) else str(name))
    return asdict(timeline) | {"style": style._asdict()}


def timeline_from_document(state: Document, period: float) -> Timeline:
    """Read the timeline from a series' stored state. ``period`` is the length of its season."""
    if "timeline" not in state:
        return _timeline_of_format_4(state, period)
    stored = state["timeline"] | {"style": Style(**state["timeline"]["style"])}
    if "calendar" not in stored:
        return Numbering(**stored)
    calendar = stored["calendar"]
    if "step" in calendar:
        stored["calendar"] = EvenSteps(**calendar)
    else:
        stored["calendar"] = ClockDays(**calendar | {"times": tuple(calendar["times"])})
    return Schedule(**stored | {"holidays": tuple(stored["holidays"])})


def _dates_of_format_4(times: object, zone: str) -> Dates:
    """Read dates as release 0.4.0 stored them, where a zone could be an offset such as "+01:00"."""
    zone = f"UTC{zone}" if zone.startswith(("+", "-")) else zone
    return Dates.at(np.array(times, "M8[us]"), Style(name="date", zone=zone))


def _timeline_of_format_4(state: Document, period: float) -> Timeline:
    """Infer the timeline of a model file of release 0.4.0.

    Such a file held only the latest 32 dates, and its seasons counted the rows. So the calendar is
    inferred from those dates, and its phase is set to continue that count.
    """
    row_count = int(state["rows"])
    if state["dates"] is None:
        return Numbering(row_count, row_count)
    dates = _dates_of_format_4(**state["dates"])
    has_value = np.ones(len(dates), bool)
    # `schedule_for` infers the calendar, and stands just before the first date. `placed` advances
    # it over the dates, and gives each its position in the count that the seasons follow.
    placement, schedule = schedule_for(dates, has_value, period, 0).placed(dates, has_value)
    # The phase is added to every position. With this one, the last row is at row_count − 1.
    phase = schedule.phase + row_count - 1 - float(placement.positions[-1])
    return replace(schedule, row_count=row_count, phase=phase)


def caller_rows_to_document(caller: CallerRows) -> Document:
    """Convert the labels and places of the user's rows to arrays, for a pickle.

    ``series_rows`` is the row of the series that each of them became, and ``library`` names the
    frame library in which results are returned.
    """
    return {
        "labels": caller.labels.values,
        "style": caller.labels.style._asdict(),
        "series_rows": caller.series_rows,
        "library": caller.library,
    }


def caller_rows_from_document(stored: Document) -> CallerRows:
    """Read back the labels and places of the user's rows.

    Release 0.4.0 stored only the number of the first row, a count, and any dates.
    """
    if "labels" in stored:
        labels = RowLabels(stored["labels"], Style(**stored["style"]))
        return CallerRows(labels, stored["series_rows"], stored["library"])
    rows = np.arange(stored["rows"])
    if stored["dates"] is None:
        return CallerRows(RowLabels(stored["start"] + rows), rows, stored["library"])
    return CallerRows(_dates_of_format_4(*stored["dates"]).labels(), rows, stored["library"])
