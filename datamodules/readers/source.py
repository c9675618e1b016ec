"""From the --data.* settings to a Panel: the readers' steps, and the choice of meters and period."""

import unicodedata
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from datamodules.errors import InputError, list_names, suggest
from datamodules.panel.calendar import holiday_calendar
from datamodules.panel.panel import Covariate, Panel
from datamodules.panel.timegrid import describe_duration, parse_resolution, parse_timezone
from datamodules.readers import demo
from datamodules.readers.cache import Load, cache_folder, cached, empty_load, read_to_disk, store_load
from datamodules.readers.conventions import Conventions, read_each
from datamodules.readers.formats.detection import read_in_pieces, read_tables
from datamodules.readers.formats.documents import find_files
from datamodules.readers.grid.resampling import resample
from datamodules.readers.load_file import read_load_table
from datamodules.readers.merging import merge_files
from datamodules.readers.side_files.copies import SideFileCopy
from datamodules.readers.side_files.covariate_files import CovariateReader
from datamodules.readers.side_files.covariate_layers import stack_covariates
from datamodules.readers.side_files.holiday_file import read_holidays
from datamodules.readers.side_files.meters_file import Meters, read_meters
from datamodules.screening.quality import Quality, assess, mask_faults
from datamodules.settings import DEMO, SourceSettings


@dataclass(frozen=True)
class Expectations:
    """What a trained model has seen, and so expects of the data that are read for it."""

    series: frozenset[str] = frozenset()
    resolution: pd.Timedelta | None = None
    covariates: tuple[str, ...] | None = None
    unit: str | None = None
    groups: Mapping[str, tuple[str, ...]] = field(default_factory=dict, repr=False)
    copy: SideFileCopy = field(default=SideFileCopy(), repr=False)
    is_covered: Callable[[Panel], bool] = field(default=lambda _: False, repr=False)
    """Whether a Panel's covariates have every value that the model is about to read."""


def read_panel(settings: SourceSettings, trained: Expectations | None = None) -> Panel:
    trained = trained or Expectations()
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
    panel = resample(panel, resolution or panel.grid.resolution)
    panel = _with_covariate_files(_with_meters(panel, settings, trained), meter_column, settings, trained)
    panel = _with_checked_covariates(panel, settings)
    if settings.holidays and not _is_copied(settings.holidays, settings, trained):
        days = read_holidays(settings.holidays, _conventions(settings))
        summary = f"{settings.holidays}: {len(days):,} holidays from {days[0]} to {days[-1]}"
        panel = replace(panel, holidays=days, sources=(*panel.sources, summary))
    return panel


def read_and_assess(settings: SourceSettings) -> tuple[Panel, list[Quality]]:
    if settings.country:
        holiday_calendar(settings.country, range(0))
    panel = read_panel(settings)
    return panel, [assess(row, panel.grid.steps_per_day) for row in panel.load]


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
    note = f"The demo fleet is always in {panel.unit} and {demo.TIMEZONE}, whatever the flags say."
    return panel.noting(note)


def _read_load(settings: SourceSettings, trained: frozenset[str], target: Path | None = None) -> Load:
    """Read the load into memory, or into the `target` file if there is one."""
    assert settings.path
    path, skipped = settings.path, list[str]()
    others = [file for file in settings.files if file != path]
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
    intervals = [int(file.longest_interval.total_seconds()) for file in files]
    longest = pd.Timedelta(seconds=np.lcm.reduce(intervals))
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


def _is_copied(path: str, settings: SourceSettings, trained: Expectations) -> bool:
    return path in settings.inherited and trained.copy.stands_for(path)


def _with_meters(panel: Panel, settings: SourceSettings, trained: Expectations) -> Panel:
    path, repairs, meters = settings.meters, list[str](), Meters(trained.copy.stations, trained.groups)
    # An earlier checkpoint has the groups of its file, but not the stations.
    lacks_stations = not trained.copy.fingerprints and settings.covariates
    if path and (lacks_stations or not _is_copied(path, settings, trained)):
        meters = read_meters(path, panel.series, repairs)
    grouped = {name for names in meters.groups.values() for name in names}
    if grouped and (outside := [name for name in panel.series if name not in grouped]):
        repairs.append(f"--data.meters gives no group for {list_names(outside, 10)}, so no total has them.")
    return replace(panel, groups=meters.groups, stations=meters.stations).noting(*repairs)


def _with_covariate_files(
    panel: Panel, meter_column: str | None, settings: SourceSettings, trained: Expectations
) -> Panel:
    """Join the covariates and choose the meters.

    The given files come first. If they leave a gap, the checkpoint's copy fills it, and then its files.
    """
    reader = CovariateReader(panel, meter_column, settings, _conventions(settings))
    inherited = [path for path in settings.covariates or () if path in settings.inherited]
    given = reader.read(path for path in settings.covariates or () if path not in inherited)

    def join_over(beneath: list[Covariate]) -> Panel:
        repairs = list(reader.repairs)
        stacked = stack_covariates([*panel.covariates, *beneath, *given], repairs)
        joined = replace(panel, covariates=stacked, sources=(*panel.sources, *reader.sources))
        return _chosen(joined.noting(*dict.fromkeys(repairs)), settings, trained)

    joined, copy = join_over([]), trained.copy
    if not (inherited or copy.has_frames) or trained.is_covered(joined):
        return joined
    copied = copy.covariates_for(panel)
    gone = [path for path in inherited if not find_files(path)]
    if all(map(copy.stands_for, inherited)) and trained.is_covered(joined := join_over(copied)):
        return joined
    # With nothing else to go on, a file that is gone is read too, for the error that names it.
    reread = reader.read(path for path in inherited if path not in gone or not (given or copied))
    joined = join_over(copied + reread if gone or copy.has_frames else reread)
    if trained.is_covered(joined):
        return joined
    reason = "is gone, so the others and any copy in the checkpoint must do."
    return joined.noting(*(f"The checkpoint's covariate file {path} {reason}" for path in gone))


def _chosen(panel: Panel, settings: SourceSettings, trained: Expectations) -> Panel:
    panel = _select_series(panel, settings, trained.series)
    if not panel.observed.any():
        raise InputError(
            "The chosen meters have no readings. Check --data.series, --data.mask and --data.resolution."
        )
    return (panel if trained.covariates is None else _only_covariates(panel, trained.covariates)).trimmed()


def _only_covariates(panel: Panel, names: tuple[str, ...]) -> Panel:
    """Keep the model's covariates, as it spells them. A new file may have more, or in another case."""
    spelled = {name.lower(): name for name in names}
    found = {covariate.name.lower(): covariate for covariate in panel.covariates}
    kept = [replace(covariate, name=spelled[name]) for name, covariate in found.items() if name in spelled]
    if unused := [covariate.name for name, covariate in found.items() if name not in spelled]:
        note = f"The model was trained without {list_names(unused, 10)}, and does not read them."
        panel = panel.noting(note)
    return replace(panel, covariates=tuple(kept))


def _with_checked_covariates(panel: Panel, settings: SourceSettings) -> Panel:
    """Refuse a covariate that is absent or empty, and mark those that are known only up to the origin."""
    names = [covariate.name for covariate in panel.covariates]
    for name in settings.named_covariates:
        if name.lower() not in map(str.lower, names):
            remedy = suggest(name, names) if names else "Check its spelling with `metercast inspect`."
            raise InputError(f"No file has a covariate column '{name}'. {remedy}")
    past = {name.lower() for name in settings.past_covariates or ()}
    if both := past & {name.lower() for name in settings.future_covariates or ()}:
        raise InputError(f"{list_names(both)} is listed as both a past and a future covariate. Choose one.")
    lacking, covariates = defaultdict(list), []
    for covariate in panel.covariates:
        empty = np.isnan(covariate.values[:, : panel.steps]).all(axis=1)
        if empty.all():
            raise InputError(
                f"The covariate '{covariate.name}' has no value between {panel.grid.label(0)} and "
                f"{panel.grid.label(panel.steps)}. Give it for the load's period too, or leave it out."
            )
        if empty.any():
            lacking[list_names(np.array(panel.series)[empty], 10)].append(covariate.name)
        covariates.append(replace(covariate, known_ahead=covariate.name.lower() not in past))
    for meters, absent in lacking.items():
        panel = panel.noting(f"No file gives {list_names(absent, 10)} for {meters}: the average stands in.")
    return replace(panel, covariates=tuple(covariates))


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
