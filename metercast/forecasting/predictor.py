"""The Predictor: a loaded checkpoint that turns a Panel into a Prediction."""

from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

from datamodules.errors import MOST_NAMED, list_names
from datamodules.panel.panel import Panel
from datamodules.preparation.inheritance import settings_for_use
from datamodules.progress import ProgressBar
from datamodules.settings import DataSettings
from datamodules.windows.opening import Request, open_for_forecast, read_for_forecast
from datamodules.windows.windowed import WindowedData
from lightning_modules.calibration import calibrated_totals
from lightning_modules.forecasts.forecast import Forecast, in_order
from lightning_modules.forecasts.tables import forecast_table, meters_table, statuses
from lightning_modules.forecasts.totals import Totals
from metercast.config.run_config import RunConfig

STATUS_REASONS = {
    "stale": "their readings stop before the origin",
    "fallback": "the last known week is repeated, as the model has nothing to go on",
    "none": "no readings before the origin, so the forecast is empty",
}


@dataclass(frozen=True)
class Prediction:
    data: WindowedData
    forecast: Forecast
    """With a channel for each row of the Panel."""
    status: np.ndarray
    table: pd.DataFrame
    totals: pd.DataFrame | None
    remarks: list[str]
    """Sentences on what was repaired or assumed, beside the statuses."""

    @property
    def notes(self) -> list[str]:
        """The remarks, and a sentence for each status but ok."""
        series = np.array(self.data.panel.series, dtype=object)
        return self.remarks + [
            f"Status {status} ({reason}): {list_names(series[self.status == status], MOST_NAMED)}."
            for status, reason in STATUS_REASONS.items()
            if status in self.status
        ]


class Predictor:
    """It keeps nothing of one forecast for the next, and needs no file of the training."""

    def __init__(self, config: RunConfig, device: torch.device) -> None:
        assert config.checkpoint
        self.model = config.model.build()
        self.model.restore(config.checkpoint)
        self.model.to(device)

    def settings_for(self, given: Mapping[str, object]) -> DataSettings:
        return settings_for_use(self.model.trained_on, given, calibrated=bool(self.model.quantiles))

    def read(self, settings: DataSettings, request: Request) -> Panel:
        return read_for_forecast(settings, self.model.window_needs, self.model.trained_on, request)

    def open(self, panel: Panel, settings: DataSettings, request: Request) -> WindowedData:
        return open_for_forecast(panel, settings, self.model.window_needs, self.model.trained_on, request)

    def predict(
        self, panel: Panel, settings: DataSettings, request: Request, shared: bool = False
    ) -> Prediction:
        """Forecast every meter from one origin. With `shared`, all ranks call it and divide the work."""
        data, levels = self.open(panel, settings, request), self.model.quantiles
        data.move_to(self.model.device)
        loader, parts = data.predict_dataloader(), []
        with closing(ProgressBar("Forecast batches", len(loader.alone()))) as progress:
            for part in self.model.forecast_all(loader if shared else loader.alone()):
                parts.append(part)
                progress.advance()
        forecast = in_order(parts)
        status = statuses(forecast, data)
        remarks = [*data.panel.repairs, *_describe_untrained(data, status)]
        totals = self._totals(data, forecast, status, remarks) if data.panel.groups else None
        return Prediction(data, forecast, status, meters_table(forecast, data, levels), totals, remarks)

    def _totals(
        self, data: WindowedData, forecast: Forecast, status: np.ndarray, remarks: list[str]
    ) -> pd.DataFrame:
        totals = Totals(data.panel.groups, data.panel.series, data.wanted, scored=False)
        totals.add(forecast)
        summed, meters = calibrated_totals(self.model, totals), totals.meters[0, :, 0].numpy()
        weak = (np.isin(status, ("stale", "fallback")) @ totals.membership).astype(int)
        facts = {"meters": meters, "missing": totals.sizes - meters, "not_ok": weak}
        names = np.array(totals.names, dtype=object)
        if (short := facts["missing"] > 0).any():
            remarks.append(f"Totals that lack some of their meters: {list_names(names[short], 10)}.")
        if (bare := summed.quantiles[0, :, 0].isnan().any(dim=-1).numpy() & (meters > 0)).any():
            remarks.append(
                f"No interval was calibrated for {list_names(names[bare], 10)}. Fit with this --data.meters."
            )
        return forecast_table("group", totals.names, summed, data, self.model.quantiles, facts)


def _describe_untrained(data: WindowedData, status: np.ndarray) -> list[str]:
    others = data.groups[-1]
    names = list_names(
        (data.panel.series[row] for row in others.rows.ravel() if status[row] != "none"), MOST_NAMED
    )
    if not names:
        return []
    if data.preparation.grouping.centres is not None:
        nearest = [
            f"{data.panel.series[row]} (cluster {model + 1})"
            for located in data.predict_dataloader().alone()
            if located and located.model is None
            for model, windows, _ in located.share_out(data.preparation.grouping)
            for row in located.rows[windows].flatten().tolist()
            if status[row] != "none"
        ]
        return [
            "Not trained on, so forecast by the cluster nearest to their lookback: "
            f"{list_names(nearest, MOST_NAMED)}."
        ]
    if others.model is None:
        return [
            f"This {data.settings.strategy} model was not trained on {names}. "
            "Train again with them, or use a global model."
        ]
    return [f"The model was not trained on {names}, and forecasts them from their lookback alone."]
