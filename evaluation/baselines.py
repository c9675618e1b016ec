"""Scores of the rules that any model has to beat, on the model's own windows."""

import numpy as np
import torch

from datamodules.loaders import ScoringLoader
from evaluation.forecast import Forecast
from evaluation.metrics import ForecastErrors, Scores

POINTS_PER_CHUNK = 2**18


def score_repetition(loader: ScoringLoader, deviation: np.ndarray, lag: int) -> Scores:
    """Repeat the last `lag` steps before each origin."""
    errors = ForecastErrors(deviation, loader.origins)
    for windows in loader.windows:
        gatherer = windows.gatherer
        points_per_window = windows.group.rows.shape[1] * max(gatherer.horizon, lag)
        for positions in windows.in_order(max(1, POINTS_PER_CHUNK // points_per_window)):
            rows, origins, _ = windows.locate(positions)
            values, by_rule = gatherer.repeat(rows, origins, lag), torch.ones_like(rows, dtype=torch.bool)
            errors.update(Forecast(rows, origins, values, by_rule, *gatherer.actuals(rows, origins)))
    return errors.scores()
