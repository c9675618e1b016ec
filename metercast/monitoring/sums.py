"""The errors of issued forecasts as sums, beside those of simple rules and of the model's backtest."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from metercast.forecasting.outcomes import Outcome
from metercast.lightning_modules.forecasts.scores import (
    AVERAGED_OVER_METERS,
    POINT_SUMS,
    QUANTILE_SUMS,
    point_terms,
    quantile_terms,
    ratio,
    scaled_sums,
    scores_from,
)

REFERENCES = ("day", "week", "backtest")
"""What an error is held against: repeating the last day or week, and the model's error in its own test."""
# A reference may lack some points, so each has the model's own error on the others beside it.
REFERENCE_SUMS = tuple(f"{name}_{part}" for name in REFERENCES for part in ("points", "absolute", "own"))
SUMS = (*POINT_SUMS, *QUANTILE_SUMS, *REFERENCE_SUMS)
SCORES = ("points", "mae", "rmse", "mae_scaled", "mse_scaled", "mape", "nmae", "bias", "pinball", "coverage")
SCORES_OF_BREAKDOWNS = ("points", "mae", "mae_scaled", "bias", "coverage")


def terms(outcome: Outcome) -> dict[str, np.ndarray]:
    """Return what each of an issue's [rows, steps] adds to each of the SUMS."""
    forecast, day = outcome.forecast, outcome.panel.grid.steps_per_day
    is_scored = ~np.isnan(forecast.values - outcome.actual)
    values, actual = (
        np.where(is_scored, load, 0).astype(float) for load in (forecast.values, outcome.actual)
    )
    found = point_terms(values, actual, is_scored)
    if levels := forecast.issue.quantiles:
        has_quantiles = is_scored & ~np.isnan(forecast.quantiles).any(axis=-1)
        found |= quantile_terms(np.nan_to_num(forecast.quantiles), actual, has_quantiles, levels)
    rules = [np.abs(outcome.rule(lag) - actual) for lag in (day, 7 * day)]
    for name, errors in zip(REFERENCES, [*rules, forecast.backtest_mae[:, None]], strict=True):
        is_known = is_scored & ~np.isnan(errors)
        found[f"{name}_points"], found[f"{name}_absolute"] = is_known, np.where(is_known, errors, 0)
        found[f"{name}_own"] = found["absolute"] * is_known
    return found


def scores_by_row(sums: pd.DataFrame, scale: np.ndarray) -> pd.DataFrame:
    """Return each row's scores, from a table of SUMS."""
    columns = {name: sums[name].to_numpy() for name in SUMS}
    scores = scores_from(columns | scaled_sums(columns, np.nan_to_num(1 / scale)), SCORES)
    scores |= {f"mae_of_{name}": scores_from(_of(name, columns), ["mae"])["mae"] for name in REFERENCES}
    return pd.DataFrame(scores, sums.index)


def pooled(
    sums: Mapping[str, np.ndarray], scale: np.ndarray, names: Sequence[str] = SCORES_OF_BREAKDOWNS
) -> dict[str, Any]:
    """Return the scores of all rows together, and those of the references, from sums of [rows, ...]."""
    inverse = np.nan_to_num(1 / scale).reshape(-1, *[1] * (sums["points"].ndim - 1))

    def pool(by_row: Mapping[str, np.ndarray], wanted: Sequence[str]) -> dict[str, Any]:
        by_row = {**by_row, **scaled_sums(by_row, inverse)}
        return scores_from({name: values.sum(axis=0, dtype=float) for name, values in by_row.items()}, wanted)

    scores = pool(sums, names)
    for reference in (name for name in REFERENCES if f"{name}_points" in sums):
        found = pool(_of(reference, sums), ["mae", "mae_scaled"])
        scores |= {f"{name}_of_{reference}": score for name, score in found.items()}
    return scores


def overall(sums: pd.DataFrame, scale: np.ndarray) -> dict[str, float]:
    """Return the scores of a fleet, from its table of SUMS and `windows`."""
    columns, rows = {name: sums[name].to_numpy() for name in SUMS}, scores_by_row(sums, scale)
    scores = {name: score.item() for name, score in pooled(columns, scale, SCORES).items()}
    scores |= {name: float(rows[name].mean()) for name in AVERAGED_OVER_METERS if name in SCORES}
    scores |= {name: int(sums[name].sum()) for name in ("windows", "zero_actuals")}
    weights = np.nan_to_num(1 / scale) if np.isfinite(scale).any() else np.ones(len(scale))
    for name in REFERENCES:
        own, theirs = (weights @ columns[f"{name}_{part}"] for part in ("own", "absolute"))
        scores[f"error_over_{name}"] = float(ratio(own, theirs))
    return scores


def _of(reference: str, sums: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {part: sums[f"{reference}_{part}"] for part in ("points", "absolute")}
