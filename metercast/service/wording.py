"""Messages in the pages' own terms: a setting is a field of the form, or is not mentioned."""

import re
from collections.abc import Collection

from metercast.datamodules.messages import PLACEHOLDERS, Message, Setting

LABELS = {
    "path": "Readings",
    "covariates": "Weather",
    "meters": "Table of the meters",
    "location": "Place",
    "timezone": "Time zone",
    "file_timezone": "Time zone of the file",
    "covariate_timezone": "Time zone of the weather",
    "date_order": "Order of the dates",
    "decimal": "Decimal mark",
    "stamps": "A timestamp marks",
    "series": "Only these meters",
    "exclude": "Leave out these meters",
    "series_column": "Column of the meters",
    "where": "Only these rows",
    "start": "Readings from",
    "end": "Readings until",
    "cumulative": "Running totals",
    "screen": "Check the readings for faults",
    "mask": "Treat as gaps",
    "origin": "Forecast from",
    "day": "Day to forecast",
    "max_age": "Oldest readings allowed",
    "horizon": "Length of the forecast",
}
CHOICES = {
    "dmy": "day, month, year",
    "mdy": "month, day, year",
    "ymd": "year, month, day",
    "point": "a point, as in 1.5",
    "comma": "a comma, as in 1,5",
    "start": "the start of its interval",
    "end": "the end of its interval",
    "true": "yes",
    "false": "no",
}
ABSENT = "\ue000"
"""Marks a setting that the page lacks, until its sentence has been dropped."""


def field_of(setting: Setting) -> str | None:
    """Return the name that a field for this setting would have."""
    section, _, name = setting.name.partition(".")
    return name if section in ("data", "option") else None


def label_of(field: str) -> str:
    return LABELS.get(field, field.replace("_", " ").capitalize())


def on_page(message: Message, fields: Collection[str] = ()) -> str:
    """Word a message for a page with these fields. A remedy that needs any other setting is left out."""

    def wording(setting: Setting) -> str:
        if not (field := field_of(setting)) or field not in fields:
            name = setting.name.rpartition(".")[2]
            return f"{ABSENT}the {label_of(name).lower()}{' command' * (field is None)}"
        value = ", ".join(setting.value) if isinstance(setting.value, tuple) else setting.value
        if value is None or value in PLACEHOLDERS:
            return f"“{label_of(field)}”"
        return f"“{label_of(field)}: {CHOICES.get(value, value)}”"

    text = re.sub(rf", or [^.,{ABSENT}]*{ABSENT}[^.,]*", "", message.worded(wording))
    cause, *others = re.split(r"(?<=[.?]) (?=[^a-z])", text)
    kept = " ".join([cause, *(sentence for sentence in others if ABSENT not in sentence)])
    return kept.replace(ABSENT, "")
