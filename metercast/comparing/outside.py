"""`compare --against`: runs beside a forecast from elsewhere, such as a grid operator's."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from metercast.comparing.rescoring import open_model, with_scores
from metercast.comparing.runs import ScoredRun
from metercast.comparing.tasks import Task
from metercast.datamodules.errors import InputError, list_names
from metercast.datamodules.loading.schema import TrainingSchema
from metercast.datamodules.loading.steps import RememberingReader
from metercast.datamodules.messages import Message
from metercast.datamodules.notes import Note, log, log_notes, silenced
from metercast.datamodules.panel.panel import Panel, rows_of, take_rows
from metercast.datamodules.panel.timegrid import HOUR, describe_duration
from metercast.datamodules.panel.units import conversion_factor
from metercast.datamodules.settings import DataSettings
from metercast.lightning_modules.forecasts.forecast import Forecast
from metercast.lightning_modules.forecasts.metrics import ForecastErrors
from metercast.storage.run_folder import RunMetrics
from metercast.training.backtest import assess
from metercast.training.callbacks import OnForecast
from metercast.training.trainers import quiet_lightning


class OutsideForecast:
    """A file with one forecast for each meter and time, in any layout that readings may have."""

    def __init__(self, settings: DataSettings, plugins: Sequence[str] = ()) -> None:
        self.settings, self._plugins, self._read = settings, plugins, RememberingReader()
        self._name = Path(str(settings.path)).name

    def join(self, task: Task) -> Task:
        """Return the task with this forecast in it, all scored on the test points that it covers."""
        if "test" not in task.parts or task.metric == "pinball":
            raise InputError(
                Message(
                    "{option.against} sets point forecasts side by side on the test part. Name runs that "
                    "were scored on it, and another {option.metric} than pinball."
                )
            )
        pairs = {name: [self._score(run) for run in runs] for name, runs in task.settings.items()}
        settings = {name: [own for own, _ in scored] for name, scored in pairs.items()}
        first, outside = task.settings[next(iter(pairs))][0], next(iter(pairs.values()))[0][1]
        covered, points = outside.metrics["test"]["points"], first.metrics["test"]["points"]
        if covered < points:
            text = f"{self._name} covers {covered:,} of {points:,} test points. All are scored on only those."
            log_notes([Note("outside_forecast_partial", text)])
        return Task(task.title, {**settings, self._name: [outside]}, ("test",), task.metric, task)

    def _score(self, run: ScoredRun) -> tuple[ScoredRun, ScoredRun]:
        """Return the run and the outside forecast, each scored where the latter has a value."""
        log.info(f"Scoring {run.path} beside {self._name}")
        with quiet_lightning(), silenced():
            config, model = open_model(run, "test", self._plugins)
        data = model.windowed_data
        schedule = data.scoring_loader("test").schedule
        values = torch.from_numpy(self._aligned(data.panel))
        own, outside = (
            ForecastErrors(data.deviation_for(schedule), schedule.origins, levels, data.naive_error)
            for levels in (model.quantiles, ())
        )

        def score(forecast: Forecast) -> None:
            steps = forecast.origins[:, None, None] + torch.arange(forecast.values.shape[2])
            theirs = values[forecast.rows[..., None], steps.clamp(max=values.shape[1] - 1)]
            shared = replace(forecast, observed=forecast.observed & theirs.isfinite())
            own.update(shared)
            outside.update(replace(shared, values=theirs, intervals=None))

        with quiet_lightning(), silenced():
            assess(model, "test", config.trainer, [OnForecast(score)], brief=True, point=config.point)
        if not outside.scores().overall()["points"]:
            start, end = (data.panel.grid.label(int(step)) for step in schedule.origins[[0, -1]])
            raise InputError(
                f"{self._name} has no forecast for the test part of {run.path}, from {start} to {end}. "
                + Message("Give one for that time, or fit with a {data.split} that tests on its period.")
            )
        settings = {"data.horizon": run.settings["data.horizon"]}
        metrics: RunMetrics = {
            "cost": dict.fromkeys(run.metrics["cost"]),
            "data": {"unit": data.panel.unit, "repairs": []},
        }
        unscored = ScoredRun(Path(str(self.settings.path)), self._name, settings, metrics, {}, {}, {}, {})
        return with_scores(run, "test", own.scores(), data), with_scores(
            unscored, "test", outside.scores(), data
        )

    def _aligned(self, panel: Panel) -> np.ndarray:
        """Return the forecast as [meters, steps] of the Panel and in its unit, with NaN where it has none."""
        grid = panel.grid
        settings = replace(
            self.settings, is_forecast=True, screen=False, timezone=self.settings.timezone or grid.timezone
        )
        theirs = self._read(settings, TrainingSchema(resolution=grid.resolution, unit=panel.unit))
        if theirs.grid.resolution != grid.resolution:
            steps = [describe_duration(step) for step in (theirs.grid.resolution, grid.resolution)]
            problem = f"{self._name} has steps of {steps[0]}, and the runs of {steps[1]}. "
            raise InputError(problem + Message("Fit with that {data.resolution}, or add {data.unit}."))
        factor = (
            conversion_factor(theirs.unit, panel.unit, grid.resolution / HOUR)
            if theirs.unit and panel.unit
            else 1
        )
        if factor is None:
            raise InputError(f"{self._name} is in {theirs.unit}, and the runs in {panel.unit}. Convert it.")
        is_single = len(panel.series) == len(theirs.series) == 1
        rows = np.zeros(1, int) if is_single else rows_of(panel.series, theirs.series)
        if (rows < 0).all():
            raise InputError(
                f"{self._name} forecasts {list_names(theirs.series, 5)}, but the runs have the meters "
                + Message(
                    "{names}. Name them alike, or choose one with {data.series}.",
                    names=list_names(panel.series, 5),
                )
            )
        # Without a zone, the runs know only the local clock.
        times = (theirs.grid.times if grid.timezone else theirs.grid.clock)(np.arange(theirs.steps))
        table = pd.DataFrame(take_rows(theirs.load, rows).T * factor, times)
        return (
            table[~times.duplicated()]
            .reindex(grid.times(np.arange(panel.steps)))
            .to_numpy(np.float32)
            .T.copy()
        )
