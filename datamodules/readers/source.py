"""From the --data.* settings to a Panel: the readers' steps, and the choice of meters and period."""

import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from metercast.datamodules.covariates.files import CovariateReader
from metercast.datamodules.covariates.joining import with_checked_covariates, with_covariate_files
from metercast.datamodules.errors import InputError, list_names, suggest
from metercast.datamodules.panel.calendar import regional_holidays_note
from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.panel.timegrid import describe_duration, parse_resolution, parse_timezone
from metercast.datamodules.readers import demo
from metercast.datamodules.readers.cache import (
    Load,
    cache_folder,
    cached,
    empty_load,
    read_to_disk,
    store_load,
)
from metercast.datamodules.readers.conventions import Conventions
from metercast.datamodules.readers.formats.detection import read_tables
from metercast.datamodules.readers.grid.resampling import resample
from metercast.datamodules.readers.load_file import read_load_table
from metercast.datamodules.readers.merging import merge_files
from metercast.datamodules.readers.side_files.holiday_file import read_holidays
from metercast.datamodules.readers.side_files.meters_file import Meters, read_meters
from metercast.datamodules.readers.table import read_each
from metercast.datamodules.schema import TrainingSchema
from metercast.datamodules.screening.impossible import mask_impossible
from metercast.datamodules.screening.quality import Quality, assess, mask_faults
from metercast.datamodules.settings import DEMO, SourceSettings


def read_panel(settings: SourceSettings, trained: TrainingSchema | None = None) -> Panel:
    trained = trained or TrainingSchema()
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
    panel = mask_faults(_select_period(panel, settings), settings.mask or ())
    is_divisible = trained.resolution and not trained.resolution % panel.grid.resolution
    if is_divisible and panel.unit and not resolution:
        resolution = trained.resolution  # Sound, as the unit tells whether to sum or to average.
    # A sentinel must go before it is averaged. Otherwise it goes last, where it cannot move the data's end.
    is_resampled = resolution not in (None, panel.grid.resolution)
    if settings.screen and is_resampled:
        panel = mask_impossible(panel)
    panel = resample(panel, resolution or panel.grid.resolution)
    panel = _with_meters(panel, settings, trained)
    reader = CovariateReader(panel, meter_column, settings, _conventions(settings))
    choose = partial(_chosen, settings=settings, trained=trained)
    panel = with_checked_covariates(with_covariate_files(panel, reader, settings, trained, choose), settings)
    if settings.holidays and not _is_copied(settings.holidays, settings, trained):
        days = read_holidays(settings.holidays, _conventions(settings))
        summary = f"{settings.holidays}: {len(days):,} holidays from {days[0]} to {days[-1]}"
        panel = replace(panel, holidays=days, sources=(*panel.sources, summary))
    if settings.country and (hint := regional_holidays_note(settings.country, panel.grid.start.year)):
        panel = panel.noting(hint)
    return mask_impossible(panel) if settings.screen and not is_resampled else panel


def read_and_assess(settings: SourceSettings) -> tuple[Panel, list[Quality]]:
    panel = read_panel(settings)
    return panel, [assess(row, panel.grid.steps_per_day) for row in panel.load]


def _conventions(settings: SourceSettings) -> Conventions:
    return Conventions(
        parse_timezone(settings.timezone, "--data.timezone") if settings.timezone else None,
        parse_timezone(settings.file_timezone, "--data.file_timezone") if settings.file_timezone else None,
        settings.stamps,
        settings.date_order,
        settings.decimal,
        settings.encoding,
    )


def _demo(settings: SourceSettings) -> Panel:
    panel, given = demo.demo_panel(), _conventions(settings)
    if given.timezone in (None, demo.TIMEZONE) and not (given.file_timezone or given.stamps or settings.unit):
        return panel
    note = f"The demo fleet is always in {panel.unit} and {demo.TIMEZONE}, whatever the flags say."
    return panel.noting(note)


def _read_load(settings: SourceSettings, trained: frozenset[str], target: Path | None = None) -> Load:
    """Read the load into memory, or into the `target` file if there is one."""
    assert settings.path
    path, skipped = settings.path, list[str]()
    read = partial(read_load_table, settings=settings, trained=trained)
    tables = read_tables(path, "--data.path", settings, _conventions(settings), in_pieces=bool(target))
    files = read_to_disk(tables, read, skipped, target.parent) if target else read_each(tables, read, skipped)
    found = {name for file in files for name in file.named}
    if absent := [name for name in settings.load_columns or () if name not in found]:
        raise InputError(f"{path} has no column '{absent[0]}'. Check --data.load_columns.")
    panel = merge_files(files, path, partial(empty_load, target) if target else None)
    if target:
        store_load(target, panel.load)
    intervals = [int(file.longest_interval.total_seconds()) for file in files]
    longest = pd.Timedelta(seconds=np.lcm.reduce(intervals))
    return Load(panel.noting(*skipped, *_look_alikes(panel.series, "meters")), files[0].meter_column, longest)


def _look_alikes(labels: Iterable[str], kind: str) -> list[str]:
    spellings = defaultdict(list)
    for name in labels:
        spellings[unicodedata.normalize("NFKC", name).casefold().rstrip(".")].append(f"'{name}'")
    return [
        f"{' and '.join(names)} are read as different {kind}. If they are one, spell them alike."
        for names in spellings.values()
        if len(names) > 1
    ]


def _is_copied(path: str, settings: SourceSettings, trained: TrainingSchema) -> bool:
    return path in settings.inherited and trained.copy.stands_for(path)


def _with_meters(panel: Panel, settings: SourceSettings, trained: TrainingSchema) -> Panel:
    path, repairs = settings.meters, list[str]()
    meters = Meters(trained.copy.stations, trained.groups, trained.copy.likes)
    # An earlier checkpoint has the groups of its file, but not the stations.
    lacks_stations = not trained.copy.fingerprints and settings.covariates
    if path and (lacks_stations or not _is_copied(path, settings, trained)):
        meters = read_meters(path, _conventions(settings), panel.series, repairs, trained.series)
        repairs += _look_alikes(meters.groups, "groups")
    grouped = {name for names in meters.groups.values() for name in names}
    if grouped and (outside := [name for name in panel.series if name not in grouped]):
        repairs.append(f"--data.meters gives no group for {list_names(outside, 10)}, so no total has them.")
    return replace(panel, groups=meters.groups, stations=meters.stations, likes=meters.likes).noting(*repairs)


def _chosen(panel: Panel, settings: SourceSettings, trained: TrainingSchema) -> Panel:
    panel = _select_series(panel, settings, trained.series and trained.series | panel.likes.keys())
    if not panel.observed.any():
        raise InputError(
            "The chosen meters have no readings. Check --data.series, --data.mask and --data.resolution."
        )
    return panel.trimmed()


def _select_period(panel: Panel, settings: SourceSettings) -> Panel:
    if not settings.start and not settings.end:
        return panel
    first = max(0, panel.grid.first_step_from(settings.start, "--data.start")) if settings.start else 0
    stop = max(0, panel.grid.first_step_from(settings.end, "--data.end")) if settings.end else panel.steps
    if not panel.observed[:, first:stop].any():
        raise InputError(
            f"No readings lie between --data.start and --data.end. The data run from {panel.grid.label(0)} "
            f"to {panel.grid.label(panel.steps - 1)}."
        )
    left_out = int(panel.observed.sum() - panel.observed[:, first:stop].sum())
    notes = [f"Left out {left_out:,} readings before --data.start or from --data.end on."] if left_out else []
    return panel.between(first, stop).trimmed().noting(*notes)


def _select_series(panel: Panel, settings: SourceSettings, trained: Collection[str]) -> Panel:
    """Keep the chosen meters. One that a model was `trained` on may be chosen although the files lack it."""
    for name in settings.series or ():
        if name not in panel.series and name not in trained:
            remedy = suggest(name, panel.series)
            raise InputError(f"The data have no meter '{name}' (--data.series). {remedy}")
    excluded = set(settings.exclude or ())
    chosen = panel.series if settings.series is None else tuple(dict.fromkeys(settings.series))
    notes = []
    if present := [name for name in chosen if name in excluded]:
        notes.append(f"Left out by --data.exclude: {list_names(present, 10)}.")
    if unknown := sorted(excluded.difference(panel.series)):
        notes.append(f"--data.exclude names {list_names(unknown, 10)}, which the data do not have.")
    return panel.with_series(tuple(name for name in chosen if name not in excluded)).noting(*notes)
