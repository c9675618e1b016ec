"""`inspect`: what is read from a file. Does not import torch."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from datamodules.calendar import holiday_calendar
from datamodules.panel import Panel
from datamodules.readers.source import read_panel
from datamodules.settings import DataSettings
from datamodules.timegrid import MINUTE
from experiments.config import read_arguments
from experiments.files import check_output
from experiments.parsing import ShortErrors, parser_settings
from experiments.tables import TimeColumn, table_writer
from experiments.terminal import describe_panel, format_figure, format_table, say
from experiments.usage import USAGES

MOST_METERS_LISTED = 40


def main(command: str, args: Sequence[str]) -> int:
    parser = ShortErrors(**parser_settings(command, USAGES[command].description))
    parser.add_argument(
        "-c", "--config", type=str | None, help="A YAML file, of which the data section is used."
    )
    parser.add_argument("--json", action="store_true", help="Print the facts as JSON.")
    parser.add_argument(
        "--output", type=str | None, help="Write the observed values to a .csv or .parquet file."
    )
    parser.add_class_arguments(DataSettings, "data")
    layer, rest = read_arguments(args, switches=["json"])
    options = parser.parse_layer(layer, rest, ignored=["model.", "trainer.", "seed_everything", "wandb"])
    settings = parser.instantiate(options).data
    if options.output:
        check_output(Path(options.output), settings.files)
    if settings.country:
        holiday_calendar(settings.country, range(0))
    panel = read_panel(settings)
    print(json.dumps(_facts(panel), indent=2) if options.json else _description(panel))
    if options.output:
        _write_tidy(panel, Path(options.output))
        say(f"Wrote the readings to {options.output}")
    return 0


def _facts(panel: Panel) -> dict[str, Any]:
    minutes = panel.grid.resolution / MINUTE
    return {
        "series": list(panel.series),
        "start": panel.grid.label(0),
        "end": panel.grid.label(panel.steps - 1),
        "steps": panel.steps,
        "resolution_minutes": int(minutes) if minutes.is_integer() else minutes,
        "timezone": panel.grid.timezone,
        "unit": panel.unit,
        "observed": int(panel.observed.sum()),
        "covariates": [covariate.name for covariate in panel.covariates],
        "repairs": list(panel.repairs),
        "synthetic": panel.synthetic,
    }


def _description(panel: Panel) -> str:
    covariates = [f"{each.name} ({'future' if each.known_ahead else 'past'})" for each in panel.covariates]
    lines = [
        describe_panel(panel),
        f"Observed:   {panel.observed.sum():,} values ({panel.observed.mean():.1%})",
        f"Unit:       {panel.unit or 'unknown (set it with --data.unit)'}",
        f"Time zone:  {panel.grid.timezone or 'none: plain clock time'}",
        f"Covariates: {', '.join(covariates) or 'none'}",
        f"Repairs:    {len(panel.repairs) or 'none'}",
        *(f"  {repair}" for repair in panel.repairs),
        "",
    ]
    table = [["meter", "observed", "first", "last", "min", "mean", "max", ""]]
    for row, name in enumerate(panel.series):
        steps = np.flatnonzero(panel.observed[row])
        values = panel.load[row, steps].astype(np.float64)
        if not len(steps):
            table.append([name, "0", *"-----", "empty"])
        elif (constant := values.min() == values.max()) or row < MOST_METERS_LISTED:
            span = [panel.grid.label(step)[:16] for step in steps[[0, -1]]]
            figures = map(format_figure, (values.min(), values.mean(), values.max()))
            table.append([name, f"{len(steps):,}", *span, *figures, "constant" if constant else ""])
    lines.append(format_table(table))
    if unlisted := len(panel.series) - len(table) + 1:
        lines.append(f"... and {unlisted:,} more; --json names them all.")
    return "\n".join(lines)


def _write_tidy(panel: Panel, path: Path) -> None:
    times = TimeColumn(panel.grid, range(panel.steps), path)
    with table_writer(path, ["series", "timestamp", "load"], panel.series) as append:
        for row, name in enumerate(panel.series):
            steps = np.flatnonzero(panel.observed[row])
            append([pa.repeat(name, len(steps)), times(steps), pa.array(panel.load[row, steps])])
