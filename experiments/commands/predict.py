"""`predict`: forecast every meter from one origin."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from datamodules import ranks
from datamodules.datamodule import LoadDataModule
from datamodules.errors import MOST_NAMED, InputError, list_names
from datamodules.opening import open_for_forecast
from datamodules.timegrid import HOUR, parse_duration
from evaluation.forecast import Forecast
from evaluation.totals import Totals
from experiments.files import PICTURES, check_output, replacing
from experiments.forecast_files import in_order, statuses, totals_path, write_forecast
from experiments.lightning_cli import Job, parse_job
from experiments.processes import run_on_devices
from experiments.terminal import count, describe_panel, say, say_notes
from experiments.trainers import quiet_lightning
from experiments.watching import watch_forecasts

STATUS_NOTES = {
    "stale": "Status stale (their readings stop before the origin)",
    "fallback": "Status fallback (the last known week is repeated, as the model has nothing to go on)",
    "none": "Status none (no readings before the origin, so the forecast is empty)",
}


def main(command: str, args: Sequence[str]) -> int:
    if not (job := parse_job(command, args)):
        return 0

    def work() -> int:
        data, status = predict(job)
        unit = f" in {data.panel.unit}" if data.panel.unit else ""
        print(
            f"Wrote {count(int(data.wanted.lengths[0]), 'step')} from "
            f"{data.panel.grid.label(int(data.wanted.origins[0]))} for "
            f"{count(len(status), 'meter')}{unit} to {job.options.output}"
        )
        if data.panel.groups:
            print(
                f"Wrote {count(len(data.panel.groups), 'total')} to {totals_path(Path(job.options.output))}"
            )
        if job.options.plot:
            print(f"Drew the forecast in {job.options.plot}")
        return int(job.options.strict and (status != "ok").any())

    with quiet_lightning():
        return run_on_devices([command, *args], job.trainer, work)


def predict(job: Job) -> tuple[LoadDataModule, np.ndarray]:
    """Returns the data and each meter's status."""
    assert job.checkpoint
    options, model = job.options, job.model
    if not options.output:
        raise InputError("predict needs a file for the forecast. Add --output forecast.csv.")
    if job.trainer.get("limit_predict_batches") is not None or job.trainer.get("fast_dev_run"):
        raise InputError(
            "predict forecasts every meter. Choose meters with --data.series, not a trainer's limit."
        )
    output, inputs = Path(options.output), [*job.data.files, str(job.checkpoint.path)]
    check_output(output, inputs)
    if options.plot:
        check_output(Path(options.plot), inputs, "--plot", PICTURES)
    data = open_for_forecast(job.data, job.cutting(), job.checkpoint.preparation, options.origin, options.day)
    if data.panel.groups:
        check_output(totals_path(output), inputs)
    if options.max_age:
        _check_age(data, options.max_age, live=not options.origin and not options.day)
    job.checkpoint.restore(model, data)
    say(f"Read {describe_panel(data.panel)}")
    parts: list[Forecast] = []
    watch_forecasts(model, data.predict_dataloader(), job.trainer, parts.append)
    forecast = in_order(parts)
    status, series = statuses(forecast, data), np.array(data.panel.series, dtype=object)
    notes = [
        f"{note}: {list_names(series[status == name], MOST_NAMED)}."
        for name, note in STATUS_NOTES.items()
        if name in status
    ]
    say_notes([*data.panel.repairs, *_untrained_note(data, status), *notes])
    if ranks.is_first():
        write_forecast(
            output, "series", data.panel.series, forecast, data, model.quantiles, {"status": status}
        )
        if data.panel.groups:
            _write_totals(job, data, forecast, status)
        if options.plot:
            _draw(Path(options.plot), data, forecast, status)
    return data, status


def _check_age(data: LoadDataModule, limit: str, live: bool) -> None:
    """Against the clock, or against the moment at which a forecast that is asked for by name is made."""
    panel, grid = data.panel, data.panel.grid
    now = pd.Timestamp.now("UTC").tz_localize(None) if grid.timezone else pd.Timestamp.now()
    made = grid.start + int(data.wanted.cutoffs[0]) * grid.resolution + data.timing.delay
    if (age := (now if live else made) - panel.end) > parse_duration(limit, "--max_age"):
        raise InputError(
            f"The readings end at {grid.label(panel.steps)}, {age / HOUR:,.1f} hours "
            f"{'ago' if live else 'before the forecast is made'}, and --max_age is "
            f"{limit}. Export newer ones."
        )


def _write_totals(job: Job, data: LoadDataModule, forecast: Forecast, status: np.ndarray) -> None:
    totals = Totals(data.panel.groups, data.panel.series, data.wanted, scored=False)
    totals.add(forecast)
    summed = totals.forecast(job.model.quantiles, job.model.corrections_of_totals(totals.names))
    meters = totals.meters[0, :, 0].numpy()
    weak = (np.isin(status, ("stale", "fallback")) @ totals.membership).astype(int)
    facts = {"meters": meters, "missing": totals.sizes - meters, "not_ok": weak}
    write_forecast(
        totals_path(Path(job.options.output)), "group", totals.names, summed, data, job.model.quantiles, facts
    )
    names = np.array(totals.names, dtype=object)
    if (short := facts["missing"] > 0).any():
        say_notes([f"Totals that lack some of their meters: {list_names(names[short], 10)}."])
    if (
        summed.intervals
        and (bare := summed.intervals.values[0, :, 0, 0].isnan().numpy() & (meters > 0)).any()
    ):
        say_notes(
            [f"No interval was calibrated for {list_names(names[bare], 10)}. Fit with this --data.meters."]
        )


def _draw(path: Path, data: LoadDataModule, forecast: Forecast, status: np.ndarray) -> None:
    from evaluation.drawing import save_figure  # matplotlib takes a second to import.
    from evaluation.forecast_pictures import draw_forecast

    with replacing(path) as draft:
        save_figure(
            draw_forecast(data.panel, forecast, int(data.wanted.lengths[0]), status),
            draft,
            path.suffix.lower()[1:] or "png",
        )


def _untrained_note(data: LoadDataModule, status: np.ndarray) -> list[str]:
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
            if located.model is None
            for model, windows, _ in data.share_out(located)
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
