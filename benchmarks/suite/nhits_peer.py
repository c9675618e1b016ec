"""neuralforecast's NHITS with the workdays and the covariates, at a size that a CPU trains in a minute."""

import numpy as np
import pandas as pd
from neuralforecast import NeuralForecast
from neuralforecast.models import NHITS

from benchmarks.suite.exchange import Problem, solve

STEPS, LOOKBACK_DAYS = 800, 8
QUIET = ("logger", "enable_progress_bar", "enable_model_summary", "enable_checkpointing")


def weather_names(problem: Problem) -> list[str]:
    return [f"weather {number}" for number in range(problem.weather.shape[-1])]


def frame(problem: Problem, rows: np.ndarray, steps: np.ndarray) -> pd.DataFrame:
    """Return a series for each of the rows and of [rows, steps], in neuralforecast's long layout."""
    series, times = np.indices(steps.shape)
    columns = {"unique_id": series, "ds": times, "y": problem.load[rows[:, None], steps]}
    columns |= {"available_mask": problem.observed[rows[:, None], steps], "workday": problem.workday[steps]}
    columns |= dict(
        zip(weather_names(problem), np.moveaxis(problem.weather[rows[:, None], steps], -1, 0), strict=True)
    )
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}).astype(
        {"available_mask": float}
    )


def forecast(problem: Problem) -> np.ndarray:
    lookback, meters = LOOKBACK_DAYS * problem.day, np.arange(len(problem.load))
    covariates = ["workday", *weather_names(problem)]
    # At its default sizes a step takes seconds, mostly to copy all windows of 32 series.
    sizes = {"batch_size": 8, "windows_batch_size": 128, "mlp_units": 3 * [[256, 256]]}
    sizes["step_size"] = problem.day // 2 - 1
    model = NHITS(problem.span, lookback, covariates, max_steps=STEPS, **sizes, **dict.fromkeys(QUIET, False))
    forecaster = NeuralForecast([model], freq=1)
    forecaster.fit(frame(problem, meters, np.tile(np.arange(problem.validation_start), (len(meters), 1))))
    steps = (problem.cutoffs[:, None] + np.arange(-lookback, problem.span)).clip(max=len(problem.workday) - 1)
    windows = frame(problem, problem.rows, steps)
    is_past = windows["ds"] < lookback
    table = forecaster.predict(
        windows[is_past], futr_df=windows.loc[~is_past, ["unique_id", "ds", *covariates]]
    )
    return np.reshape(table["NHITS"], (-1, problem.span))


if __name__ == "__main__":
    solve(forecast)
