"""A series' timeline and row labels as plain values, for model files and pickles."""

from dataclasses import asdict, replace

import numpy as np

from snth_jax.data.calendars import ClockDays, EvenSteps
from snth_jax.data.dates import Dates
from snth_jax.data.row_labels import RowLabels, Style
from snth_jax.data.series import CallerRows
from snth_jax.data.timelines import Numbering, Schedule, Timeline, schedule_for
from snth_jax.fitting.parts.storage import Document


def timeline_to_document(timeline: Timeline) -> Document:
    """A timeline as values that JSON can hold."""
    name = timeline.style.name
    style = timeline.style._replace(name=name if isinstance(name, str | None) else str(name))
    return asdict(timeline) | {"style": style._asdict()}


def timeline_from_document(state: Document, period: float) -> Timeline:
    """The timeline in a series' stored state. ``period`` is that of its seasons."""
    if "timeline" not in state:
        return _of_format_4(state, period)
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
    zone = f"UTC{zone}" if zone.startswith(("+", "-")) else zone
    return Dates.at(np.array(times, "M8[us]"), Style(name="date", zone=zone))


def _of_format_4(state: Document, period: float) -> Timeline:
    """Model files of release 0.4.0 held the latest 32 dates, and its seasons counted the rows."""
    row_count = int(state["rows"])
    if state["dates"] is None:
        return Numbering(row_count, row_count)
    dates = _dates_of_format_4(**state["dates"])
    has_value = np.ones(len(dates), bool)
    placement, schedule = schedule_for(dates, has_value, period, 0).placed(dates, has_value)
    phase = schedule.phase + row_count - 1 - float(placement.positions[-1])
    return replace(schedule, row_count=row_count, phase=phase)


def caller_rows_to_document(caller: CallerRows) -> Document:
    """The caller's rows as arrays, for a pickle."""
    return {
        "labels": caller.labels.values,
        "style": caller.labels.style._asdict(),
        "series_rows": caller.series_rows,
        "library": caller.library,
    }


def caller_rows_from_document(stored: Document) -> CallerRows:
    """Read the caller's rows back. Release 0.4.0 stored a first row, a count and any dates."""
    if "labels" in stored:
        labels = RowLabels(stored["labels"], Style(**stored["style"]))
        return CallerRows(labels, stored["series_rows"], stored["library"])
    rows = np.arange(stored["rows"])
    if stored["dates"] is None:
        return CallerRows(RowLabels(stored["start"] + rows), rows, stored["library"])
    return CallerRows(_dates_of_format_4(*stored["dates"]).labels(), rows, stored["library"])
