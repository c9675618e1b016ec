"""How an explanation is shown, in report.html of `explain` and on the service's pages."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from metercast.datamodules.messages import Message
from metercast.explaining.contributions import USUAL_LEVEL
from metercast.explaining.explanation import MEANINGS, Explanation
from metercast.reports.drawing import ACCENT, MUTED, SECOND, add_legend, chart, label_dates, plain
from metercast.reports.load_picture import LoadCurves, draw_load
from metercast.reports.pages import Page, PageElement, Picture, Section, Text, TextTable
from metercast.reports.terminal import format_figure

DAYS_BEFORE = 7


def parts_table(explanation: Explanation) -> list[list[str]]:
    parts, peak = explanation.shown, int(explanation.subject.forecast.argmax())
    parts = parts.assign(**{"the forecast": explanation.subject.forecast})
    unit = f" ({explanation.unit})" * bool(explanation.unit)
    header = ["Part", f"On average{unit}", f"At the peak, {parts.index[peak]:%a %H:%M}{unit}"]
    return [
        header,
        *([str(name), *map(format_figure, (part.mean(), part.iloc[peak]))] for name, part in parts.items()),
    ]


def explanation_page(explanation: Explanation, model: str, notes: list[str]) -> Page:
    subject = explanation.subject
    about = Section("The model and the data", list(map(Text, [f"The model is {model}.", *notes])))
    start = subject.data.panel.grid.label(subject.horizon.start)
    title = f"{'The total of ' * subject.is_total}{subject.name}, from {start}"
    return Page(title, [*explanation_sections(explanation), about])


def explanation_sections(explanation: Explanation, word: Callable[[Message], str] = str) -> list[Section]:
    """Present an explanation, for report.html and for the service. `word` spells any settings."""
    subject, (header, *rows) = explanation.subject, parts_table(explanation)
    result: list[PageElement] = [
        Text(explanation.headline, stressed=True),
        *(Text(word(note.message), is_warning=True) for note in explanation.warnings),
        Picture.of(_forecast(explanation), "The forecast after the last week's readings."),
        Picture.of(_parts(explanation), "What each part adds to the usual level."),
        TextTable(header, rows),
        Text(MEANINGS),
    ]
    similar: list[PageElement] = []
    if len(explanation.past.most_similar):
        picture = Picture.of(_similar_days(explanation), "The forecast among those days.")
        similar = [TextTable(*explanation.similar_days()), picture]
    response: list[PageElement] = [Text(explanation.sensitivity)] if explanation.sensitivity else []
    if subject.temperature and len(explanation.past.facts):
        response.append(
            Picture.of(_response(explanation), "The mean load of past days by their temperature.")
        )
    return [
        Section("The forecast and its parts", result),
        Section("Similar days", similar),
        Section("Response to temperature", response),
    ]


def _forecast(explanation: Explanation) -> Figure:
    subject, grid = explanation.subject, explanation.subject.data.panel.grid
    past = np.arange(max(0, subject.cutoff - DAYS_BEFORE * grid.steps_per_day), subject.cutoff)
    actual = pd.Series(subject.readings[past], grid.times(past))
    forecast = pd.Series(subject.forecast, grid.times(np.array(subject.horizon)))
    figure, axes = chart("", "")
    draw_load(axes, LoadCurves(pd.DataFrame({"actual": actual, "forecast": forecast}), explanation.unit))
    axes.axhline(explanation.parts[USUAL_LEVEL].iloc[0], color=MUTED, linewidth=0.8, label=USUAL_LEVEL)
    return add_legend(figure)


def _parts(explanation: Explanation) -> Figure:
    parts, (figure, axes) = (
        explanation.shown.drop(columns=USUAL_LEVEL),
        chart("", plain(explanation.unit or "Load")),
    )
    for name, values in parts.items():
        axes.plot(
            parts.index.tz_localize(None),
            values,
            marker="o" * (len(parts) < 3),
            label=plain(name).lstrip("_"),
        )
    axes.axhline(0, color=MUTED, linewidth=0.8)
    label_dates(axes)
    return add_legend(figure)


def _similar_days(explanation: Explanation) -> Figure:
    past, (figure, axes) = explanation.past, chart("", plain(explanation.unit or "Load"))
    times = explanation.parts.index.tz_localize(None)[: past.load.shape[1]]
    for number, (_, load) in enumerate(past.load.loc[past.most_similar.index].iterrows()):
        axes.plot(
            times,
            load,
            color=MUTED,
            linewidth=0.8,
            marker="." * (len(times) < 3),
            label="similar days" * (not number),
        )
    axes.plot(
        times,
        explanation.subject.forecast[: len(times)],
        color=ACCENT,
        linewidth=2,
        marker="o" * (len(times) < 3),
        label="forecast",
    )
    label_dates(axes)
    return add_legend(figure)


def _response(explanation: Explanation) -> Figure:
    facts, temperature = explanation.past.facts, explanation.subject.temperature
    assert temperature
    figure, axes = chart(f"Mean temperature ({temperature.unit})", plain(explanation.unit or "Load"))
    for is_alike, colour, label in ((False, MUTED, "other days"), (True, ACCENT, "days of this kind")):
        days = facts[facts["is_alike"] == is_alike]
        axes.plot(
            days["temperature"], days["mean"], ".", color=colour, alpha=0.4, markeredgewidth=0, label=label
        )
    if explanation.response is not None:
        axes.plot(explanation.response, ".-", color=SECOND, label="this forecast")
    return add_legend(figure)
