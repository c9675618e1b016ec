"""Score a checkpoint or the pretrained model on one part, for the commands and for Python alike."""

from collections.abc import Sequence

import pandas as pd
import torch
from lightning.pytorch import Callback

from metercast.config.layers import Layer
from metercast.config.lightning_cli import resolve
from metercast.config.run_config import RunConfig
from metercast.datamodules.notes import log, log_notes
from metercast.datamodules.preparation.exclusions import describe_exclusions
from metercast.datamodules.preparation.splits import Part
from metercast.datamodules.windows.weather_coverage import announce_covariates
from metercast.forecasting.predictor import Predictor
from metercast.lightning_modules.forecaster import Forecaster
from metercast.lightning_modules.forecasts.forecast import Forecast
from metercast.lightning_modules.forecasts.tables import backtest_table
from metercast.reports.terminal import describe_panel
from metercast.scoring.assessment import Assessment
from metercast.storage.score_files import RunMetrics, collect_metrics
from metercast.training.backtest import assess
from metercast.training.callbacks import OnForecast
from metercast.training.cost import CostMeter
from metercast.training.refitting import assess_with_refits


def open_part(config: RunConfig, part: Part) -> Forecaster:
    """Return the model on a part of the data, and say what was read and what is left out."""
    model = Predictor(config, torch.device("cpu")).for_scoring(config.data, part)
    data = model.windowed_data
    log.info(f"Read {describe_panel(data.panel)}")
    log_notes([*data.panel.notes, *describe_exclusions(data.panel, data.preparation), *model.notes()])
    if model.uses_covariates():
        announce_covariates(data, [part])
    return model


def score_part(config: RunConfig, model: Forecaster, part: Part, callbacks: Sequence[Callback]) -> Assessment:
    if not config.refit_every:
        return assess(model, part, config.trainer, callbacks, point=config.point)
    trained = resolve("fit", Layer(values={"ckpt_path": config.ckpt_path, "plugin": config.plugins}))
    return assess_with_refits(config, trained, model.windowed_data, callbacks)


def backtest_in_memory(config: RunConfig) -> tuple[pd.DataFrame, pd.DataFrame | None, RunMetrics]:
    """Return the test part's forecasts of the meters and of any totals, and their scores."""
    with CostMeter(energy=False) as meter:
        model, forecasts = open_part(config, "test"), list[Forecast]()
        assessment = score_part(config, model, "test", [OnForecast(forecasts.append)])
        cost = meter.stop(model, None, assessment.seconds)
    panel, levels = model.windowed_data.panel, model.quantiles
    table = backtest_table("series", panel.series, forecasts, panel.grid, levels)
    of_totals = [totals.forecast for totals in assessment.totals]
    totals = backtest_table("group", list(panel.groups), of_totals, panel.grid, levels) if of_totals else None
    return table, totals, collect_metrics(None, model, {"test": assessment}, cost)
