"""From a Prediction to an issue in the archive."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from torch import Tensor

from metercast.config.options import Point
from metercast.datamodules.covariates.names import find_name
from metercast.datamodules.settings import SourceSettings, Trait, settings_with
from metercast.datamodules.windows.windowed import WindowedData
from metercast.forecasting.group_table import GroupTotals
from metercast.forecasting.kept_weather import weather_seen
from metercast.forecasting.prediction import Prediction
from metercast.forecasting.predictor import Predictor
from metercast.lightning_modules.forecaster import Forecaster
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
    issue, errors = describe_issue(predictor, prediction.model, prediction.point)
    panel, meters = prediction.data.panel, issued_meters(issue, prediction, chances)
    with archive.adding(issue) as draft:
        draft.add(replace(meters, backtest_mae=errors.reindex(meters.names).to_numpy(float)))
        if prediction.groups:
            own = None if chances is None else chances[len(panel.series) :]
            draft.add_totals(
                issued_totals(issue, prediction.groups, Hierarchy(panel.groups, panel.series), own)
            )
        draft.add_weather(weather_seen(prediction.data))
    return draft.was_new


def describe_issue(
    predictor: Predictor, model: Forecaster, point: Point
) -> tuple[ForecastMetadata, pd.Series]:
    """Return what the archive says of a prepared model's forecast, and each meter's MAE in its backtest."""
    data = model.windowed_data
    panel, wanted = data.panel, data.wanted
    origin, cutoff = (
        panel.grid.start + int(at[0]) * panel.grid.resolution for at in (wanted.origins, wanted.cutoffs)
    )
    backtest, errors = _backtest(predictor.checkpoint_path, model, point)
    issue = ForecastMetadata(
        name="",
        issued=pd.Timestamp.now("UTC"),
        model=predictor.name_of(model),
        origin=origin,
        cutoff=cutoff,
        steps=int(wanted.lengths[0]),
        resolution=panel.grid.resolution,
        timezone=panel.grid.timezone,
        unit=panel.unit,
        quantiles=list(model.quantiles),
        settings=_kept_settings(data),
        backtest=backtest,
        plan=dict(panel.plan) if panel.plan else None,
    )
    return issue, errors


def issued_meters(
    issue: ForecastMetadata, prediction: Prediction, chances: np.ndarray | None
) -> IssuedForecast:
    data, forecast, meters = prediction.data, prediction.forecast, len(prediction.status)
    return IssuedForecast(
        issue,
        pd.Index(data.panel.series),
        _figures(issue, forecast.values),
        _figures(issue, forecast.quantiles),
        status=prediction.status,
        members=sparse.csr_array((0, meters)),
        scale=data.deviation,
        backtest_mae=np.full(meters, np.nan),
        means=_figures(issue, forecast.means.values) if forecast.means else None,
        chances_above=None if chances is None else chances[:meters],
    )


def issued_totals(
    issue: ForecastMetadata, groups: GroupTotals, hierarchy: Hierarchy, chances: np.ndarray | None
) -> IssuedForecast:
    values, quantiles = (
        _figures(issue, figures) for figures in (groups.forecast.values, groups.forecast.quantiles)
    )
    unknown, members = np.full(len(groups.names), np.nan), hierarchy.membership.T.tocsr()
    return IssuedForecast(
        issue,
        pd.Index(groups.names),
        values,
        quantiles,
        groups.status,
        members,
        unknown,
        unknown,
        values,
        chances,
    )


def _figures(issue: ForecastMetadata, values: Tensor) -> np.ndarray:
    return values[0, :, : issue.steps].float().numpy()


def _kept_settings(data: WindowedData) -> dict[str, Any]:
    """Return what `monitor` needs to read the same export alike: its covariates must not pass for meters."""
    in_the_export = [covariate.name for covariate in data.panel.covariates if not covariate.from_side_file]
    named = [name for name in data.settings.named_covariates if find_name(name, in_the_export)]
    settings = replace(data.settings, timezone=data.panel.grid.timezone, future_covariates=named or None)
    return {name: value for name, value in settings.to_plain().items() if name in KEPT_SETTINGS}


def _backtest(
    checkpoint: Path | None, model: Forecaster, point: Point
) -> tuple[dict[str, Any] | None, pd.Series]:
    """Return the test scores and each meter's MAE from the checkpoint's run, if those were such forecasts."""
    unknown, run = (None, pd.Series(dtype=float)), checkpoint and RunFolder(checkpoint.parent.parent)
    if not run or checkpoint not in (run.best, run.final, run.last) or point != "median":
        return unknown
    trained, used = model.trained_on.settings, model.windowed_data.settings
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
