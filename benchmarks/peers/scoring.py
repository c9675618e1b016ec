"""metercast's side of the exchange: the peers' data, and the scores of their forecasts."""

from pathlib import Path

import numpy as np
import torch

from benchmarks.peers.exchange import Fleet
from metercast.datamodules.panel.gaps import fill_from_past
from metercast.datamodules.windows.windowed import WindowedData
from metercast.lightning_modules.forecasts.forecast import Forecast
from metercast.lightning_modules.forecasts.metrics import ForecastErrors


def write_fleet(data: WindowedData, path: Path) -> None:
    panel, gatherer = data.panel, data.training_windows[0].gatherer
    fleet = Fleet(
        load=data.preparation.scaler.apply(fill_from_past(panel.load.copy(), panel.grid.steps_per_week)),
        observed=panel.observed,
        calendar=gatherer.calendar(range(panel.steps))[0].numpy(),
        validation_start=data.split.validation_start,
        origins=data.schedule("test", stride=1).origins,
        stride=data.stride,
    )
    np.savez(path, **vars(fleet))


def test_error(data: WindowedData, standardised: np.ndarray) -> float | None:
    """`mae_scaled` of [meters, origins, horizon]."""
    scaler, schedule = data.preparation.scaler, data.schedule("test")
    schedule = schedule[np.arange(len(schedule))]  # Contiguous, as a loader's is.
    values = standardised * scaler.deviation[:, None, None] + scaler.mean[:, None, None]
    rows = torch.arange(len(values)).expand(len(schedule), -1)
    errors = ForecastErrors(data.deviation, schedule.origins)
    gatherer, by_rule = data.training_windows[0].gatherer, torch.zeros_like(rows, dtype=torch.bool)
    errors.update(
        Forecast.of(gatherer, rows, schedule, torch.from_numpy(values).float().transpose(0, 1), by_rule)
    )
    return errors.scores().overall()["mae_scaled"]
