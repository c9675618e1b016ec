"""`predict`: forecast every meter from one origin."""

from collections.abc import Sequence
from pathlib import Path
from typing import cast

import numpy as np

from datamodules.datamodule import LoadDataModule
from datamodules.errors import InputError, list_names
from datamodules.opening import open_for_forecast
from evaluation.forecast import Forecast
from experiments.files import check_output
from experiments.forecast_files import write_forecast
from experiments.lightning_cli import Job, parse_job
from experiments.terminal import count, describe_panel, say, say_notes
from experiments.trainers import build_trainer, quiet_lightning

STATUS_NOTES = {
    "stale": "Status stale (their readings stop before the origin)",
    "fallback": "Status fallback (the last known week is repeated, as the model has nothing to go on)",
    "none": "Status none (no readings before the origin, so the forecast is empty)",
}


def main(command: str, args: Sequence[str]) -> int:
    if job := parse_job(command, args):
        with quiet_lightning():
            data, status = predict(job)
        unit = f" in {data.panel.unit}" if data.panel.unit else ""
        print(
            f"Wrote {count(data.horizon, 'step')} from {data.panel.grid.label(data.origin)} for "
            f"{count(len(status), 'meter')}{unit} to {job.options.output}"
        )
        if job.options.strict and (status != "ok").any():
            return 1
    return 0


def predict(job: Job) -> tuple[LoadDataModule, np.ndarray]:
    """Returns the data and each meter's status."""
    assert job.checkpoint
    if not job.options.output:
        raise InputError("predict needs a file for the forecast. Add --output forecast.csv.")
    if job.trainer.get("limit_predict_batches") is not None or job.trainer.get("fast_dev_run"):
        raise InputError(
            "predict forecasts every meter. Choose meters with --data.series, not a trainer's limit."
        )
    output = Path(job.options.output)
    check_output(output, [*job.data.files, str(job.checkpoint.path)])
    data = open_for_forecast(job.data, job.cutting(), job.checkpoint.preparation, job.options.origin)
    job.checkpoint.restore(job.model, data)
    say(f"Read {describe_panel(data.panel)}")
    forecasts = build_trainer(job.trainer, [], []).predict(job.model, datamodule=data)
    status = write_forecast(output, data, cast(list[Forecast], forecasts), job.model.quantiles)

    series = np.array(data.panel.series, dtype=object)
    notes = [
        f"{note}: {list_names(series[status == name])}."
        for name, note in STATUS_NOTES.items()
        if name in status
    ]
    say_notes([*data.panel.repairs, *_untrained_note(data, status), *notes])
    return data, status


def _untrained_note(data: LoadDataModule, status: np.ndarray) -> list[str]:
    others = data.groups[-1]
    names = list_names(data.panel.series[row] for row in others.rows.ravel() if status[row] != "none")
    if not names:
        return []
    if data.preparation.grouping.centres is not None:
        nearest = [
            f"{data.panel.series[row]} (cluster {model + 1})"
            for located in data.predict_dataloader()
            if located.model is None
            for model, windows, _ in data.share_out(located)
            for row in located.rows[windows].flatten().tolist()
            if status[row] != "none"
        ]
        return [
            f"Not trained on, so forecast by the cluster nearest to their lookback: {list_names(nearest)}."
        ]
    if others.model is None:
        return [
            f"This {data.settings.strategy} model was not trained on {names}. "
            "Train again with them, or use a global model."
        ]
    return [f"The model was not trained on {names}, and forecasts them from their lookback alone."]
