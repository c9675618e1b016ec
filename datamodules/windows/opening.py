"""Open data for a new model, or for a trained one that is to be refitted, scored or asked for a forecast."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np
import pandas as pd

from metercast.datamodules.batch import InputSpec
from metercast.datamodules.errors import InputError
from metercast.datamodules.panel.panel import Panel, rows_of, take_rows
from metercast.datamodules.panel.timegrid import DAY, HOUR, parse_duration, parse_time
from metercast.datamodules.preparation.defaults import LOOKBACK_DAYS, check_part_fits, complete_settings
from metercast.datamodules.preparation.inheritance import inherit
from metercast.datamodules.preparation.matching import (
    as_trained,
    check_horizon_covered,
    has_all_covariates,
    read_for,
)
from metercast.datamodules.preparation.preparation import Preparation, TrainedOn
from metercast.datamodules.preparation.schedule import Schedule, Timing
from metercast.datamodules.preparation.splits import (
    Part,
    Split,
    checkpoint_step,
    first_unseen_step,
    make_split,
)
from metercast.datamodules.readers.formats.documents import find_files
from metercast.datamodules.readers.source import read_panel
from metercast.datamodules.schema import TrainingSchema
from metercast.datamodules.settings import DataSettings, SourceSettings
from metercast.datamodules.windows.windowed import WindowedData

MOST_DAYS_PAST_THE_DATA = 366
MOST_REMEMBERED_PANELS = 4
SpecByStep = Callable[[int], InputSpec]
"""A model's `input_spec`: what it reads, given the steps per day."""
Reader = Callable[[SourceSettings, TrainingSchema | None], Panel]


@dataclass(frozen=True)
class Request:
    """Which forecast is wanted. By default it is the one that follows the data."""

    origin: str | None = None
    day: str | None = None
    max_age: str | None = None
    """Refuse readings that end longer ago than this."""
    inside: bool = False
    """Whether the default is instead the last forecast that the data cover."""


class RememberingReader:
    """Reads each source once for many runs on the same data, and keeps the latest few."""

    def __init__(self) -> None:
        self._panels: dict[str, Panel] = {}

    def __call__(self, settings: SourceSettings, trained: TrainingSchema | None = None) -> Panel:
        source = settings.with_absolute_paths()
        key = repr(([getattr(source, field.name) for field in fields(SourceSettings)], trained))
        panel = self._panels.pop(key, None) or read_panel(settings, trained)
        self._panels = dict([*self._panels.items(), (key, panel)][-MOST_REMEMBERED_PANELS:])
        return panel


def open_for_training(
    settings: DataSettings,
    spec_for: SpecByStep,
    seed: int = 0,
    source: Preparation | None = None,
    read: Reader = read_panel,
) -> WindowedData:
    """Read, split and scale the data. `source` is the Preparation of a model to fine-tune."""
    panel = read(settings, as_trained(source) if source else None)
    split = _with_training_start(make_split(settings.split, panel.grid, panel.steps), settings, panel)
    settings = complete_settings(settings, panel, split, spec_for(panel.grid.steps_per_day).batch_size)
    check_part_fits("training", panel, split, settings.window[0] + Timing.of(settings, panel.grid).span)
    for part in ("validation", "test"):
        check_part_fits(part, panel, split, _scored_window(settings, panel))
    preparation = Preparation.fit(panel, split, settings)
    if source:
        preparation = inherit(preparation, source, panel, split)
    return WindowedData(
        panel, split, TrainedOn(settings, preparation, seed), spec_for(panel.grid.steps_per_day)
    )


def open_for_refit(data: WindowedData, end: int, source: Preparation | None) -> WindowedData:
    """Return the data with all before `end` as the training part. Scaled scores keep their scale."""
    panel, earlier = data.panel, data.preparation
    split = _with_training_start(Split(end, end, panel.steps), data.settings, panel)
    check_part_fits("training", panel, split, data.lookback + earlier.span)
    preparation = replace(Preparation.fit(panel, split, data.settings), span=earlier.span)
    if source:
        preparation = inherit(preparation, source, panel, split)
    if end < panel.steps:
        rows = rows_of(panel.series, earlier.series)
        scaler, naive_error = earlier.scaler.take(rows), take_rows(earlier.naive_error, rows)
        preparation = replace(preparation, scaler=scaler, naive_error=naive_error)
    return WindowedData(panel, split, replace(data.trained_on, preparation=preparation), data.spec)


def open_for_scoring(
    settings: DataSettings, spec_for: SpecByStep, trained_on: TrainedOn, part: Part
) -> WindowedData:
    """Read data whose parts start at the training's times, or later if the settings have another split."""
    preparation, new_split = trained_on.preparation, settings.split != trained_on.settings.split
    if part == "validation" and preparation.is_refitted:
        raise InputError("A refitted model was trained on its validation part. Validate the run's best.ckpt.")
    panel = _read_checked(settings, preparation)
    split = trained = _trained_split(panel, preparation)
    unseen = first_unseen_step(preparation.ancestors, panel, split.test_start) if part == "test" else None
    if unseen is not None and unseen > split.test_start:
        split = trained = replace(split, test_start=unseen)
        panel = panel.noting(
            f"An ancestor of the model saw these meters up to {panel.grid.label(unseen)}, so the "
            "test part starts there."
        )
    start = panel.grid.label(trained.test_start if part == "test" else trained.validation_start)
    if new_split:
        split = make_split(settings.split, panel.grid, panel.steps)
        if split.steps(part).start < trained.steps(part).start:
            raise InputError(
                f"--data.split would score data that the model has seen. Start the {part} part at "
                f"{start} or later."
            )
    if len(split.steps(part)) < _scored_window(settings, panel):
        if preparation.is_refitted and not new_split:
            raise InputError(
                f"This model was refitted, and has seen all data up to {start}. Test the run's best.ckpt, or "
                "give --data.path later readings."
            )
        raise InputError(
            f"The data, from {panel.grid.label(0)} to {panel.grid.label(panel.steps - 1)}, hold no whole "
            f"window of the {part} part, which starts at {start}"
            + (" or later. Move --data.split." if new_split else ". Give --data.path a file that covers it.")
        )
    copy, paths = preparation.side_files, settings.covariates or ()
    if copy.covariates and all(path in settings.inherited and not find_files(path) for path in paths):
        first = checkpoint_step(copy.start, panel)
        if first > max(0, split.steps(part).start - settings.window[0]):
            raise InputError(
                f"The checkpoint has covariates only from {copy.start} on. Add --data.covariates."
            )
    return WindowedData(
        panel, split, replace(trained_on, settings=settings), spec_for(panel.grid.steps_per_day)
    )


def read_for_forecast(
    settings: DataSettings,
    spec_for: SpecByStep,
    trained_on: TrainedOn,
    request: Request,
    recall: Callable[[Panel], Panel] = lambda panel: panel,
) -> Panel:
    """Read the data. The training's covariates serve only where the given ones and `recall` leave a gap."""
    preparation = trained_on.preparation
    history = trained_on.dimensions(0, spec_for(trained_on.steps_per_day)).lookback

    def is_covered(panel: Panel) -> bool:
        if panel.grid.resolution != preparation.resolution:
            return False
        timing = Timing.of(settings, panel.grid)
        wanted = wanted_forecast(panel, timing, request)
        cutoff, end = int(wanted.cutoffs[0]), int(wanted.origins[0] + wanted.lengths[0])
        needed = range(cutoff - history, end)
        return has_all_covariates(panel, preparation, needed, cutoff, timing.delay_steps)

    return _read_checked(settings, preparation, is_covered, recall)


def open_for_forecast(
    panel: Panel, settings: DataSettings, spec_for: SpecByStep, trained_on: TrainedOn, request: Request
) -> WindowedData:
    """Locate the requested forecast, and refuse one that the data cannot serve."""
    timing, preparation = Timing.of(settings, panel.grid), trained_on.preparation
    origin, day = request.origin, request.day
    wanted = wanted_forecast(panel, timing, request)
    cutoff = int(wanted.cutoffs[0])
    asked = f"--day {day}" if day else f"--origin {origin}" if origin else "The forecast"
    if not 0 < cutoff <= panel.steps + MOST_DAYS_PAST_THE_DATA * panel.grid.steps_per_day:
        raise InputError(
            f"{asked} lies outside the data. Choose a time from "
            f"{panel.grid.label(1 + int(wanted.origins[0]) - cutoff)} to {panel.grid.label(panel.steps)}."
        )
    if timing.delay_steps and timing.issue_time is None and not origin and not day:
        latest = panel.grid.label(panel.steps + timing.delay_steps)
        panel = panel.noting(f"--data.delay withholds the file's last readings. --origin {latest} uses all.")
    steps = int(wanted.origins[0] + wanted.lengths[0]) - cutoff
    panel = panel.noting(*check_horizon_covered(panel, preparation, cutoff, steps, timing.delay_steps))
    if request.max_age:
        _check_age(panel, timing, cutoff if origin or day else None, request.max_age)
    split = _trained_split(panel, preparation)
    return WindowedData(
        panel, split, replace(trained_on, settings=settings), spec_for(panel.grid.steps_per_day), wanted
    )


def open_without_training(
    panel: Panel, settings: DataSettings, spec_for: SpecByStep, request: Request
) -> WindowedData:
    """Prepare the readings that a forecast may know, for weights that need no training."""
    cutoff = int(wanted_forecast(panel, Timing.of(settings, panel.grid), request).cutoffs[0])
    end = cutoff if 0 < cutoff < panel.steps else panel.steps
    lookback, split = settings.lookback or LOOKBACK_DAYS * panel.grid.steps_per_day, Split(end, end, end)
    settings = complete_settings(
        replace(settings, lookback=lookback), panel, split, spec_for(panel.grid.steps_per_day).batch_size
    )
    trained_on = TrainedOn(settings, Preparation.fit(panel, split, settings, trains=False), 0)
    return open_for_forecast(panel, settings, spec_for, trained_on, request)


def _check_age(panel: Panel, timing: Timing, cutoff: int | None, limit: str) -> None:
    """Measure the readings' age by the clock, or at the moment when a forecast of that `cutoff` is made."""
    grid = panel.grid
    now = pd.Timestamp.now("UTC").tz_localize(None) if grid.timezone else pd.Timestamp.now()
    made = now if cutoff is None else grid.start + cutoff * grid.resolution + timing.delay
    if (age := made - panel.end) > parse_duration(limit, "--max_age"):
        raise InputError(
            f"The readings end at {grid.label(panel.steps)}, {age / HOUR:,.1f} hours "
            f"{'ago' if cutoff is None else 'before the forecast is made'}, and --max_age is {limit}. "
            "Export newer ones."
        )


def wanted_forecast(panel: Panel, timing: Timing, request: Request) -> Schedule:
    origin, day = request.origin, request.day
    if request.inside and not origin and not day and (last := timing.within(range(panel.steps))[-1:]):
        return last
    if origin and day:
        raise InputError("--origin and --day both say what to forecast. Give only one of them.")
    step = panel.grid.step_at(origin, "--origin") if origin else panel.steps
    if not day and timing.issue_time is None:
        return timing.from_origin(step)
    date = _parse_day(day, panel) if day else timing.day_after(panel.steps)
    if origin:
        date = panel.grid.clock(np.array([step]))[0].normalize()
    wanted = timing.for_days(pd.DatetimeIndex([date]))
    if origin and wanted.origins[0] != step:
        remedy = f"Use --day {date + DAY:%Y-%m-%d}."
        raise InputError(f"With --data.issue_time a forecast is for a whole day. {remedy}")
    if timing.issue_time is None:
        if timing.steps < panel.grid.steps_per_day:
            raise InputError("The model's horizon is shorter than a day. Use --origin in place of --day.")
        next_day = timing.for_days(pd.DatetimeIndex([date + DAY]))
        if wanted.lengths[0] < next_day.origins[0] - wanted.origins[0]:
            remedy = "Use --origin, or fit with --data.issue_time."
            raise InputError(f"{date:%Y-%m-%d} is longer than the model's horizon. {remedy}")
    return wanted


def _parse_day(text: str, panel: Panel) -> pd.Timestamp:
    if text in ("today", "tomorrow"):
        today = pd.Timestamp.now(panel.grid.timezone).tz_localize(None).normalize()
        return today if text == "today" else today + DAY
    date = parse_time(text, "--day").tz_localize(None)
    if date != date.normalize():
        raise InputError(f"--day '{text}' has a time of day. Write it like {date:%Y-%m-%d}, or use --origin.")
    return date


def _with_training_start(split: Split, settings: DataSettings, panel: Panel) -> Split:
    if not settings.training_days:
        return split
    first = split.validation_start - settings.training_days * panel.grid.steps_per_day
    return replace(split, training_start=max(0, first))


def _scored_window(settings: DataSettings, panel: Panel) -> int:
    steps = settings.days_ahead * panel.grid.steps_per_day if settings.issue_time else settings.window[1]
    return steps + (settings.window[0] if settings.lookback_within_part else 0)


def _trained_split(panel: Panel, preparation: Preparation) -> Split:
    validation_start = checkpoint_step(preparation.validation_start, panel)
    return Split(validation_start, checkpoint_step(preparation.test_start, panel), panel.steps)


def _read_checked(
    settings: DataSettings,
    preparation: Preparation,
    is_covered: Callable[[Panel], bool] = lambda _: False,
    recall: Callable[[Panel], Panel] = lambda panel: panel,
) -> Panel:
    panel = read_for(settings, preparation, is_covered, recall)
    if (needed := Timing.of(settings, panel.grid).span) > preparation.span:
        raise InputError(
            f"That needs {needed} steps after the last known reading, but the model forecasts "
            f"{preparation.span}. Fit it with the same --data.issue_time, --data.days_ahead and --data.delay."
        )
    return panel
