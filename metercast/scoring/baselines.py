"""Scores of the rules that any model has to beat, on the model's own windows."""

from itertools import islice

import torch

from datamodules import ranks
from datamodules.windows.loaders import ScoringLoader
from datamodules.windows.windowed import WindowedData
from lightning_modules.forecasts.forecast import Forecast
from lightning_modules.forecasts.metrics import ForecastErrors, Scores

POINTS_PER_CHUNK = 2**18


def score_repetition(data: WindowedData, loader: ScoringLoader, lag: int) -> Scores:
    """Repeat the last `lag` steps that are known."""
    errors = ForecastErrors(data.deviation, loader.schedule.origins, naive_error=data.naive_error)
    for windows in loader.windows:
        gatherer = windows.gatherer
        points_per_window = windows.group.rows.shape[1] * max(gatherer.horizon, lag)
        chunks = windows.in_order(max(1, POINTS_PER_CHUNK // points_per_window))
        for positions in islice(chunks, ranks.own(), None, ranks.count()):
            rows, cutoffs, _ = windows.locate(positions)
            timed = loader.schedule.at(cutoffs)
            values = timed.trim(gatherer.repeat(rows, cutoffs, lag))
            errors.update(Forecast.of(gatherer, rows, timed, values, torch.ones_like(rows, dtype=torch.bool)))
    return errors.scores()
