"""From the --data.* settings to a Panel."""

from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from datamodules import demo
from datamodules.errors import InputError, list_names, suggest
from datamodules.panel import Panel
from datamodules.readers import headers
from datamodules.readers.covariate_files import read_covariate_file
from datamodules.readers.gridding import Clock
from datamodules.readers.load_file import read_load_file
from datamodules.readers.resampling import align, coarsen
from datamodules.settings import DEMO, SourceSettings
from datamodules.timegrid import describe_duration, parse_resolution, parse_timezone


def read_panel(settings: SourceSettings, may_be_absent: Collection[str] = ()) -> Panel:
    """`may_be_absent` names series that `settings.series` may list although the file lacks them."""
    if not settings.path:
        raise InputError("No data were given. Add --data.path FILE, or --data.path demo for synthetic data.")
    clock = Clock(
        parse_timezone(settings.timezone, "--data.timezone") if settings.timezone else None,
        parse_timezone(settings.file_timezone, "--data.file_timezone") if settings.file_timezone else None,
        settings.stamps,
    )
    if settings.path == DEMO:
        panel, meter_column = demo.demo_panel(), None
        if clock not in (Clock(None, None, None), Clock(demo.TIMEZONE, None, None)) or settings.unit:
            note = f"The demo fleet is always in {panel.unit} and {demo.TIMEZONE}, whatever the flags say."
            panel = replace(panel, repairs=(note,))
    else:
        panel, layout = read_load_file(Path(settings.path), settings, clock)
        meter_column = layout.series_column
        del layout  # It holds the whole file as text.
    if settings.resolution:
        panel = _resample(panel, parse_resolution(settings.resolution))
    for path in settings.covariates or ():
        covariates, repairs = read_covariate_file(Path(path), panel, meter_column, settings, clock)
        panel = replace(
            panel, covariates=(*panel.covariates, *covariates), repairs=(*panel.repairs, *repairs)
        )
    panel = _mark_past_covariates(panel, settings)
    if settings.series is not None:
        for name in settings.series:
            if name not in panel.series and name not in may_be_absent:
                raise InputError(
                    f"The data have no meter '{name}' (--data.series). {suggest(name, panel.series)}"
                )
        panel = panel.with_series(tuple(dict.fromkeys(settings.series)))
    if not panel.observed.any():
        raise InputError("The chosen meters have no readings. Check --data.series and --data.resolution.")
    return panel.trimmed()


def _resample(panel: Panel, resolution: pd.Timedelta) -> Panel:
    if resolution == panel.grid.resolution:
        return panel
    summed = headers.is_energy(panel.unit)
    load, grid = coarsen(panel.load, panel.grid, resolution, summed)
    note = (
        f"{'Summed' if summed else 'Averaged'} the readings from {describe_duration(panel.grid.resolution)} "
        f"to {describe_duration(resolution)}; an interval with a gap is missing."
        + ("" if panel.unit else " If they are energy, add --data.unit kWh to sum them.")
    )
    covariates = tuple(
        replace(each, values=align(each.values, panel.grid, grid)) for each in panel.covariates
    )
    return replace(panel, load=load, grid=grid, covariates=covariates, repairs=(*panel.repairs, note))


def _mark_past_covariates(panel: Panel, settings: SourceSettings) -> Panel:
    names = [covariate.name for covariate in panel.covariates]
    if doubled := [name for name, count in Counter(name.lower() for name in names).items() if count > 1]:
        raise InputError(f"The covariate {list_names(doubled)} is given twice. Rename or remove one.")
    for name in settings.named_covariates:
        if name.lower() not in map(str.lower, names):
            remedy = suggest(name, names) if names else "Check its spelling with `metercast inspect`."
            raise InputError(f"No file has a covariate column '{name}'. {remedy}")
    past = {name.lower() for name in settings.past_covariates or ()}
    if both := past & {name.lower() for name in settings.future_covariates or ()}:
        raise InputError(f"{list_names(both)} is listed as both a past and a future covariate. Choose one.")
    for covariate in panel.covariates:
        if np.isnan(covariate.values[:, : panel.steps]).all():
            raise InputError(
                f"The covariate '{covariate.name}' has no value between {panel.grid.label(0)} and "
                f"{panel.grid.label(panel.steps)}. Give it for the load's period too, or leave it out."
            )
    covariates = tuple(replace(each, known_ahead=each.name.lower() not in past) for each in panel.covariates)
    return replace(panel, covariates=covariates)
