"""The pages' charts, as the plain data that Plotly draws in the browser."""

import html
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from metercast.explaining.contributions import USUAL_LEVEL
from metercast.explaining.explanation import Explanation

INK, ACCENT, SECOND, MUTED, BAND = "#1c2026", "#1f6fb2", "#d9730d", "#8a8f98", "rgba(31,111,178,0.18)"
COLOURS = (ACCENT, SECOND, "#2e8b57", "#b23a48", "#7a5195", "#8c6d31", "#1b9aaa", MUTED)
Chart = dict[str, Any]


def trace(name: str, across: Sequence[Any] | pd.Index, values: Any, colour: str, **style: Any) -> Chart:
    """Plotly reads tags in a name, so it is escaped. It has no zones, so times are those of the clock."""
    x = (
        across.strftime("%Y-%m-%d %H:%M").tolist()
        if isinstance(across, pd.DatetimeIndex)
        else _figures(across)
    )
    mode, line = "lines" if len(x) > 2 else "lines+markers", {"color": colour, "width": 1.6}
    return {"name": html.escape(name), "x": x, "y": _figures(values), "mode": mode, "line": line} | style


def chart(traces: list[Chart], up: str | None, across: str = "", **layout: Any) -> Chart:
    titles = {
        "xaxis": {"title": {"text": html.escape(across)}},
        "yaxis": {"title": {"text": html.escape(up or "Load")}},
    }
    return {"data": traces, "layout": titles | layout}


def load_chart(actual: pd.Series, forecast: pd.DataFrame, unit: str | None) -> Chart:
    """`forecast` has the columns `forecast`, `low` and `high`."""
    band = []
    if forecast["low"].notna().any():
        # A fill would be drawn across a gap, so there the band narrows to the line between its ends.
        middle = ((forecast["low"] + forecast["high"]) / 2).interpolate(limit_direction="both")
        low, high = (forecast[edge].fillna(middle) for edge in ("low", "high"))
        edge = {"line": {"width": 0, "color": ACCENT}, "mode": "lines", "legendgroup": "interval"}
        band = [
            trace("low", forecast.index, low, BAND, **edge, showlegend=False),
            trace(
                "interval",
                forecast.index,
                high,
                BAND,
                **edge,
                fill="tonexty",
                fillcolor=BAND,
                hovertemplate="high : %{y}<extra></extra>",
            ),
        ]
    lines = [
        trace("actual", actual.index, actual, INK),
        trace("forecast", forecast.index, forecast["forecast"], ACCENT),
    ]
    return chart([*band, *lines], unit)


def explanation_charts(explanation: Explanation) -> dict[str, Chart]:
    parts, subject, past = explanation.shown.drop(columns=USUAL_LEVEL), explanation.subject, explanation.past
    lines = [
        trace(str(name), parts.index, parts[name], colour)
        for name, colour in zip(parts, COLOURS, strict=False)
    ]
    charts = {"parts": chart(lines, explanation.unit)}
    times = parts.index[: past.load.shape[1]]
    days = [
        trace(f"{day:%a %d %b %Y}", times, past.load.loc[[day]].iloc[0], MUTED, showlegend=False)
        for day in past.most_similar.index
    ]
    if days:
        charts["similar"] = chart(
            [*days, trace("forecast", times, subject.forecast[: len(times)], ACCENT)], explanation.unit
        )
    if subject.temperature and len(past.facts):
        dots = []
        for is_alike, colour, name in ((False, MUTED, "other days"), (True, ACCENT, "days of this kind")):
            facts = past.facts[past.facts["is_alike"] == is_alike]
            look = {"mode": "markers", "marker": {"color": colour, "opacity": 0.45, "size": 5}}
            dots.append(
                trace(
                    name,
                    facts["temperature"],
                    facts["mean"],
                    colour,
                    **look,
                    text=facts.index.strftime("%a %d %b %Y").tolist(),
                )
            )
        if (response := explanation.response) is not None:
            dots.append(trace("this forecast", response.index, response, SECOND))
        across = f"Mean temperature ({subject.temperature.unit})"
        charts["response"] = chart(dots, explanation.unit, across, hovermode="closest")
    return charts


def _figures(values: Any) -> list[float | None]:
    return [
        float(f"{value:.6g}") if np.isfinite(value) else None for value in np.asarray(values, float).tolist()
    ]
