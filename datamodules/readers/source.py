"""From the --data.* settings to a Panel."""

import unicodedata
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from datamodules import demo
from datamodules.cache.conversion import empty_load, read_to_disk, store_load
from datamodules.cache.entries import Load, cache_folder, cached
from datamodules.errors import InputError, list_names, suggest
from datamodules.panel import Panel
from datamodules.quality import mask_faults
from datamodules.readers.conventions import Conventions, read_each
from datamodules.readers.covariate_files import CovariateReader
from datamodules.readers.covariate_layers import stack_covariates
from datamodules.readers.formats import read_in_pieces, read_tables
from datamodules.readers.holiday_file import read_holidays
from datamodules.readers.load_file import read_load_table
from datamodules.readers.merging import merge_files
from datamodules.readers.meters_file import Meters, read_meters
from datamodules.readers.resampling import resample
from datamodules.readers.selection import select_period, select_series
from datamodules.settings import DEMO, SourceSettings
from datamodules.timegrid import describe_duration, parse_resolution, parse_timezone


@dataclass(frozen=True)
class Trained:
    """What the model that the data are read for has seen."""

    series: frozenset[str] = frozenset()
    resolution: pd.Timedelta | None = None
    covariates: tuple[str, ...] | None = None
    unit: str | None = None


def read_panel(settings: SourceSettings, trained: Trained | None = None) -> Panel:
    trained = trained or Trained()
    if not settings.path:
        raise InputError("No data were given. Add --data.path FILE, or --data.path demo for synthetic data.")
    resolution = parse_resolution(settings.resolution) if settings.resolution else None
    if settings.path == DEMO:
        panel, meter_column = _demo(settings), None
    else:
        if folder := cache_folder(settings):
            load = cached(folder, settings, partial(_read_load, settings, frozenset()))
        else:
            load = _read_load(settings, trained.series)
        panel = replace(load.panel, unit=load.panel.unit or trained.unit)
        meter_column, longest = load.meter_column, load.longest_interval
        if longest > panel.grid.resolution:
            note = (
                f"The readings mix steps of {describe_duration(panel.grid.resolution)} and "
                f"{describe_duration(longest)}. The longer ones count evenly for the steps that they cover."
            )
            panel, resolution = panel.noting(note), resolution or trained.resolution or longest
    panel = mask_faults(select_period(panel, settings), settings.mask or ())
    if (
        trained.resolution
        and panel.unit
        and not resolution
        and not trained.resolution % panel.grid.resolution
    ):
        resolution = trained.resolution  # Sound, as the unit tells whether to sum or to average.
    panel = resample(panel, resolution or panel.grid.resolution)
    panel = select_series(_with_covariate_files(panel, meter_column, settings), settings, trained.series)
    if not panel.observed.any():
        raise InputError(
            "The chosen meters have no readings. Check --data.series, --data.mask and --data.resolution."
        )
    if trained.covariates is not None:
        panel = _only_covariates(panel, trained.covariates)
    panel = _mark_past_covariates(panel.trimmed(), settings)
    if settings.holidays:
        days = read_holidays(settings.holidays, _conventions(settings))
        source = f"{settings.holidays}: {len(days):,} holidays from {days[0]} to {days[-1]}"
        panel = replace(panel, holidays=days, sources=(*panel.sources, source))
    return panel


def _conventions(settings: SourceSettings) -> Conventions:
    return Conventions(
        parse_timezone(settings.timezone, "--data.timezone") if settings.timezone else None,
        parse_timezone(settings.file_timezone, "--data.file_timezone") if settings.file_timezone else None,
        settings.stamps,
        settings.date_order,
        settings.decimal,
    )


def _demo(settings: SourceSettings) -> Panel:
    panel, given = demo.demo_panel(), _conventions(settings)
    if given.timezone in (None, demo.TIMEZONE) and not (given.file_timezone or given.stamps or settings.unit):
        return panel
    return panel.noting(
        f"The demo fleet is always in {panel.unit} and {demo.TIMEZONE}, whatever the flags say."
    )


def _read_load(settings: SourceSettings, trained: frozenset[str], target: Path | None = None) -> Load:
    """Into memory, or else to the `target` file."""
    path, others, skipped = str(settings.path), settings.files[1:], list[str]()
    read = partial(read_load_table, settings=settings, conventions=_conventions(settings), trained=trained)
    if target:
        pieces = read_in_pieces(path, "--data.path", others, settings.named_covariates)
        files = read_to_disk(pieces, read, skipped, target.parent)
    else:
        files = read_each(read_tables(path, "--data.path", others), read, skipped)
    found = {column.lower() for file in files for column in file.columns}
    for name in settings.load_columns or ():
        if name.strip().lower() not in found and found:
            raise InputError(
                f"{path} has no column '{name}' (--data.load_columns). Check it with `metercast inspect`."
            )
    panel = merge_files(files, path, partial(empty_load, target) if target else None)
    if target:
        store_load(target, panel.load)
    longest = pd.Timedelta(
        seconds=np.lcm.reduce([int(file.longest_interval.total_seconds()) for file in files])
    )
    return Load(panel.noting(*skipped, *_look_alikes(panel.series)), files[0].meter_column, longest)


def _look_alikes(series: tuple[str, ...]) -> list[str]:
    spellings = defaultdict(list)
    for name in series:
        spellings[unicodedata.normalize("NFKC", name).casefold().rstrip(".")].append(f"'{name}'")
    return [
        f"{' and '.join(names)} are read as different meters. If they are one, spell them alike."
        for names in spellings.values()
        if len(names) > 1
    ]


def _with_covariate_files(panel: Panel, meter_column: str | None, settings: SourceSettings) -> Panel:
    repairs: list[str] = []
    sources: list[str] = []
    meters = read_meters(settings.meters, panel.series, repairs) if settings.meters else Meters()
    covariates = list(panel.covariates)
    for path in settings.covariates or ():
        reader = CovariateReader(
            panel, meter_column, meters.stations, settings, _conventions(settings), repairs, sources
        )
        covariates += reader.read(path)
    stacked = stack_covariates(covariates, repairs)
    return replace(
        panel, covariates=stacked, groups=meters.groups, sources=(*panel.sources, *sources)
    ).noting(*dict.fromkeys(repairs))


def _only_covariates(panel: Panel, names: tuple[str, ...]) -> Panel:
    """A new file may have more columns than the model reads, or spell them in another case."""
    spelled = {name.lower(): name for name in names}
    kept = [
        replace(each, name=spelled[each.name.lower()])
        for each in panel.covariates
        if each.name.lower() in spelled
    ]
    unused = [each.name for each in panel.covariates if each.name.lower() not in spelled]
    notes = (
        [f"The model was trained without {list_names(unused, 10)}, and does not read them."] if unused else []
    )
    return replace(panel, covariates=tuple(kept)).noting(*notes)


def _mark_past_covariates(panel: Panel, settings: SourceSettings) -> Panel:
    names = [covariate.name for covariate in panel.covariates]
    for name in settings.named_covariates:
        if name.lower() not in map(str.lower, names):
            remedy = suggest(name, names) if names else "Check its spelling with `metercast inspect`."
            raise InputError(f"No file has a covariate column '{name}'. {remedy}")
    past = {name.lower() for name in settings.past_covariates or ()}
    if both := past & {name.lower() for name in settings.future_covariates or ()}:
        raise InputError(f"{list_names(both)} is listed as both a past and a future covariate. Choose one.")
    lacking = defaultdict(list)
    for covariate in panel.covariates:
        empty = np.isnan(covariate.values[:, : panel.steps]).all(axis=1)
        if empty.all():
            raise InputError(
                f"The covariate '{covariate.name}' has no value between {panel.grid.label(0)} and "
                f"{panel.grid.label(panel.steps)}. Give it for the load's period too, or leave it out."
            )
        if empty.any():
            lacking[list_names(np.array(panel.series)[empty], 10)].append(covariate.name)
    covariates = tuple(replace(each, known_ahead=each.name.lower() not in past) for each in panel.covariates)
    notes = [
        f"No file gives {list_names(each, 10)} for {meters}: the average stands in."
        for meters, each in lacking.items()
    ]
    return replace(panel, covariates=covariates).noting(*notes)
