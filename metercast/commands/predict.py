"""`predict`: forecast every meter from one origin."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain
from pathlib import Path

from metercast.config.lightning_cli import parse_command
from metercast.config.options import PredictOptions
from metercast.config.run_config import RunConfig
from metercast.datamodules import ranks
from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import count
from metercast.datamodules.notes import log, log_notes
from metercast.datamodules.preparation.forecast_time import ForecastTime
from metercast.forecasting.issuing import add_to_archive
from metercast.forecasting.prediction import Prediction
from metercast.forecasting.predictor import Predictor
from metercast.forecasting.request import ForecastRequest
from metercast.forecasting.what_if import parse_changes
from metercast.reports.terminal import describe_panel
from metercast.storage.archive import Archive
from metercast.storage.files import PICTURES, check_output, replacing, summary_stream
from metercast.storage.forecast_files import check_forecast_output, write_forecast
from metercast.training.processes import run_on_devices
from metercast.training.trainers import device_of

MOST_METERS_BACKTESTED = 50


def main(command: str, args: Sequence[str]) -> int:
    config, options = parse_command(PredictOptions, args)
    return run_on_devices(config, partial(_predict, options))


def _predict(options: PredictOptions, config: RunConfig) -> int:
    output, request = _checked_output(options, config), _request(options, config)
    predictor = Predictor(config, device_of(config.trainer))
    panel = predictor.read(request)
    log.info(f"Read {describe_panel(panel)}")
    if panel.groups:
        check_forecast_output(output, config.input_files, ["totals"])
    prediction = predictor.forecast(request, panel)
    log_notes(prediction.notes + prediction.status_notes)
    if ranks.is_first():
        done = chain(_write(prediction, output, options, config), _issue(prediction, request, predictor))
        for line in chain(done, _recent_scores(prediction, request, predictor)):
            print(line, file=summary_stream(output))
    return int(options.strict and (prediction.status != "ok").any())


def _checked_output(options: PredictOptions, config: RunConfig) -> Path:
    if not options.output:
        raise InputError("predict needs a file for the forecast. Add --output forecast.csv.")
    if config.trainer.get("limit_predict_batches") is not None or config.trainer.get("fast_dev_run"):
        remedy = "Choose meters with --data.series, not a trainer's limit."
        raise InputError(f"predict forecasts every meter. {remedy}")
    output, inputs = Path(options.output), config.input_files
    check_forecast_output(output, inputs, [*["daily"] * options.daily, *["monthly"] * options.monthly])
    if options.plot:
        check_output(Path(options.plot), inputs, "--plot", PICTURES)
    if options.archive:
        outputs = [output, *([Path(options.plot)] if options.plot else [])]
        Archive(Path(options.archive)).check_usable(inputs, outputs)
    return output


def _request(options: PredictOptions, config: RunConfig) -> ForecastRequest:
    return ForecastRequest(
        config.data,
        ForecastTime(options.origin, options.day, options.max_age),
        point=options.point,
        what_if=parse_changes(options.what_if),
        daily=options.daily,
        monthly=options.monthly,
        limit=options.limit,
        archive=Archive(Path(options.archive)) if options.archive else None,
        adapt=options.adapt,
        across_ranks=True,
    )


def _write(prediction: Prediction, output: Path, options: PredictOptions, config: RunConfig) -> Iterator[str]:
    """Write the files, and yield a line on each."""
    panel, wanted, sides = prediction.data.panel, prediction.data.wanted, prediction.side_tables
    paths = write_forecast(output, config.input_files, prediction.table, sides)
    steps, unit = count(int(wanted.lengths[0]), "step"), f" in {panel.unit}" if panel.unit else ""
    meters, origin = count(len(panel.series), "meter"), panel.grid.label(int(wanted.origins[0]))
    yield f"Wrote {steps} from {origin} for {meters}{unit} to {output}"
    contents = {
        "totals": count(len(panel.groups), "total"),
        "notes": count(len(sides["notes"]), "note"),
        "daily": "each day's energy and peak",
        "monthly": "each month's energy and peak",
    }
    yield from (f"Wrote {contents[kind]} to {path}" for kind, path in paths.items())
    if options.plot:
        _plot(prediction, Path(options.plot), options.limit)
        yield f"Drew the forecast in {options.plot}"


def _issue(prediction: Prediction, request: ForecastRequest, predictor: Predictor) -> Iterator[str]:
    if not (archive := request.archive):
        return
    if request.what_if:
        yield f"Added nothing to {archive.path}, as a --what_if is no issued forecast"
    elif add_to_archive(archive, predictor, prediction, prediction.periods.chances):
        yield f"Added the forecast of {predictor.name_of(prediction.model)} to {archive.path}"
    else:
        yield f"Added nothing to {archive.path}, which has this forecast already"


def _recent_scores(prediction: Prediction, request: ForecastRequest, predictor: Predictor) -> Iterator[str]:
    """Say how such forecasts did lately, where that is quick."""
    is_quick = len(prediction.status) <= MOST_METERS_BACKTESTED and not predictor.model.has_external_weights
    backtest = predictor.recent_backtest(prediction) if is_quick and not request.what_if else None
    if backtest and (sentence := backtest.describe()):
        yield sentence


def _plot(prediction: Prediction, path: Path, limit: float | None) -> None:
    from metercast.forecasting.picture import forecast_figure  # matplotlib takes a second to import.
    from metercast.reports.drawing import save_figure

    figure = forecast_figure(prediction, limit)
    with replacing(path) as draft:
        save_figure(figure, draft, path.suffix.lower()[1:] or "png")
