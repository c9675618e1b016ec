"""report.html of one run."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from metercast.config.layers import layer_from
from metercast.config.run_config import RunConfig
from metercast.datamodules.preparation.exclusions import describe_exclusions
from metercast.datamodules.preparation.schedule import Schedule
from metercast.datamodules.preparation.splits import Part
from metercast.datamodules.windows.windowed import WindowedData
from metercast.lightning_modules.forecaster import Forecaster
from metercast.lightning_modules.forecasts.metrics import Scores
from metercast.lightning_modules.forecasts.temperature import mean_temperature
from metercast.lightning_modules.totals import backtest_totals, calibrated_totals
from metercast.reports.error_pictures import (
    breakdown_pictures,
    error_against_temperature,
    error_over_time,
    learning_curves,
    spread_over_meters,
)
from metercast.reports.forecast_pictures import draw_backtest, draw_total
from metercast.reports.pages import Page, PageElement, Picture, Section, Text, TextTable
from metercast.reports.score_table import (
    caveats,
    describe_part,
    describe_totals,
    relative_score,
    score_table,
    totals_table,
)
from metercast.reports.terminal import describe_panel, format_figure, format_share
from metercast.scoring.assessment import Assessment
from metercast.storage.run_folder import RunFolder, RunMetrics

MOST_ROWS = 20
FEWEST_STEPS_DRAWN = 28
MOST_TOTALS_DRAWN = 3
SHARES = ("mape", "nmae", "cv_rmse", "coverage")
MEANINGS = {
    "mase": "MASE: against the day before, in training",
    "nmae": "Absolute error over load",
    "cv_rmse": "CV(RMSE)",
    "bias": "Bias: forecast less actual{unit}",
    "peak_mae": "Error in the daily peak's height{unit}",
    "peak_hour_mae": "Error in the daily peak's time (hours)",
}
COSTS = {
    "fit_seconds": "Training (s)",
    "score_seconds": "Scoring (s)",
    "parameters": "Parameters",
    "peak_memory_mb": "Peak memory (MB)",
    "estimated_energy_kwh": "Energy (kWh, estimated)",
    "estimated_co2_kg": "CO2 (kg, estimated)",
}


def forecast_figures(model: Forecaster, part: Part, scores: Scores) -> dict[str, Figure]:
    """Draw the last scored week of a typical meter, and of the worst. The keys are the captions."""
    data = model.windowed_data
    table, panel = scores.per_series(), data.panel
    ranked = table["mae_scaled" if table["mae_scaled"].notna().any() else "mae"].dropna().sort_values()
    chosen = {ranked.index[-1]: "The worst meter", ranked.index[(len(ranked) - 1) // 2]: "A typical meter"}
    every, figures = data.schedule(part, stride=1), {}
    for row, kind in reversed(chosen.items()):
        scored = every[: np.flatnonzero(every.has_readings(panel.observed[row], every.cutoffs))[-1] + 1]
        shown = _last_week(scored, data)
        made = list(model.forecast_all(data.series_loader(row, shown).alone()))
        steps = range(shown.origins[0], shown.origins[-1] + shown.lengths[-1])
        caption = f"{kind}: {panel.series[row]}, with {ranked.name} {format_figure(ranked[row])}."
        figures[caption] = draw_backtest(panel, row, made, steps)
    return figures


def _last_week(every: Schedule, data: WindowedData) -> Schedule:
    """Return the last forecasts that follow each other."""
    apart = data.settings.days_ahead if data.settings.issue_time else data.horizon
    forecasts = math.ceil(max(data.panel.grid.steps_per_week, FEWEST_STEPS_DRAWN) / data.horizon)
    return every[::-apart][:forecasts][::-1]


def run_page(
    config: RunConfig,
    model: Forecaster,
    folder: RunFolder,
    part: Part,
    assessment: Assessment,
    metrics: RunMetrics,
    figures: Mapping[str, Figure],
) -> Page:
    data, (header, *rows) = model.windowed_data, score_table(model, assessment)
    result: list[PageElement] = [TextTable(header, rows, f"{describe_part(assessment, data, part)}.")]
    result += map(Text, caveats(model, assessment, part))
    error, rule = metrics[part]["mae_scaled"], metrics.get("persistence", {}).get(part, {}).get("mae_scaled")
    if error is not None and rule:
        gap = f"{abs(1 - error / rule):.0%} {'below' if error <= rule else 'ABOVE'}"
        result.insert(0, Text(f"The error is {gap} that of repeating last week.", stressed=True))
    if config.refit_every:
        refits = f"The model was refitted every {config.refit_every}"
        result.append(Text(f"{refits}. The forecasts drawn are the checkpoint's own."))
    notes = [*data.panel.notes, *describe_exclusions(data.panel, data.preparation)]
    about_data = [Text(f"{describe_panel(data.panel)}."), *map(Text.of, notes)]
    settings = layer_from(replace(config, data=data.settings).to_plain()).values
    setting_rows = [[key, str(value)[:200]] for key, value in settings.items() if value is not None]
    pictures = [Picture.of(figure, caption) for caption, figure in figures.items()]
    sections = [
        Section("Result", result),
        Section("Forecast against actual", pictures),
        Section("Where the errors are", _errors(data, assessment, metrics, part)),
        Section("Meters", _meters(assessment.scores, data)),
        Section("Totals", _totals(model, assessment, part)),
        Section("Training and cost", _training(folder, metrics["cost"])),
        Section("The data", about_data),
        Section("Settings", [TextTable(["Setting", "Value"], setting_rows, text_columns=(0, 1))]),
    ]
    return Page(f"{config.model.name}, {data.settings.strategy}: {folder.path.resolve().name}", sections)


def _format(name: str, value: float | None) -> str:
    if name in ("points", "parameters"):
        return f"{value:,.0f}"
    return format_share(value) if name in SHARES else format_figure(value)


def _errors(data: WindowedData, assessment: Assessment, metrics: RunMetrics, part: Part) -> list[PageElement]:
    unit, breakdown = f" ({data.panel.unit})" if data.panel.unit else "", metrics["breakdown"][part]
    rows = [[label.format(unit=unit), _format(name, metrics[part][name])] for name, label in MEANINGS.items()]
    if breakdown["holidays"]["points"]:
        for key, days in (("holidays", "holidays"), ("other_days", "other days")):
            rows.append([f"mae_scaled on {days}", format_figure(breakdown[key]["mae_scaled"])])
    # Where all forecasts are for one whole day, a step of the horizon is an hour of the day.
    is_day_ahead = bool(data.settings.issue_time) and data.settings.days_ahead == 1
    pictures = breakdown_pictures({"": breakdown}, by_step=not is_day_ahead) + _errors_by_day(
        data, assessment
    )
    return [*pictures, TextTable(["Score", "Value"], rows)]


def _errors_by_day(data: WindowedData, assessment: Assessment) -> list[Picture]:
    """Draw the error of each day's forecasts, over time and against the temperature of their horizons."""
    own, grid = assessment.scores.per_origin(), data.panel.grid
    metric, origins = "mae_scaled" if own["mae_scaled"].notna().any() else "mae", own.index.to_numpy()
    table = pd.DataFrame({"The model": own[metric]})
    if week := assessment.rules.get("week"):
        table["Repeating last week"] = week.per_origin()[metric]
    days = grid.clock(origins).normalize()
    if len(by_day := table.groupby(days).mean()) < 2:
        return []
    pictures = [Picture.of(error_over_time(by_day, metric), "Error over time, by the day of the origin.")]
    if temperature := mean_temperature(data):
        ahead = (
            pd.Series(temperature.values[::-1]).rolling(data.horizon, min_periods=1).mean().to_numpy()[::-1]
        )
        means = pd.Series(ahead[origins]).groupby(days).mean()
        figure = error_against_temperature(by_day["The model"], means, metric, temperature.unit)
        pictures.append(Picture.of(figure, "Error against temperature: a dot per day, and their mean."))
    return pictures


def _meters(scores: Scores, data: WindowedData) -> list[PageElement]:
    table = scores.per_series().set_axis(data.panel.series).query("points > 0")
    columns = [
        name for name in ("mae_scaled", "mae", relative_score(scores), "bias", "coverage") if name in table
    ]
    worst = table.sort_values("mae_scaled", ascending=False).head(MOST_ROWS)
    rows = [[str(name), *(_format(key, row[key]) for key in columns)] for name, row in worst.iterrows()]
    caption = f"The worst {MOST_ROWS} of {len(table):,}. per_series.csv has all."
    caption = caption if len(table) > MOST_ROWS else ""
    elements: list[PageElement] = [TextTable(["Meter", *columns], rows, caption)]
    if len(errors := table["mae_scaled"].dropna()) > MOST_ROWS:
        elements.append(Picture.of(spread_over_meters(errors), "How the error is spread over the meters."))
    return elements


def _totals(model: Forecaster, assessment: Assessment, part: Part) -> list[PageElement]:
    if not assessment.totals:
        return []
    data, (header, *rows) = model.windowed_data, totals_table(model, assessment)
    caption, groups = f"{describe_totals(len(rows), 10 * MOST_ROWS, data)}.", list(data.panel.groups)
    elements: list[PageElement] = [TextTable(header, rows[: 10 * MOST_ROWS], caption)]
    shown = _last_week(data.schedule(part, stride=1), data)
    totals = calibrated_totals(model, backtest_totals(model, data, shown, part, shared=False).totals, groups)
    for name, *_ in rows[:MOST_TOTALS_DRAWN]:
        figure = draw_total(data.panel, groups.index(name), totals.forecast)
        elements.append(Picture.of(figure, f"The total of {name}, over the meters that have a reading."))
    return elements


def _training(folder: RunFolder, cost: Mapping[str, Any]) -> list[PageElement]:
    rows = [[label, _format(name, cost[name])] for name, label in COSTS.items() if cost[name] is not None]
    files = sorted(folder.path.glob("logs/*/metrics.csv"))
    logs = [pd.read_csv(path) for path in files if path.stat().st_size]
    log = pd.concat(logs) if logs else pd.DataFrame()
    curves = [Picture.of(learning_curves(log), "Learning curves.")] if "train/loss" in log else []
    return [*curves, TextTable(["Cost", "Value"], rows)]
