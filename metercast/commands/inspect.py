"""`inspect`: what is read from a file. This command does not import torch."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa

from metercast.config.flags import read_arguments
from metercast.config.options import InspectOptions
from metercast.config.parsing import parse_options
from metercast.datamodules.buckets import AnyPath, as_path
from metercast.datamodules.errors import InputError
from metercast.datamodules.loading.steps import read_and_assess
from metercast.datamodules.messages import Setting
from metercast.datamodules.notes import log, log_notes
from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.readers.plan import PLAN_SUFFIXES, ReadPlan
from metercast.datamodules.settings import DataSettings
from metercast.reports.data_facts import description, facts
from metercast.reports.terminal import describe_panel
from metercast.storage.files import PICTURES, check_output, replacing, write_text
from metercast.storage.tables import name_column, table_writer, time_column


def main(command: str, args: Sequence[str]) -> int:
    layer = read_arguments(command, args)
    options, settings = parse_options(InspectOptions, layer), DataSettings().updated(layer.section("data"))
    inputs = [*settings.files, *layer.files]
    if options.output:
        check_output(as_path(options.output), inputs)
    if options.plot:
        check_output(as_path(options.plot), inputs, Setting("option.plot"), PICTURES)
    if options.save_plan:
        check_output(as_path(options.save_plan), inputs, Setting("option.save_plan"), PLAN_SUFFIXES)
    panel, qualities = read_and_assess(settings)
    if options.save_plan:
        if not panel.plan:
            raise InputError("The demo fleet is read from no file, so it has no plan to save.")
        write_text(as_path(options.save_plan), ReadPlan.from_plain(panel.plan).to_yaml())
        log.info(f"Wrote the plan to {options.save_plan}")
    if options.output:
        _write_tidy(panel, as_path(options.output))
        log.info(f"Wrote the readings to {options.output}")
    if options.plot:
        from metercast.reports.data_picture import draw_panel

        title, plot = f"{Path(str(settings.path)).name}: {describe_panel(panel)}", as_path(options.plot)
        with replacing(plot) as draft, draft.open("wb") as file:
            draw_panel(panel, qualities, title, file, plot.suffix.lower()[1:] or "png")
        log.info(f"Drew the data in {options.plot}")
    print(json.dumps(facts(panel, qualities), indent=2) if options.json else description(panel, qualities))
    log_notes(note for note in panel.notes if note.level == "warning")
    return 0


def _write_tidy(panel: Panel, path: AnyPath) -> None:
    times = time_column(panel.grid.times(np.arange(panel.steps)), path)
    with table_writer(path, ["series", "timestamp", "load"], panel.series) as append:
        for row, name in enumerate(name_column(panel.series, path)):
            steps = np.flatnonzero(panel.observed[row])
            append([pa.repeat(name, len(steps)), times.take(steps), pa.array(panel.load[row, steps])])
