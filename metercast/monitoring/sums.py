"""Errors as sums and counts, and the scores that follow from them. They are defined as in a backtest."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from metercast.forecasting.outcomes import Outcome

REFERENCES = ("day", "week", "backtest")
"""What an error is held against: repeating the last day or week, and the model's error in its own test."""
OWN_SUMS = ("points", "absolute", "squared", "signed", "actual", "zero_actuals", "relative")
INTERVAL_SUMS = ("quantile_points", "pinball", "coverable", "above", "below")
# A reference may lack some points, so each has the model's own error on the others beside it.
REFERENCE_SUMS = tuple(f"{name}_{part}" for name in REFERENCES for part in ("points", "absolute", "own"))
SUMS = (*OWN_SUMS, *INTERVAL_SUMS, *REFERENCE_SUMS)


def terms(outcome: Outcome) -> dict[str, np.ndarray]:
    """Return what each of an issue's [rows, steps] adds to each of the SUMS."""
    forecast, day = outcome.forecast, outcome.panel.grid.steps_per_day
    actual, values = outcome.actual, forecast.values
    is_scored, error = ~np.isnan(values - actual), np.abs(values - actual)
    found = {
        "points": is_scored,
        "absolute": error,
        "squared": np.square(error, dtype=np.float64),
        "signed": values - actual,
        "actual": np.abs(actual),
        "zero_actuals": actual == 0,
        "relative": error / np.where(actual == 0, np.nan, np.abs(actual)),
    }
    if levels := forecast.issue.quantiles:
        misses = [actual - quantile for quantile in np.moveaxis(forecast.quantiles, -1, 0)]
        losses = np.mean(
            [
                np.maximum(level * miss, (level - 1) * miss)
                for level, miss in zip(levels, misses, strict=True)
            ],
            axis=0,
        )
        is_coverable = (forecast.quantiles[..., -1] > forecast.quantiles[..., 0]).any(axis=1, keepdims=True)
        found |= {"quantile_points": ~np.isnan(losses), "pinball": losses, "coverable": is_coverable}
        found |= {"above": is_coverable & (misses[-1] > 0), "below": is_coverable & (misses[0] < 0)}
    rules = [np.abs(outcome.rule(lag) - actual) for lag in (day, 7 * day)]
    for name, theirs in zip(REFERENCES, [*rules, forecast.backtest_mae[:, None]], strict=True):
        is_known = ~np.isnan(theirs)
        found |= {f"{name}_points": is_known, f"{name}_absolute": theirs, f"{name}_own": error * is_known}
    return {name: np.where(is_scored & (term == term), term, 0) for name, term in found.items()}


def ratio(numerator: Any, denominator: Any) -> Any:
    return numerator / np.where(denominator > 0, denominator, np.nan)


def scores_by_row(sums: pd.DataFrame, scale: np.ndarray) -> pd.DataFrame:
    """Return each row's scores, from a table of SUMS."""
    points = sums["points"]
    mae, mse = ratio(sums["absolute"], points), ratio(sums["squared"], points)
    scores = {
        "points": points.astype(np.int64),
        "mae": mae,
        "rmse": np.sqrt(mse),
        "mae_scaled": mae / scale,
        "mse_scaled": mse / scale**2,
        "mape": ratio(sums["relative"], points - sums["zero_actuals"]),
        "nmae": ratio(sums["absolute"], sums["actual"]),
        "bias": ratio(sums["signed"], points),
        "pinball": ratio(sums["pinball"], sums["quantile_points"]),
        "coverage": 1 - ratio(sums["above"] + sums["below"], sums["coverable"]),
    }
    scores |= {
        f"mae_of_{name}": ratio(sums[f"{name}_absolute"], sums[f"{name}_points"]) for name in REFERENCES
    }
    return pd.DataFrame(scores)


def pooled(sums: Mapping[str, np.ndarray], scale: np.ndarray) -> dict[str, np.ndarray]:
    """Return the scores of all rows together, from sums of [rows, ...]. Only those that the sums allow."""
    inverse, has_scale = np.nan_to_num(1 / scale), (~np.isnan(scale)).astype(float)
    total = {name: values.sum(axis=0, dtype=np.float64) for name, values in sums.items()}

    def scaled(errors: str, points: str) -> np.ndarray:
        return np.asarray(ratio(inverse @ sums[errors], has_scale @ sums[points]))

    scores = {
        "points": total["points"].astype(np.int64),
        "mae": ratio(total["absolute"], total["points"]),
        "mae_scaled": scaled("absolute", "points"),
        "bias": ratio(total["signed"], total["points"]),
        "coverage": 1 - ratio(total["above"] + total["below"], total["coverable"]),
    }
    for name in (name for name in REFERENCES if f"{name}_points" in sums):
        scores[f"mae_of_{name}"] = ratio(total[f"{name}_absolute"], total[f"{name}_points"])
        scores[f"mae_scaled_of_{name}"] = scaled(f"{name}_absolute", f"{name}_points")
    return scores


def overall(sums: pd.DataFrame, scale: np.ndarray) -> dict[str, float]:
    """Return the scores of a fleet, from its table of SUMS and `windows`."""
    total, rows = sums.sum(), scores_by_row(sums, scale)
    scores = {
        name: value.item()
        for name, value in pooled({name: sums[name].to_numpy() for name in SUMS}, scale).items()
    }
    weights = np.nan_to_num(1 / scale) if np.isfinite(scale).any() else np.ones(len(scale))
    return scores | {
        "rmse": float(np.sqrt(ratio(total["squared"], total["points"]))),
        "mse_scaled": float(ratio(np.nansum(sums["squared"] / scale**2), sums["points"][scale > 0].sum())),
        "mape": float(rows["mape"].mean()),
        "nmae": float(rows["nmae"].mean()),
        "pinball": float(ratio(total["pinball"], total["quantile_points"])),
        **{name: int(total[name]) for name in ("windows", "zero_actuals")},
        **{
            f"error_over_{name}": float(
                ratio(weights @ sums[f"{name}_own"], weights @ sums[f"{name}_absolute"])
            )
            for name in REFERENCES
        },
    }
