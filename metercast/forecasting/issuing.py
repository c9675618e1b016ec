"""From a Prediction to an issue in the archive."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from metercast.datamodules.covariates.names import find_name
from metercast.datamodules.settings import SourceSettings, Trait, settings_with
from metercast.datamodules.windows.windowed import WindowedData
from metercast.forecasting.kept_weather import weather_seen
from metercast.forecasting.prediction import Prediction
from metercast.forecasting.predictor import Predictor
from metercast.lightning_modules.forecasts.hierarchy import Hierarchy
from metercast.storage.archive import Archive
from metercast.storage.issues import ForecastMetadata, IssuedForecast
from metercast.storage.run_folder import RunFolder

OF_ONE_FILE = {*settings_with(Trait.PLACE | Trait.EXTENT), "series", "exclude", "past_covariates"}
KEPT_SETTINGS = {*settings_with(kind=SourceSettings), *settings_with(Trait.TIMING), "horizon"} - OF_ONE_FILE


def add_to_archive(
    archive: Archive, predictor: Predictor, prediction: Prediction, chances: np.ndarray | None = None
) -> bool:
    """Add a forecast with its totals and its weather. Return False if the archive has it already.

    `chances` are those of exceeding a limit, as [meters and then totals, steps].
    """
    data, groups = prediction.data, prediction.groups
    panel, wanted = data.panel, data.wanted
    origin, cutoff = (
        panel.grid.start + int(at[0]) * panel.grid.resolution for at in (wanted.origins, wanted.cutoffs)
    )
    backtest, errors = _backtest(predictor.checkpoint_path, prediction)
    issue = ForecastMetadata(
        name="",
        issued=pd.Timestamp.now("UTC"),
        model=predictor.name_of(prediction.model),
        origin=origin,
        cutoff=cutoff,
        steps=int(wanted.lengths[0]),
        resolution=panel.grid.resolution,
        timezone=panel.grid.timezone,
        unit=panel.unit,
        quantiles=list(prediction.model.quantiles),
        settings=_kept_settings(data),
        backtest=backtest,
        plan=dict(panel.plan) if panel.plan else None,
    )
    forecasts = [prediction.forecast, *([groups.forecast] if groups else [])]
    padding = np.full(len(panel.groups), np.nan)
    forecast = IssuedForecast(
        issue,
        pd.Index([*panel.series, *panel.groups]),
        torch.cat([part.values[0, :, : issue.steps].float() for part in forecasts]).numpy(),
        torch.cat([part.quantiles[0, :, : issue.steps].float() for part in forecasts]).numpy(),
        np.append(prediction.status, groups.status) if groups else prediction.status,
        Hierarchy(panel.groups, panel.series).membership.T.tocsr(),
        np.append(data.deviation, padding),
        np.append(errors.reindex(panel.series).to_numpy(float), padding),
        _means(prediction, issue.steps),
        chances,
    )
    return archive.add(forecast, weather_seen(data))


def _means(prediction: Prediction, steps: int) -> np.ndarray | None:
    if not (means := prediction.forecast.means):
        return None
    totals = [prediction.groups.forecast.values] if prediction.groups else []
    return torch.cat([means.values, *totals], dim=1)[0, :, :steps].float().numpy()


def _kept_settings(data: WindowedData) -> dict[str, Any]:
    """Return what `monitor` needs to read the same export alike: its covariates must not pass for meters."""
    in_the_export = [covariate.name for covariate in data.panel.covariates if not covariate.from_side_file]
    named = [name for name in data.settings.named_covariates if find_name(name, in_the_export)]
    settings = replace(data.settings, timezone=data.panel.grid.timezone, future_covariates=named or None)
    return {name: value for name, value in settings.to_plain().items() if name in KEPT_SETTINGS}


def _backtest(checkpoint: Path | None, prediction: Prediction) -> tuple[dict[str, Any] | None, pd.Series]:
    """Return the test scores and each meter's MAE from the checkpoint's run, if those were such forecasts."""
    unknown, run = (None, pd.Series(dtype=float)), checkpoint and RunFolder(checkpoint.parent.parent)
    if not run or checkpoint not in (run.best, run.final, run.last) or prediction.point != "median":
        return unknown
    trained, used = prediction.model.trained_on.settings, prediction.data.settings
    if any(getattr(trained, name) != getattr(used, name) for name in settings_with(Trait.TIMING)):
        return unknown
    try:
        metrics, errors = (
            run.metrics,
            pd.read_parquet(run.path / "errors.parquet", filters=[("part", "=", "test")]),
        )
        week, labels = metrics.get("persistence", {}).get("test"), metrics.get("labels", [])
        scores = metrics["test"] | {"week": week, "labels": labels}
        return scores, errors.dropna(subset="series").set_index("series")["mae"]
    except (OSError, ValueError, KeyError):
        return unknown  # A forecast needs no file but its checkpoint.
