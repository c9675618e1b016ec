"""`inspect`: what is read from a file. Does not import torch."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
from jsonargparse import Namespace

from datamodules.calendar import holiday_calendar
from datamodules.panel import Panel
from datamodules.quality import Quality, assess
from datamodules.readers.source import read_panel
from datamodules.settings import DataSettings
from experiments.config import read_arguments
from experiments.data_facts import description, facts
from experiments.files import PICTURES, check_output, replacing
from experiments.parsing import ShortErrors, parser_settings
from experiments.plugins import take_plugins
from experiments.tables import TimeColumn, name_column, table_writer
from experiments.terminal import describe_panel, say
from experiments.usage import USAGES


def main(command: str, args: Sequence[str]) -> int:
    options = parse_options(args)
    panel, qualities = inspect(options)
    print(json.dumps(facts(panel, qualities), indent=2) if options.json else description(panel, qualities))
    if options.output:
        say(f"Wrote the readings to {options.output}")
    if options.plot:
        say(f"Drew the data in {options.plot}")
    return 0


def parse_options(args: Sequence[str]) -> Namespace:
    parser = ShortErrors(**parser_settings("inspect", USAGES["inspect"].description))
    parser.add_argument(
        "-c", "--config", type=str | None, help="A YAML file, of which the data section is used."
    )
    parser.add_argument("--json", action="store_true", help="Print the facts as JSON.")
    parser.add_argument(
        "--output", type=str | None, help="Write the observed values to a .csv or .parquet file."
    )
    parser.add_argument(
        "--plot", type=str | None, help="Draw the data and their faults in a .png, .svg or .pdf file."
    )
    parser.add_argument("--plugin", type=str | None, help="Accepted, as by every command, but not needed.")
    parser.add_class_arguments(DataSettings, "data")
    layer, rest = read_arguments(args, switches=["json"])
    take_plugins(layer)
    return parser.instantiate(
        parser.parse_layer(
            layer,
            rest,
            ignored=["model.", "trainer.", "seed_everything", "wandb", "init_from", "refit", "report"],
        )
    )


def inspect(options: Namespace) -> tuple[Panel, list[Quality]]:
    """Also writes the files that the options ask for."""
    settings = options.data
    if options.output:
        check_output(Path(options.output), settings.files)
    if options.plot:
        check_output(Path(options.plot), settings.files, "--plot", PICTURES)
    if settings.country:
        holiday_calendar(settings.country, range(0))
    panel = read_panel(settings)
    qualities = [assess(row, panel.grid.steps_per_day) for row in panel.load]
    if options.output:
        _write_tidy(panel, Path(options.output))
    if options.plot:
        _draw(panel, qualities, f"{Path(settings.path).name}: {describe_panel(panel)}", Path(options.plot))
    return panel, qualities


def _write_tidy(panel: Panel, path: Path) -> None:
    times = TimeColumn(panel.grid, range(panel.steps), path)
    with table_writer(path, ["series", "timestamp", "load"], panel.series) as append:
        for row, name in enumerate(name_column(panel.series, path)):
            steps = np.flatnonzero(panel.observed[row])
            append([pa.repeat(name, len(steps)), times(steps), pa.array(panel.load[row, steps])])


def _draw(panel: Panel, qualities: list[Quality], title: str, path: Path) -> None:
    from evaluation.data_picture import draw_panel  # matplotlib takes a second to import.

    with replacing(path) as draft, draft.open("wb") as file:
        draw_panel(panel, qualities, title, file, path.suffix.lower()[1:] or "png")
