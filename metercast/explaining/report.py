"""report.html of `explain`."""

import numpy as np
from matplotlib.figure import Figure

from metercast.explaining.contributions import USUAL_LEVEL
from metercast.explaining.explanation import MEANINGS, Explanation
from metercast.reports.drawing import ACCENT, MUTED, SECOND, chart, label_dates, plain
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


def explanation_page(explanation: Explanation, model: str, remarks: list[str]) -> Page:
    subject, (header, *rows) = explanation.subject, parts_table(explanation)
    result: list[PageElement] = [Text(explanation.headline, stressed=True), *map(Text, explanation.doubts)]
    result.append(Picture.of(_forecast(explanation), "The forecast after the last week's readings."))
    result.append(Picture.of(_parts(explanation), "What each part adds to the usual level."))
    similar: list[PageElement] = []
    if len(explanation.past.most_similar):
        similar = [Picture.of(_similar_days(explanation), "The forecast among those days.")]
        similar.insert(0, TextTable(*explanation.similar_days()))
    response: list[PageElement] = [Text(explanation.sensitivity)] if explanation.sensitivity else []
    if subject.temperature and len(explanation.past.facts):
        response.append(
            Picture.of(_response(explanation), "The mean load of past days by their temperature.")
        )
    sections = [
        Section("The forecast and its parts", [*result, TextTable(header, rows), Text(MEANINGS)]),
        Section("Similar days", similar),
        Section("Response to temperature", response),
        Section("The model and the data", list(map(Text, [f"The model is {model}.", *remarks]))),
    ]
    kind = "The total of " * subject.is_total
    return Page(
        f"{kind}{subject.name}, from {subject.data.panel.grid.label(subject.horizon.start)}", sections
    )


def _forecast(explanation: Explanation) -> Figure:
    subject, (figure, axes) = explanation.subject, chart("", plain(explanation.unit or "Load"))
    grid = subject.data.panel.grid
    past = np.arange(max(0, subject.cutoff - DAYS_BEFORE * grid.steps_per_day), subject.cutoff)
    axes.plot(grid.clock(past), subject.readings[past], color="#1c2026", linewidth=1, label="actual")
    axes.plot(grid.clock(np.array(subject.horizon)), subject.forecast, color=ACCENT, label="forecast")
    axes.axhline(explanation.parts[USUAL_LEVEL].iloc[0], color=MUTED, linewidth=0.8, label=USUAL_LEVEL)
    label_dates(axes)
    return _with_legend(figure)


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
    return _with_legend(figure)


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
    return _with_legend(figure)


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
    return _with_legend(figure)


def _with_legend(figure: Figure) -> Figure:
    figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize="small")
    return figure
