"""How a Review is shown, in report.html of `monitor` and on the service's overview."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from metercast.datamodules.messages import Message, count
from metercast.datamodules.panel.timegrid import DAY, HOUR
from metercast.forecasting.outcomes import step_of
from metercast.monitoring.latest_day import LEAST_SHARE_OF_THE_FLEET, LatestDay, whole_days
from metercast.monitoring.monitor import Review
from metercast.monitoring.results import (
    describe_comparisons,
    describe_period,
    score_table,
    totals_table,
    verdicts,
)
from metercast.monitoring.scorecard import Scorecard
from metercast.reports.drawing import ACCENT, MUTED, SECOND, add_legend, chart, label_dates, plain
from metercast.reports.pages import (
    Badge,
    Cell,
    Page,
    PageElement,
    Picture,
    Section,
    Text,
    TextTable,
    Tile,
    Tiles,
)
from metercast.reports.terminal import (
    describe_panel,
    format_amount,
    format_day,
    format_figure,
    format_share,
    format_time,
)

ALERT_HEADER = ("Meter", "State", "Kind", "From", "To", "What happened")


def monitor_page(review: Review) -> Page:
    sources = Section("", [Text(str(line)) for line in review.panel.sources])
    return Page("The forecasts as issued", [*ReviewReport(review).sections(), sources])


class ReviewReport:
    """The sections of a Review. The service overrides `name`, `word` and `the_rest`, to link its pages."""

    most_alerts, most_meters, most_totals = 100, 20, 200

    def __init__(self, review: Review) -> None:
        self.review = review

    def name(self, name: str, is_total: bool = False) -> Cell:
        return name

    def word(self, message: Message) -> str:
        return str(message)

    def the_rest(self, kind: str, number: int) -> PageElement:
        """Say where all the `alerts`, `meters` or `groups` are, of which a table shows only the first."""
        file = {"alerts": "alerts.csv", "meters": "per_series.csv", "groups": "metrics.json"}[kind]
        return Text(f"{file} has all {number:,} {kind}.")

    @cached_property
    def latest_day(self) -> LatestDay | None:
        return LatestDay.of(self.review.card) if self.review.card else None

    @cached_property
    def alerts(self) -> pd.DataFrame:
        """The open alerts, the oldest first, and then the ended ones, the latest first."""
        alerts = self.review.alerts
        still_open, ended = alerts[alerts["open"]], alerts[~alerts["open"]]
        return pd.concat([still_open.sort_values("start", kind="stable"), ended])

    def sections(self) -> list[Section]:
        review, card = self.review, self.review.card
        sections = [Section("Alerts", [*self.caveats(), *self.alert_elements(self.alerts)])]
        if card and self.latest_day:
            header, *rows = score_table(card)
            scores = [Text(" ".join(verdicts(card)), stressed=True)] if verdicts(card) else []
            sections += [
                self._day_section(card, self.latest_day),
                Section(
                    "The whole archive",
                    [*scores, TextTable(header, rows, f"{describe_period(card)}."), *_pictures(card)],
                ),
                Section("Challengers", list(map(Text, describe_comparisons(review.comparisons)))),
                Section("Totals", self._totals(card)),
                Section("The worst meters of the whole archive", self._worst_meters(card)),
            ]
        else:
            sections.append(Section("Scores", [Text("The readings do not reach any forecast yet.")]))
        about = [
            Text(f"{describe_panel(review.panel)}."),
            *(Text.of(note, self.word) for note in review.notes),
        ]
        return [*sections, Section("The readings", about)]

    def caveats(self) -> Iterator[Text]:
        """Say how far the readings reach, and what could not be checked."""
        panel, made = self.review.panel, self.review.issues[-1].cutoff
        end = panel.grid.times(np.array([panel.steps]))[0]
        reach = f"The readings end on {format_day(end)} at {end:%H:%M}"
        if (days := (made - panel.end) // DAY) >= 1:
            late = f"{reach}, {count(days, 'day')} before those of the latest forecast."
            yield Text(f"{late} Nothing later was scored or checked.", is_warning=True)
        else:
            yield Text(f"{reach}.")
        for note in self.review.unchecked:
            yield Text.of(note, self.word)

    def alert_elements(self, alerts: pd.DataFrame, rest: PageElement | None = None) -> list[PageElement]:
        if alerts.empty:
            return [Text("What could be checked raised no alert.")]
        still_open = int(alerts["open"].sum())
        caption = f"{still_open:,} still open, and {len(alerts) - still_open:,} ended."
        rows = [self.alert_row(alert) for _, alert in alerts.head(self.most_alerts).iterrows()]
        table = TextTable(ALERT_HEADER, rows, caption, text_columns=range(len(ALERT_HEADER)))
        return [table, rest or self.the_rest("alerts", len(alerts))] if len(alerts) > len(rows) else [table]

    def alert_row(self, alert: pd.Series) -> list[Cell]:
        return [
            self.name(alert["series"]) if alert["series"] else "The fleet",
            Badge("open" if alert["open"] else "ended", is_urgent=alert["open"]),
            alert["kind"].replace("_", " "),
            format_time(alert["start"]),
            "" if alert["open"] else format_time(alert["end"]),
            self.word(Message.of(alert["message"])),
        ]

    def _day_section(self, card: Scorecard, day: LatestDay) -> Section:
        names, unit, on = card.roster.meters.index, card.panel.unit, f"on {day.date.day} {day.date:%b}"
        scored = (
            f"{day.meters:,} of {count(len(names), 'meter')} could be scored, "
            f"for {day.share_scored:.0%} of the day."
        )
        is_partial = not day.is_whole or day.meters < LEAST_SHARE_OF_THE_FLEET * len(names)
        tiles = [
            Tile("Error", format_share(day.error), f"of the load {on}"),
            Tile("Repeating last week", format_share(day.error_of_week), f"of the load {on}"),
            Tile("Bias", format_share(day.bias), f"the forecasts less the readings {on}"),
            Tile("Within the interval", format_share(day.coverage), f"of the readings {on}"),
        ]
        meters = day.rows[card.meters].set_axis(names).assign(scaled=lambda rows: rows["mae"] / card.scale)
        worst = meters.dropna(subset="mae").sort_values(["scaled", "error"], ascending=False).head(10)
        rows = [
            [
                self.name(str(name)),
                format_amount(row["mae"], unit),
                *map(format_share, row[["error", "usual"]]),
            ]
            for name, row in worst.iterrows()
        ]
        caption = "The worst meters of the day, by their error against how much their load varies."
        table = TextTable(["Meter", "Error", "Of its load", "On earlier days"], rows, caption)
        title = f"The scores of {'part of ' * (not day.is_whole)}{format_day(day.date)}"
        return Section(title, [Text(scored, is_warning=is_partial), Tiles(tiles), table])

    def _totals(self, card: Scorecard) -> list[PageElement]:
        header, *totals = totals_table(card)
        rows = [[self.name(name, True), *figures] for name, *figures in totals[: self.most_totals]]
        rest = [self.the_rest("groups", len(totals))] if len(totals) > len(rows) else []
        return [TextTable(header, rows), *rest] if rows else []

    def _worst_meters(self, card: Scorecard) -> list[PageElement]:
        table = card.per_series.query("points > 0").sort_values([card.metric, "mae"], ascending=False)
        columns = {
            "mae_scaled": "mae_scaled",
            "mae": "MAE",
            "mae_of_week": "Last week",
            "mae_of_backtest": "Backtest",
            "bias": "Bias",
        }
        columns = {key: label for key, label in columns.items() if table[key].notna().any()}
        rows = [
            [
                self.name(str(name)),
                *(format_figure(row[key]) for key in columns),
                format_share(row["coverage"]),
            ]
            for name, row in table.head(self.most_meters).iterrows()
        ]
        rest = [self.the_rest("meters", len(card.per_series))] if len(table) > len(rows) else []
        return [TextTable(["Meter", *columns.values(), "Covered"], rows), *rest]


def _pictures(card: Scorecard) -> Iterator[Picture]:
    days, metric, is_whole = card.per_day, card.metric, whole_days(card)
    if len(days) > 1:
        lines = {"As issued": "", "Repeating last week": "_of_week", "Backtest": "_of_backtest"}
        errors = pd.DataFrame({label: days[metric + suffix] for label, suffix in lines.items()})
        yield Picture.of(_by_day(errors, is_whole, metric, 0), "Error by day.")
        label = f"Bias ({plain(card.panel.unit)})" if card.panel.unit else "Bias"
        bias = _by_day(days["bias"].to_frame("As issued"), is_whole, label, 0)
        yield Picture.of(bias, "Bias by day: the forecast less the reading.")
    if len(days) > 1 and days["coverage"].notna().any():
        low, *_, high = next(issue.quantiles for issue in reversed(card.issues) if len(issue.quantiles) > 1)
        shares = 100 * days["coverage"].to_frame("As issued")
        covered = _by_day(shares, is_whole, "Covered (%)", 100 * (high - low))
        yield Picture.of(covered, "The readings within the interval, and the share that it promises.")
    if len(steps := card.per_step) > 1:
        latest = card.issues[-1]
        first = step_of(latest.origin, card.panel) - step_of(latest.cutoff, card.panel) + 1
        hours = (first + np.arange(len(steps))) * (card.panel.grid.resolution / HOUR)
        figure, axes = chart("Hours after the last reading", metric)
        axes.plot(hours, steps[metric], color=ACCENT, label="As issued")
        axes.plot(hours, steps[f"{metric}_of_week"], color=MUTED, label="Repeating last week")
        axes.set_ylim(bottom=0)
        yield Picture.of(add_legend(figure), "Error by lead time.")


def _by_day(table: pd.DataFrame, is_whole: np.ndarray, label: str, wanted: float) -> Figure:
    """Draw a line for each column. A day that was scored only in part is a hollow dot, off the line."""
    figure, axes = chart("", label)
    axes.axhline(wanted, color=MUTED, linewidth=0.8)
    columns = table.dropna(axis=1, how="all").items()
    for (name, values), colour in zip(columns, (ACCENT, MUTED, SECOND), strict=False):
        marker = "." * (len(values) < 40)
        axes.plot(values.where(is_whole), color=colour, linewidth=1.2, marker=marker, label=name)
    if len(partial := table.iloc[~is_whole, 0].dropna()):
        axes.plot(partial, "o", color=ACCENT, markerfacecolor="white", markersize=5, label="Part of a day")
    label_dates(axes)
    return add_legend(figure, columns=2)
