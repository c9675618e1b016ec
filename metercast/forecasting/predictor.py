"""The Predictor: a loaded checkpoint that turns a Panel into a Prediction."""

from collections.abc import Mapping
from contextlib import closing
from copy import copy
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

from datamodules.errors import MOST_NAMED, list_names
from datamodules.panel.panel import Panel
from datamodules.preparation.inheritance import settings_for_use
from datamodules.preparation.splits import Part
from datamodules.progress import ProgressBar
from datamodules.screening.findings import Finding, statuses, without_rows
from datamodules.settings import DataSettings
from datamodules.windows.opening import Request, open_for_forecast, open_for_scoring, read_for_forecast
from datamodules.windows.windowed import WindowedData
from lightning_modules.forecaster import Forecaster
from lightning_modules.forecasts.forecast import Forecast, in_order
from lightning_modules.forecasts.tables import meters_table
from lightning_modules.statuses import forecast_findings, screen
from metercast.config.run_config import Point, RunConfig
from metercast.forecasting.findings import describe_statuses, notes_table
from metercast.forecasting.group_table import add_up
from metercast.forecasting.stand_ins import fill_in, with_customers


@dataclass(frozen=True)
class Prediction:
    data: WindowedData
    forecast: Forecast
    """With a channel for each row of the Panel."""
    status: np.ndarray
    table: pd.DataFrame
    totals: pd.DataFrame | None
    findings: list[Finding]
    remarks: list[str]
    """Sentences on what was repaired or assumed, beside the statuses."""

    @property
    def notes(self) -> pd.DataFrame:
        return notes_table(self.findings, self.data.panel.series)

    @property
    def sentences(self) -> list[str]:
        """The remarks, and the meters that are not ok."""
        return self.remarks + describe_statuses(self.status, self.findings, self.data.panel.series)


class Predictor:
    """It keeps nothing of one forecast for the next, and needs no file of the training."""

    def __init__(self, config: RunConfig, device: torch.device) -> None:
        assert config.checkpoint
        self.model = config.model.build()
        self.model.restore(config.checkpoint)
        self.model.to(device)
        self._is_cut_short = config.checkpoint.cut_short

    def settings_for(self, given: Mapping[str, object]) -> DataSettings:
        return settings_for_use(self.model.trained_on, given, calibrated=bool(self.model.quantiles))

    def read(self, settings: DataSettings, request: Request) -> Panel:
        return read_for_forecast(settings, self.model.window_needs, self.model.trained_on, request)

    def open(self, panel: Panel, settings: DataSettings, request: Request) -> WindowedData:
        return open_for_forecast(panel, settings, self.model.window_needs, self.model.trained_on, request)

    def for_forecast(self, panel: Panel, settings: DataSettings, request: Request) -> Forecaster:
        """Return the model on these data. It shares the Predictor's weights."""
        model = copy(self.model)
        model.windowed_data = self.open(panel, settings, request)
        return model

    def for_scoring(self, settings: DataSettings, part: Part) -> Forecaster:
        self.model.attach(open_for_scoring(settings, self.model.window_needs, self.model.trained_on, part))
        return self.model

    def remarks(self, model: Forecaster, is_forecast: np.ndarray) -> list[str]:
        unfinished = (
            "The checkpoint's training was cut short. `metercast fit --ckpt_path` on its last.ckpt ends it."
        )
        return [unfinished] * self._is_cut_short + _describe_untrained(model.windowed_data, is_forecast)

    def predict(
        self,
        panel: Panel,
        settings: DataSettings,
        request: Request,
        point: Point = "median",
        shared: bool = False,
    ) -> Prediction:
        """Forecast every meter from one origin. With `shared`, all ranks call it and divide the work."""
        model = self.for_forecast(with_customers(panel, settings), settings, request)
        data, levels = model.windowed_data, model.quantiles
        data.move_to(model.device)
        forecast = _forecast(model, bool(panel.groups or panel.likes or point == "mean"), shared)
        screening = screen(model, data, forecast)
        findings, stood_in = screening.findings + forecast_findings(forecast), np.zeros(0, dtype=int)
        if panel.likes and (stand_ins := fill_in(forecast, data, screening.broken, levels)):
            stood_in = np.concatenate([finding.rows for finding in stand_ins])
            findings = [*without_rows(findings, stood_in), *stand_ins]
        status, totals = statuses(findings, len(data.panel.series)), None
        is_forecast = (status != "none") & ~np.isin(np.arange(len(status)), stood_in)
        remarks = [*data.panel.repairs, *self.remarks(model, is_forecast)]
        if panel.groups:
            totals, means = add_up(model, data, forecast, screening, stood_in, status, remarks)
            forecast = means if point == "mean" else forecast
        elif point == "mean":
            forecast = forecast.as_means()
        table = meters_table(forecast, data, levels, status)
        return Prediction(data, forecast, status, table, totals, findings, remarks)


def _forecast(model: Forecaster, with_means: bool, shared: bool) -> Forecast:
    loader, parts = model.windowed_data.predict_dataloader(), []
    with closing(ProgressBar("Forecast batches", len(loader.alone()))) as progress:
        for part in model.forecast_all(loader if shared else loader.alone(), with_means=with_means):
            parts.append(part)
            progress.advance()
    return in_order(parts)


def _describe_untrained(data: WindowedData, is_forecast: np.ndarray) -> list[str]:
    others = data.groups[-1]
    names = list_names(
        (data.panel.series[row] for row in others.rows.ravel() if is_forecast[row]), MOST_NAMED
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
            if is_forecast[row]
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
