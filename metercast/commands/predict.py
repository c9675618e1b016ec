"""`predict`: forecast every meter from one origin."""

from collections.abc import Sequence
from pathlib import Path

from datamodules import ranks
from datamodules.errors import InputError
from datamodules.messages import count, log, log_notes
from datamodules.windows.opening import Request
from metercast.config.resolving import parse_command
from metercast.config.run_config import RunConfig
from metercast.forecasting.predictor import Prediction
from metercast.forecasting.untrained import open_predictor
from metercast.reports.terminal import describe_panel
from metercast.storage.files import PICTURES, check_output, replacing
from metercast.storage.forecast_files import notes_path, totals_path, write_forecast, write_notes
from metercast.training.processes import run_on_devices
from metercast.training.trainers import device_of


def main(command: str, args: Sequence[str]) -> int:
    config = parse_command(command, args)
    return run_on_devices(config, _predict) if config else 0


def _predict(config: RunConfig) -> int:
    if not config.output:
        raise InputError("predict needs a file for the forecast. Add --output forecast.csv.")
    if config.trainer.get("limit_predict_batches") is not None or config.trainer.get("fast_dev_run"):
        remedy = "Choose meters with --data.series, not a trainer's limit."
        raise InputError(f"predict forecasts every meter. {remedy}")
    output, inputs = Path(config.output), config.input_files
    check_output(output, inputs)
    if config.plot:
        check_output(Path(config.plot), inputs, "--plot", PICTURES)
    predictor = open_predictor(config, device_of(config.trainer))
    request = Request(config.origin, config.day, config.max_age)
    panel = predictor.read(config.data, request)
    check_output(notes_path(output), inputs)
    if panel.groups:
        check_output(totals_path(output), inputs)
    log.info(f"Read {describe_panel(panel)}")
    prediction = predictor.predict(panel, config.data, request, config.point, shared=True)
    log_notes(prediction.sentences)
    if ranks.is_first():
        _write(prediction, output, config.plot)
    return int(config.strict and (prediction.status != "ok").any())


def _write(prediction: Prediction, output: Path, plot: str | None) -> None:
    panel, wanted = prediction.data.panel, prediction.data.wanted
    write_forecast(output, prediction.table)
    steps, unit = int(wanted.lengths[0]), f" in {panel.unit}" if panel.unit else ""
    meters, origin = count(len(panel.series), "meter"), panel.grid.label(int(wanted.origins[0]))
    lines = [f"Wrote {count(steps, 'step')} from {origin} for {meters}{unit} to {output}"]
    if prediction.totals is not None:
        write_forecast(totals_path(output), prediction.totals)
        lines.append(f"Wrote {count(len(panel.groups), 'total')} to {totals_path(output)}")
    if len(notes := prediction.notes):
        write_notes(notes_path(output), notes)
        lines.append(f"Wrote {count(len(notes), 'note')} to {notes_path(output)}")
    else:
        notes_path(output).unlink(missing_ok=True)  # Yesterday's would seem to be about this forecast.
    if plot:
        from metercast.reports.drawing import save_figure  # matplotlib takes a second to import.
        from metercast.reports.forecast_pictures import draw_forecast

        figure = draw_forecast(panel, prediction.forecast, steps, prediction.status)
        with replacing(Path(plot)) as draft:
            save_figure(figure, draft, Path(plot).suffix.lower()[1:] or "png")
        lines.append(f"Drew the forecast in {plot}")
    print(*lines, sep="\n")
