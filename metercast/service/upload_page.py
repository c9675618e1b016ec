"""What the page for an export shows: its form, and the forecast."""

import base64
import re
from typing import Any

import numpy as np
import pandas as pd

from metercast.config.options import PredictOptions
from metercast.datamodules.messages import WARNING
from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.readers.formulas import escape_formula
from metercast.datamodules.settings import SETTINGS as DATA_SETTINGS
from metercast.reports.terminal import describe_panel
from metercast.scoring.group_load import total_load
from metercast.service.answering import Answer, with_iso_times
from metercast.service.charts import Chart, load_chart
from metercast.service.inputs import OPTIONS, SETTINGS

MOST_DRAWN, MOST_NOTES, DAYS_BEFORE = 100, 20, 7
ALWAYS_ASKED = ("timezone", "country", "unit")
LABELS = {
    "timezone": "Time zone",
    "file_timezone": "Time zone of the file",
    "date_order": "Order of the dates",
    "decimal": "Decimal mark",
    "stamps": "A timestamp marks",
    "series": "Only these meters",
    "series_column": "Column of the meters",
    "origin": "Forecast from",
    "daily": "Daily energy and peak",
    "path": "Readings",
    "covariates": "Weather",
    "meters": "Table of the meters",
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
FLAG = re.compile(rf"(?<![\w'-])--(?:data\.)?([a-z_]+)\b(?!\.[a-z])(?: ({'|'.join(CHOICES)})\b)?")


def form_fields() -> list[dict[str, Any]]:
    """Return a field for each setting that a request may give, with its choices if it has any."""
    fields = []
    for name in (*SETTINGS, *OPTIONS):
        entry = DATA_SETTINGS.get(name) or PredictOptions.flags()[name]
        listed = (
            re.findall(r"'(\w+)'", str(entry.type))
            if "list" not in str(entry.type) and "Literal" in str(entry.type)
            else []
        )
        choices = {
            choice: CHOICES.get(choice, choice)
            for choice in (["true", "false"] if entry.type is bool else listed)
        }
        facts = {"label": _label(name), "help": entry.metadata["help"], "always": name in ALWAYS_ASKED}
        fields.append({"name": name, "choices": choices} | facts)
    return fields


def in_the_pages_words(message: str) -> str:
    """Name the form's fields in place of the command line's flags."""

    def words(flag: re.Match[str]) -> str:
        if flag[1] not in (*SETTINGS, *OPTIONS, *LABELS):
            return flag[0]
        return f"“{_label(flag[1])}: {CHOICES[flag[2]]}”" if flag[2] else f"“{_label(flag[1])}”"

    return FLAG.sub(words, message)


def asked_for(message: str) -> list[str]:
    """Return the settings that a refusal names."""
    return [name for name in dict(FLAG.findall(message)) if name in (*SETTINGS, *OPTIONS)]


def result_facts(answer: Answer) -> dict[str, Any]:
    prediction, tables = answer.prediction, answer.tables()
    panel, wanted = prediction.data.panel, prediction.data.wanted
    charts = _charts(prediction.totals, panel, int(wanted.cutoffs[0]), is_total=True)
    charts += _charts(prediction.table, panel, int(wanted.cutoffs[0]), is_total=False)
    files = {name: table for name, table in tables.items() if table is not None and len(table)}
    levels = prediction.model.quantiles
    return {
        "answer": answer,
        "guesses": [line.removeprefix(WARNING) for line in answer.repairs if line.startswith(WARNING)],
        "repairs": [line for line in answer.repairs if not line.startswith(WARNING)],
        "panel": panel,
        "read": describe_panel(panel),
        "start": prediction.table["origin"].iloc[0],
        "steps": int(wanted.lengths[0]),
        "interval": levels[-1] - levels[0] if len(levels) > 1 else None,
        "charts": charts,
        "undrawn": max(0, len(panel.series) - MOST_DRAWN),
        "notes": prediction.reasons.head(MOST_NOTES).to_dict("records"),
        "downloads": {
            f"forecast{f'.{name}' * (name != 'forecast')}.csv": _csv(table) for name, table in files.items()
        },
    }


def _label(name: str) -> str:
    return LABELS.get(name, name.replace("_", " ").capitalize())


def _charts(table: pd.DataFrame | None, panel: Panel, cutoff: int, is_total: bool) -> list[tuple[str, Chart]]:
    """Return the largest series' names and charts."""
    if table is None:
        return []
    by_name, levels, charts = (
        table.groupby(table.columns[0], sort=False),
        table.filter(regex=r"^q\d").columns,
        [],
    )
    steps = range(max(0, cutoff - DAYS_BEFORE * panel.grid.steps_per_day), cutoff)
    for name in by_name["forecast"].mean().abs().sort_values(ascending=False).index[:MOST_DRAWN]:
        rows = by_name.get_group(name).set_index("timestamp")
        low, high = (rows[levels[at]] if len(levels) > 1 else np.nan for at in (0, -1))
        actual = pd.Series(
            total_load(panel, panel.groups[name] if is_total else [name], steps),
            panel.grid.times(np.array(steps)),
        )
        status = "total" if is_total else rows["status"].iloc[0]
        charts.append(
            (
                f"{name}{f' ({status})' * (status != 'ok')}",
                load_chart(actual, rows.assign(low=low, high=high), panel.unit),
            )
        )
    return charts


def _csv(table: pd.DataFrame) -> str:
    texts = {
        name: cells.map(escape_formula) for name, cells in table.select_dtypes(["str", "object"]).items()
    }
    content = with_iso_times(table.assign(**texts)).to_csv(index=False, lineterminator="\n")
    return base64.b64encode(content.encode()).decode()
