"""`predict`: forecast every meter from one origin."""

from collections.abc import Sequence
from pathlib import Path

from metercast.config.resolving import parse_command
from metercast.config.run_config import RunConfig
from metercast.datamodules import ranks
from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import count
from metercast.datamodules.notes import log, log_notes
from metercast.datamodules.preparation.forecast_time import ForecastTime
from metercast.forecasting.issuing import add_to_archive
from metercast.forecasting.prediction import Prediction, with_a_total
from metercast.forecasting.predictor import Predictor
from metercast.forecasting.request import ForecastRequest
from metercast.forecasting.what_if import parse_changes
from metercast.reports.terminal import describe_panel
from metercast.storage.archive import Archive
from metercast.storage.files import PICTURES, check_output, replacing
from metercast.storage.forecast_files import beside
from metercast.storage.tables import write_table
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
    changes, archive = (
        parse_changes(config.what_if),
        Archive(Path(config.archive)) if config.archive else None,
    )
    if archive:
        archive.check_usable(inputs, [output, *([Path(config.plot)] if config.plot else [])])
    predictor = Predictor(config, device_of(config.trainer))
    request = ForecastRequest(
        config.data,
        ForecastTime(config.origin, config.day, config.max_age),
        point=config.point,
        what_if=changes,
        daily=config.daily,
        archive=archive,
        adapt=config.adapt,
        across_ranks=True,
    )
    panel = predictor.read(request)
    for kind in ("notes", *["totals"] * bool(panel.groups), *["daily"] * config.daily):
        check_output(beside(output, kind), inputs)
    log.info(f"Read {describe_panel(panel)}")
    if archive:
        archive.check_fits(panel.grid.resolution, panel.grid.timezone, panel.unit)
    prediction = predictor.forecast(request, panel)
    log_notes(prediction.notes + prediction.status_notes)
    if ranks.is_first():
        _write(prediction, output, config.plot)
        if archive and changes:
            print(f"Added nothing to {archive.path}, as a --what_if is no issued forecast")
        elif archive and add_to_archive(archive, predictor, prediction):
            print(f"Added the forecast of {predictor.name} to {archive.path}")
        elif archive:
            print(f"Added nothing to {archive.path}, which has this forecast already")
    return int(config.strict and (prediction.status != "ok").any())


def _write(prediction: Prediction, output: Path, plot: str | None) -> None:
    panel, wanted = prediction.data.panel, prediction.data.wanted
    write_table(output, prediction.table)
    steps, unit = int(wanted.lengths[0]), f" in {panel.unit}" if panel.unit else ""
    meters, origin = count(len(panel.series), "meter"), panel.grid.label(int(wanted.origins[0]))
    lines = [f"Wrote {count(steps, 'step')} from {origin} for {meters}{unit} to {output}"]
    totals, notes = beside(output, "totals"), beside(output, "notes")
    if prediction.totals is not None:
        write_table(totals, prediction.totals)
        lines.append(f"Wrote {count(len(panel.groups), 'total')} to {totals}")
    if daily := prediction.daily:
        write_table(beside(output, "daily"), daily.table)
        lines.append(f"Wrote each day's energy and peak to {beside(output, 'daily')}")
    if len(findings := prediction.reasons):
        write_table(notes, findings)
        lines.append(f"Wrote {count(len(findings), 'note')} to {notes}")
    else:
        notes.unlink(missing_ok=True)  # Yesterday's would seem to be about this forecast.
    if plot:
        _plot(prediction, Path(plot))
        lines.append(f"Drew the forecast in {plot}")
    print(*lines, sep="\n")


def _plot(prediction: Prediction, path: Path) -> None:
    from metercast.reports.drawing import save_figure  # matplotlib takes a second to import.
    from metercast.reports.forecast_pictures import draw_forecast

    grouped = with_a_total(prediction)
    totals = (grouped.data.panel.groups, grouped.groups.forecast) if grouped.groups else None
    figure = draw_forecast(prediction.data, prediction.forecast, prediction.status, totals)
    with replacing(path) as draft:
        save_figure(figure, draft, path.suffix.lower()[1:] or "png")
