import numpy as np
import pytest
import torch

from metercast.lightning_modules.forecasts.forecast import Forecast
from metercast.lightning_modules.forecasts.metrics import ForecastErrors


def scores_of(values, actual, deviation):
    """One window per series, all at origin 10."""
    values, actual = (torch.tensor(each, dtype=torch.float32)[:, None] for each in (values, actual))
    rows = torch.arange(len(values))[:, None]
    errors = ForecastErrors(np.array(deviation), np.arange(10, 12), naive_error=2 * np.array(deviation))
    errors.update(Forecast(rows, torch.full((len(rows),), 10), values, rows < 0, actual, ~actual.isnan()))
    return errors.scores()


def test_scores_equal_a_calculation_by_hand():
    scores = scores_of(
        [[3, 1, 99], [-8, 14, 10], [6, 6, 6]], [[2, 0, np.nan], [-10, 10, 10], [5, 5, 5]], [0.5, 2, np.nan]
    )
    assert scores.overall() == pytest.approx(
        {
            "mae": (2 + 6 + 3) / 8,
            "rmse": ((2 + 20 + 3) / 8) ** 0.5,
            "mae_scaled": (2 / 0.5 + 6 / 2) / 5,
            "mse_scaled": (2 / 0.25 + 20 / 4) / 5,
            "mape": (0.5 + 0.6 / 3 + 0.2) / 3,
            "nmae": (2 / 2 + 6 / 30 + 3 / 15) / 3,
            "mase": (1 / 1 + 2 / 4) / 2,
            "cv_rmse": (1 / 1 + (20 / 3) ** 0.5 / (10 / 3) + 1 / 5) / 3,
            "bias": (2 + 6 + 3) / 8,
            "peak_mae": None,
            "peak_hour_mae": None,
            "pinball": None,
            "coverage": None,
            "windows": 3,
            "points": 8,
            "zero_actuals": 1,
        }
    )
    assert scores.per_series()["mae"].tolist() == [1, 2, 1]
    assert scores.per_origin()["points"].to_dict() == {10: 8}


def test_undefined_scores_are_none():
    overall = scores_of([[1, 1]], [[0, 0]], [np.nan]).overall()
    assert [overall[name] for name in ("mae", "mae_scaled", "mape", "nmae")] == [1, None, None, None]
