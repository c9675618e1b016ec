"""`explain`: what makes up the forecast of one meter or total."""

from collections.abc import Sequence

from metercast.config.lightning_cli import parse_command
from metercast.config.options import ExplainOptions
from metercast.datamodules.buckets import as_path
from metercast.datamodules.errors import InputError
from metercast.datamodules.notes import log, log_notes
from metercast.datamodules.preparation.forecast_time import ForecastTime
from metercast.explaining.explanation import Explanation
from metercast.explaining.report import explanation_page, parts_table
from metercast.explaining.subject import Subject
from metercast.forecasting.predictor import Predictor
from metercast.forecasting.request import ForecastRequest
from metercast.reports.terminal import describe_panel, format_table
from metercast.storage.archive import Archive
from metercast.storage.files import write_text
from metercast.storage.folders import check_results_folder
from metercast.storage.tables import write_table
from metercast.training.trainers import device_of, quiet_lightning

TABLE, REPORT, HEADER = "contributions.csv", "report.html", "series,timestamp,part,value"


def main(command: str, args: Sequence[str]) -> int:
    config, options = parse_command(ExplainOptions, args)
    if options.series is None or not options.output:
        raise InputError("explain needs a meter or a group, and a folder. Add --series NAME --output DIR.")
    folder, archive = as_path(options.output), Archive.at(options.archive) if options.archive else None
    check_results_folder(folder, (TABLE, REPORT), config.input_files, ours=(TABLE, HEADER))
    if archive:
        archive.check_usable(config.input_files, [folder])
    with quiet_lightning():
        predictor = Predictor(config, device_of(config.trainer))
    request = ForecastRequest(config.data, ForecastTime(options.origin, options.day), archive=archive)
    panel = predictor.read(request)
    log.info(f"Read {describe_panel(panel)}")
    explanation = Explanation.of(Subject.of(predictor.prepare(request, panel), options.series))
    log_notes(explanation.notes + explanation.warnings)
    page = explanation_page(explanation, predictor.name, list(map(str, explanation.notes))).html()
    write_table(folder / TABLE, explanation.table)
    write_text(folder / REPORT, page)
    lines = [explanation.headline, format_table(parts_table(explanation)), explanation.sensitivity]
    print("", *filter(None, lines), f"\nWrote the parts of each step and the report to {folder}", sep="\n")
    return 0
