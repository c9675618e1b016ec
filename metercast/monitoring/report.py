"""report.html of `monitor`."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from metercast.datamodules.messages import count
from metercast.datamodules.panel.timegrid import HOUR
from metercast.forecasting.outcomes import step_of
from metercast.monitoring.monitor import Review
from metercast.monitoring.results import (
    describe_comparisons,
    describe_period,
    score_table,
    totals_table,
    verdicts,
)
from metercast.monitoring.scorecard import Scorecard
from metercast.reports.drawing import ACCENT, MUTED, chart, label_dates, plain
from metercast.reports.error_pictures import error_over_time
from metercast.reports.pages import Page, PageElement, Picture, Section, Text, TextTable
from metercast.reports.terminal import describe_panel, format_figure, format_share

MOST_ALERTS, MOST_METERS, MOST_TOTALS = 100, 20, 200


def monitor_page(review: Review) -> Page:
    card, alerts = review.card, review.alerts
    (header, *rows), (of_totals, *totals) = score_table(card), totals_table(card)
    headline = Text(" ".join([f"{count(len(alerts), 'alert')}.", *verdicts(card)]), stressed=True)
    listed = [
        Text(
            f"{alert.start:%Y-%m-%d %H:%M} to {alert.end:%Y-%m-%d %H:%M}, {alert.kind}, "
            f"{alert.series or 'the fleet'}: {alert.message}"
        )
        for alert in alerts.head(MOST_ALERTS).itertuples()
    ]
    listed += [Text(f"These are the latest {MOST_ALERTS}. alerts.csv has all.")] * (len(alerts) > MOST_ALERTS)
    about_data = [f"{describe_panel(card.panel)}.", *card.panel.sources, *list(map(str, review.notes))]
    sections = [
        Section("Result", [headline, TextTable(header, rows, f"{describe_period(card)}.")]),
        Section("Alerts", listed),
        Section("Challengers", list(map(Text, describe_comparisons(review.comparisons)))),
        Section("By day and by lead time", _pictures(card)),
        Section("Totals", [TextTable(of_totals, totals[:MOST_TOTALS])] * bool(totals)),
        Section("Meters", [_worst_meters(card)]),
        Section("The readings", list(map(Text, about_data))),
    ]
    return Page(f"The forecasts as issued: {card.archive.path.resolve().name}", sections)


def _pictures(card: Scorecard) -> list[PageElement]:
    days, metric, pictures = card.per_day, card.metric, list[PageElement]()
    if len(days) > 1:
        lines = {
            "As issued": metric,
            "Repeating last week": f"{metric}_of_week",
            "Backtest": f"{metric}_of_backtest",
        }
        errors = pd.DataFrame(
            {label: days[name] for label, name in lines.items() if days[name].notna().any()}
        )
        pictures.append(Picture.of(error_over_time(errors, metric), "Error by day."))
        bias = _by_day(days["bias"], f"Bias ({plain(card.panel.unit)})" if card.panel.unit else "Bias", 0)
        pictures.append(Picture.of(bias, "Bias by day: the forecast less the reading."))
    if len(days) > 1 and days["coverage"].notna().any():
        low, *_, high = next(issue.quantiles for issue in reversed(card.issues) if len(issue.quantiles) > 1)
        covered = _by_day(100 * days["coverage"], "Covered (%)", 100 * (high - low))
        pictures.append(
            Picture.of(covered, "The readings within the interval, and the share that it promises.")
        )
    if len(steps := card.per_step) > 1:
        latest, resolution = card.issues[-1], card.panel.grid.resolution
        lead = (
            step_of(latest.origin, card.panel)
            - step_of(latest.cutoff, card.panel)
            + 1
            + np.arange(len(steps))
        )
        figure, axes = chart("Hours after the last reading", metric)
        axes.plot(lead * (resolution / HOUR), steps[metric], color=ACCENT, label="As issued")
        axes.plot(
            lead * (resolution / HOUR), steps[f"{metric}_of_week"], color=MUTED, label="Repeating last week"
        )
        axes.set_ylim(bottom=0)
        figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize="small")
        pictures.append(Picture.of(figure, "Error by lead time."))
    return pictures


def _by_day(values: pd.Series, label: str, wanted: float) -> Figure:
    figure, axes = chart("", label)
    axes.axhline(wanted, color=MUTED)
    axes.plot(values.index, values, color=ACCENT, linewidth=1.2, marker="." * (len(values) < 40))
    label_dates(axes)
    return figure


def _worst_meters(card: Scorecard) -> TextTable:
    table = card.per_series.query("points > 0").sort_values([card.metric, "mae"], ascending=False)
    columns = {
        "mae_scaled": "mae_scaled",
        "mae": "MAE",
        "mae_of_week": "Last week",
        "mae_of_backtest": "Backtest",
        "bias": "Bias",
    }
    rows = [
        [str(name), *(format_figure(scores[key]) for key in columns), format_share(scores["coverage"])]
        for name, scores in table.head(MOST_METERS).iterrows()
    ]
    caption = f"The worst {MOST_METERS} of {len(table):,}. per_series.csv has all." * (
        len(table) > MOST_METERS
    )
    return TextTable(["Meter", *columns.values(), "Covered"], rows, caption)
