"""What `monitor` writes and prints."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from metercast.datamodules.buckets import AnyPath
from metercast.datamodules.messages import count
from metercast.datamodules.notes import printable
from metercast.monitoring.monitor import Review
from metercast.monitoring.scorecard import Scorecard
from metercast.monitoring.sums import SUMS, overall, scores_by_row
from metercast.reports.terminal import format_figure, format_share, format_table
from metercast.storage.files import write_json
from metercast.storage.tables import write_frame, write_table

FORMAT_VERSION = 1
FILES = ("metrics.json", "per_series.csv", "alerts.csv", "report.html")
ALERTS_HEADER = "kind,series,start,end,message"
MOST_ALERTS_PRINTED, MOST_TOTALS_PRINTED = 20, 10
ALL_BUT_A_FEW = 0.99
Rows = list[list[str]]


def write_results(folder: AnyPath, review: Review) -> None:
    write_table(folder / "alerts.csv", review.alerts.drop(columns="open"))
    write_frame(folder / "per_series.csv", per_series_table(review))
    write_json(folder / "metrics.json", metrics_content(review))


def per_series_table(review: Review) -> pd.DataFrame:
    """Return the rows of per_series.csv. Before anything is scored, every meter has 0 points."""
    card, meters = review.card, review.roster.meters
    scale = card.scale if card else meters["scale"].to_numpy()
    scores = card.per_series if card else scores_by_row(_no_sums(review), scale)
    return scores.assign(deviation=scale).reset_index(names="series")


def metrics_content(review: Review) -> dict[str, Any]:
    """Return the content of metrics.json. It has the same keys before anything is scored."""
    card, backtests = review.card, {issue.model: issue.backtest for issue in review.issues}
    if card:
        by_day = card.per_day.reset_index(names="day").assign(day=card.days.strftime("%Y-%m-%d"))
        issued, by_step, totals, models = card.overall, card.per_step, card.per_total, card.per_model
    else:
        issued, models = overall(_no_sums(review), review.roster.meters["scale"].to_numpy()), {}
        by_day = by_step = totals = pd.DataFrame()
    breakdown = {
        key: {name: _plain(column) for name, column in table.items()}
        for key, table in {"by_day": by_day, "by_step": by_step}.items()
    }
    return {
        "format_version": FORMAT_VERSION,
        "issued": _plain(issued),
        "breakdown": {"issued": breakdown},
        "totals": {"issued": json.loads(totals.to_json(orient="index"))},
        "models": {name: {"issued": _plain(models[name]), "backtest": backtests[name]} for name in models},
        "comparisons": json.loads(review.comparisons.to_json(orient="records", double_precision=15)),
        "alerts": review.alerts["kind"].value_counts().to_dict(),
        "unchecked": list(map(str, review.unchecked)),
        "data": {"unit": review.panel.unit, "repairs": list(map(str, review.notes))},
    }


def _no_sums(review: Review) -> pd.DataFrame:
    return pd.DataFrame(0.0, review.roster.meters.index, ["windows", *SUMS])


def describe(review: Review) -> str:
    if card := review.card:
        lines = [describe_period(card), format_table(score_table(card)), *verdicts(card)]
        if len(totals := totals_table(card)) > 1:
            lines += ["", format_table(totals[: 1 + MOST_TOTALS_PRINTED])]
    else:
        end, start = review.panel.grid.label(review.panel.steps), review.issues[0].grid.label(0)
        lines = [f"Nothing to score yet: the readings end at {end}, and the forecasts start at {start}."]
    if len(review.comparisons):
        lines += ["", *describe_comparisons(review.comparisons)]
    lines += ["", count(len(review.alerts), "alert") if len(review.alerts) else "No alerts"]
    for alert in review.alerts.head(MOST_ALERTS_PRINTED).itertuples():
        lines.append(
            f"  {alert.start:%Y-%m-%d %H:%M}  {alert.kind}  {alert.series or 'the fleet'}: {alert.message}"
        )
    lines += [f"  Not checked: {note}" for note in review.unchecked]
    return printable("\n".join(lines))


def describe_period(card: Scorecard) -> str:
    forecasts = count(len({issue.origin for issue in card.issues}), "forecast")
    period, synthetic = f"{card.days[0]:%Y-%m-%d} to {card.days[-1]:%Y-%m-%d}", " of synthetic data"
    points = count(int(card.overall["points"]), "point")
    return f"{forecasts}{synthetic * card.panel.synthetic} as issued, {period}: {points}"


def score_table(card: Scorecard) -> Rows:
    scores, unit = card.overall, f" ({card.panel.unit})" if card.panel.unit else ""

    def row(label: str, figures: Mapping[str, Any]) -> list[str]:
        plain = (format_figure(figures.get(name)) for name in ("mae", "mae_scaled", "bias"))
        return [label, *plain, format_share(figures.get("coverage"))]

    table = [["", f"MAE{unit}", "mae_scaled", f"Bias{unit}", "Covered"], row("As issued", scores)]
    if len(card.per_model) > 1:
        table += [row(f"  {model}", figures) for model, figures in card.per_model.items()]
    backtests = {issue.model: issue.backtest for issue in card.issues if issue.backtest}
    table += [row(f"Backtest of {model}", figures) for model, figures in backtests.items()]
    for rule, label in (("day", "Last known day"), ("week", "Last week")):
        table.append(row(label, {name: scores[f"{name}_of_{rule}"] for name in ("mae", "mae_scaled")}))
    return table


def verdicts(card: Scorecard) -> list[str]:
    lines, scores = [], card.overall
    for name, other in (
        ("week", "that of repeating last week"),
        ("backtest", "that of the model's backtest"),
    ):
        if np.isfinite(share := scores[f"error_over_{name}"]):
            lines.append(f"The error is {abs(1 - share):.0%} {'below' if share <= 1 else 'above'} {other}.")
    if (reached := card.sums["week_points"][card.meters].sum() / scores["points"]) < ALL_BUT_A_FEW:
        lines.append(f"The readings have the week before for only {reached:.0%} of the points.")
    if any("weather known" in (issue.backtest or {}).get("labels", ()) for issue in card.issues):
        lines.append("The backtest saw the observed weather, which flatters it.")
    if np.isfinite(scores["coverage"]):
        levels = {tuple(issue.quantiles) for issue in card.issues if len(issue.quantiles) > 1}
        promised = sorted({f"{high - low:.0%}" for low, *_, high in levels})
        subject = " and ".join(promised) + (
            " interval covers" if len(promised) == 1 else " intervals together cover"
        )
        lines.append(f"The {subject} {scores['coverage']:.1%} of the readings.")
    return lines


def totals_table(card: Scorecard) -> Rows:
    """Return a row per group, the largest first."""
    load = card.sums["actual"][card.meters.stop :].set_axis(card.roster.totals)
    table = [["Total", "MAE", "Last known day", "Last week", "Bias", "Covered"]]
    for name, scores in card.per_total.loc[load.sort_values(ascending=False, kind="stable").index].iterrows():
        figures = (format_figure(scores[key]) for key in ("mae", "mae_of_day", "mae_of_week", "bias"))
        table.append([str(name), *figures, format_share(scores["coverage"])])
    return table


def describe_comparisons(comparisons: pd.DataFrame) -> list[str]:
    wording = {"better": "is better than", "worse": "is worse than", "undecided": "cannot yet be told from"}
    lines = []
    for pair in comparisons.itertuples():
        errors = f"{format_figure(pair.challenger_error)} against {format_figure(pair.champion_error)}"
        tests = {"time": pair.dm_p_holm, "meters": pair.wilcoxon_p_holm}
        evidence = ", ".join(f"p = {p:.2g} over {over}" for over, p in tests.items() if np.isfinite(p))
        lines.append(
            f"{pair.challenger} {wording[pair.verdict]} {pair.champion}: {pair.metric} {errors} on "
            f"{count(pair.origins, 'shared forecast')} ({evidence or 'too few for a test'})."
        )
    return lines


def _plain(figures: Mapping[str, float] | pd.Series) -> Any:
    """Put None for what is undefined, as JSON has no NaN."""
    if isinstance(figures, pd.Series):
        return [value if value == value else None for value in figures.tolist()]
    return {name: value if value == value else None for name, value in figures.items()}
