"""`monitor`: score an archive against the readings, and raise alerts. This command does not import torch."""

from collections.abc import Sequence

from metercast.config.flags import read_arguments
from metercast.config.options import MonitorOptions
from metercast.config.parsing import parse_options
from metercast.datamodules.buckets import as_path
from metercast.datamodules.errors import InputError
from metercast.datamodules.notes import log, log_notes
from metercast.datamodules.settings import DataSettings
from metercast.monitoring.monitor import review
from metercast.monitoring.report import monitor_page
from metercast.monitoring.results import ALERTS_HEADER, FILES, describe, write_results
from metercast.reports.terminal import describe_panel
from metercast.storage.archive import Archive
from metercast.storage.files import write_text
from metercast.storage.folders import check_results_folder


def main(command: str, args: Sequence[str]) -> int:
    layer = read_arguments(command, args)
    options, given = parse_options(MonitorOptions, layer), layer.section("data")
    if not (options.archive and options.output and given.get("path")):
        example = "monitor --archive archive --data.path load.csv --output monitor"
        raise InputError(
            f"monitor needs an archive, the readings and a folder for its results, as in `{example}`."
        )
    archive, folder = Archive.at(options.archive), as_path(options.output)
    inputs = [*DataSettings().updated(given).files, *layer.files]
    archive.check_usable(inputs, [folder])
    check_results_folder(folder, FILES, inputs, ours=("alerts.csv", ALERTS_HEADER))
    found = review(archive, given, options.since)
    log.info(f"Read {describe_panel(found.panel)}")
    log_notes(found.notes)
    write_results(folder, found)
    write_text(folder / "report.html", monitor_page(found).html())
    print(f"\n{describe(found)}\n\nWrote the scores, the alerts and the report to {folder}")
    return int(options.strict and len(found.alerts) > 0)
