"""`predict`: forecast every meter from one origin."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import numpy as np

from metercast.config.lightning_cli import parse_command
from metercast.config.options import PredictOptions
from metercast.config.run_config import RunConfig
from metercast.datamodules import ranks
from metercast.datamodules.buckets import as_path
from metercast.datamodules.errors import InputError
from metercast.datamodules.loading.joining import ChosenLoad
from metercast.datamodules.messages import count
from metercast.datamodules.notes import log, log_notes
from metercast.datamodules.preparation.forecast_time import ForecastTime
from metercast.datamodules.windows.windowed import WindowedData
from metercast.fleet.fleet import Fleet
from metercast.fleet.forecast import FleetForecast
from metercast.fleet.local.opening import opened
from metercast.fleet.writing import write_outputs
from metercast.forecasting.issuing import add_to_archive
from metercast.forecasting.prediction import Prediction
from metercast.forecasting.predictor import Predictor
from metercast.forecasting.request import ForecastRequest
from metercast.forecasting.what_if import parse_changes
from metercast.reports.terminal import describe_panel
from metercast.storage.archive import Archive
from metercast.storage.files import PICTURES, check_output, replacing, summary_stream
from metercast.storage.outputs import Output, open_output
from metercast.training.processes import run_on_devices
from metercast.training.trainers import device_of

MOST_METERS_BACKTESTED = 50


def main(command: str, args: Sequence[str]) -> int:
    config, options = parse_command(PredictOptions, args)
    return run_on_devices(config, partial(_predict, options))


def _predict(options: PredictOptions, config: RunConfig) -> int:
    request = _request(options, config)
    output, predictor = (
        _checked_output(options, config, request.archive),
        Predictor(config, device_of(config.trainer)),
    )
    with opened(predictor, request, options.workers, options.meters_per_piece) as source:
        if isinstance(source, Fleet):
            status = _in_pieces(source, predictor, request, output, options)
        else:
            status = _at_once(source, predictor, request, output, options)
    return int(options.strict and (status != "ok").any())


def _at_once(
    load: ChosenLoad, predictor: Predictor, request: ForecastRequest, output: Output, options: PredictOptions
) -> np.ndarray:
    panel = predictor.read(request, load)
    log.info(f"Read {describe_panel(panel)}")
    output.check(["totals"] * bool(panel.groups))
    prediction = predictor.forecast(request, panel)
    log_notes(prediction.notes + prediction.status_notes)
    if not ranks.is_first():
        return prediction.status
    with output.writing() as write:
        for kind, rows in {"forecast": prediction.table, **prediction.side_tables}.items():
            write(kind, rows)
    sizes = len(prediction.status), len(panel.groups), len(prediction.side_tables["notes"])
    _say_written(output, prediction.data, *sizes)
    if options.plot:
        _plot(prediction, len(prediction.status), output, options)
    if request.archive:
        is_new = not request.what_if and add_to_archive(
            request.archive, predictor, prediction, prediction.periods.chances
        )
        _say(output, _describe_archiving(request, predictor.name_of(prediction.model), is_new))
    is_quick = len(prediction.status) <= MOST_METERS_BACKTESTED and not predictor.model.has_external_weights
    backtest = predictor.recent_backtest(prediction) if is_quick and not request.what_if else None
    if backtest and (sentence := backtest.describe()):
        _say(output, sentence)
    return prediction.status


def _in_pieces(
    fleet: Fleet, predictor: Predictor, request: ForecastRequest, output: Output, options: PredictOptions
) -> np.ndarray:
    forecast, groups = (
        FleetForecast(predictor, request, fleet, is_drawn=bool(options.plot)),
        fleet.outline.panel.groups,
    )
    data, meters = forecast.model.windowed_data, len(forecast.series)
    log.info(
        f"Read {describe_panel(replace(data.panel, series=forecast.series))}, in {len(fleet.pieces):,} pieces"
    )
    output.check(["totals"] * bool(groups))
    adding = request.archive.adding(forecast.issue) if request.archive and forecast.issue else nullcontext()
    with adding as draft, output.writing() as write:
        write_outputs(forecast.outputs(), write, draft)
        log_notes(forecast.notes + forecast.status_notes)
    _say_written(output, data, meters, len(groups), forecast.findings)
    if options.plot:
        _plot(forecast.for_a_picture(), meters, output, options)
    if request.archive:
        _say(
            output,
            _describe_archiving(request, predictor.name_of(forecast.model), bool(draft and draft.was_new)),
        )
    return forecast.status


def _checked_output(options: PredictOptions, config: RunConfig, archive: Archive | None) -> Output:
    if not options.output:
        raise InputError("predict needs a file for the forecast. Add --output forecast.csv.")
    if config.trainer.get("limit_predict_batches") is not None or config.trainer.get("fast_dev_run"):
        remedy = "Choose meters with --data.series, not a trainer's limit."
        raise InputError(f"predict forecasts every meter. {remedy}")
    inputs = config.input_files
    output = open_output(options.output, options.output_table, inputs, config.data)
    output.check([*["daily"] * options.daily, *["monthly"] * options.monthly])
    if plot := as_path(options.plot) if options.plot else None:
        check_output(plot, inputs, "--plot", PICTURES)
    if archive:
        archive.check_usable(inputs, [path for path in (output.path, plot) if path])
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
        archive=Archive.at(options.archive) if options.archive else None,
        adapt=options.adapt,
        across_ranks=True,
    )


def _say(output: Output, line: str) -> None:
    print(line, file=summary_stream(output.path))


def _say_written(output: Output, data: WindowedData, meters: int, totals: int, notes: int) -> None:
    panel, wanted = data.panel, data.wanted
    steps, unit = count(int(wanted.lengths[0]), "step"), f" in {panel.unit}" if panel.unit else ""
    origin = panel.grid.label(int(wanted.origins[0]))
    contents = {
        "forecast": f"{steps} from {origin} for {count(meters, 'meter')}{unit}",
        "totals": count(totals, "total"),
        "daily": "each day's energy and peak",
        "monthly": "each month's energy and peak",
        "notes": count(notes, "note"),
    }
    for kind in filter(output.places.__contains__, contents):
        _say(output, f"Wrote {contents[kind]} to {output.places[kind]}")


def _describe_archiving(request: ForecastRequest, model: str, is_new: bool) -> str:
    assert request.archive
    if is_new:
        return f"Added the forecast of {model} to {request.archive.path}"
    why = "as a --what_if is no issued forecast" if request.what_if else "which has this forecast already"
    return f"Added nothing to {request.archive.path}, {why}"


def _plot(prediction: Prediction, meters: int, output: Output, options: PredictOptions) -> None:
    from metercast.forecasting.picture import forecast_figure  # matplotlib takes a second to import.
    from metercast.reports.drawing import save_figure

    assert options.plot
    figure, path = forecast_figure(prediction, options.limit, meters), as_path(options.plot)
    with replacing(path) as draft:
        save_figure(figure, draft, path.suffix.lower()[1:] or "png")
    _say(output, f"Drew the forecast in {path}")
