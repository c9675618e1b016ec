"""Prepare a Panel for a new model, or for a trained one that is refitted, scored or asked for a forecast."""

from dataclasses import replace

from metercast.datamodules.batch import InputSpec
from metercast.datamodules.covariates.stations import with_chosen_stations
from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message
from metercast.datamodules.notes import Note
from metercast.datamodules.panel.days_off import calendar_notes
from metercast.datamodules.panel.panel import Panel, rows_of, take_rows
from metercast.datamodules.preparation.defaults import LOOKBACK_DAYS, check_part_fits, complete_settings
from metercast.datamodules.preparation.forecast_time import ForecastTime
from metercast.datamodules.preparation.inheritance import inherit
from metercast.datamodules.preparation.matching import check_horizon_covered
from metercast.datamodules.preparation.preparation import Preparation, TrainedOn
from metercast.datamodules.preparation.schedule import Timing
from metercast.datamodules.preparation.splits import (
    Part,
    Split,
    checkpoint_step,
    first_unseen_step,
    make_split,
)
from metercast.datamodules.screening.masking import mask_for_forecast, mask_for_training
from metercast.datamodules.settings import DataSettings
from metercast.datamodules.windows.windowed import WindowedData


def open_for_training(
    panel: Panel, settings: DataSettings, spec: InputSpec, seed: int = 0, source: Preparation | None = None
) -> WindowedData:
    """Split and scale the data. `source` is the Preparation of a model to fine-tune."""
    split = _with_training_start(make_split(settings.split, panel.grid, panel.steps), settings, panel)
    settings = complete_settings(settings, panel, split, spec.batch_size)
    check_part_fits("training", panel, split, settings.window[0] + Timing.of(settings, panel.grid).span)
    for part in ("validation", "test"):
        check_part_fits(part, panel, split, _scored_window(settings, panel))
    panel = panel.noting(*calendar_notes(settings.country, panel))
    as_read, panel = panel.load, _without_faults(panel, split, settings)
    preparation = Preparation.fit(panel, split, settings)
    if source:
        preparation = inherit(preparation, source, panel, split)
    return WindowedData(panel, split, TrainedOn(settings, preparation, seed), spec, as_read=as_read)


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
    return WindowedData(
        panel, split, replace(data.trained_on, preparation=preparation), data.spec, as_read=data.as_read
    )


def open_for_scoring(
    panel: Panel, settings: DataSettings, spec: InputSpec, trained_on: TrainedOn, part: Part
) -> WindowedData:
    """Start the parts at the training's times, or later if the settings have another split."""
    preparation, is_new_split = trained_on.preparation, settings.split != trained_on.settings.split
    _check_span(panel, settings, spec, preparation)
    if part == "validation" and preparation.is_refitted:
        raise InputError("A refitted model was trained on its validation part. Validate the run's best.ckpt.")
    split = _trained_split(panel, preparation)
    unseen = first_unseen_step(preparation.ancestors, panel, split.test_start) if part == "test" else None
    if unseen is not None and unseen > split.test_start:
        split, seen_until = replace(split, test_start=unseen), panel.grid.label(unseen)
        text = f"An ancestor of the model saw these meters up to {seen_until}, so the test part starts there."
        panel = panel.noting(Note("test_part_moved", text))
    earliest = split.steps(part).start
    start = panel.grid.label(split.test_start if part == "test" else split.validation_start)
    if is_new_split:
        split = make_split(settings.split, panel.grid, panel.steps)
        if split.steps(part).start < earliest:
            problem = Message("{data.split} would score data that the model has seen. ")
            raise InputError(problem + f"Start the {part} part at {start} or later.")
    if len(split.steps(part)) < _scored_window(settings, panel):
        if preparation.is_refitted and not is_new_split:
            remedy = Message("Test the run's best.ckpt, or give {data.path} later readings.")
            raise InputError(f"This model was refitted, and has seen all data up to {start}. " + remedy)
        problem = Message.of(
            f"The data, from {panel.grid.label(0)} to {panel.grid.label(panel.steps - 1)}, hold no whole "
            f"window of the {part} part, which starts at {start}"
        )
        if is_new_split:
            raise InputError(problem + Message(" or later. Move {data.split}."))
        raise InputError(problem + Message(". Give {data.path} a file that covers it."))
    _check_copy_reaches(panel, preparation, split.steps(part).start - settings.window[0])
    panel = panel.noting(*calendar_notes(settings.country, panel))
    as_read, panel = panel.load, _without_faults(panel, split, settings)
    return WindowedData(panel, split, replace(trained_on, settings=settings), spec, as_read=as_read)


def open_for_forecast(
    panel: Panel, settings: DataSettings, spec: InputSpec, trained_on: TrainedOn | None, when: ForecastTime
) -> WindowedData:
    """Locate the wanted forecast, and refuse one that the data cannot serve.

    Without `trained_on` the forecast is zero-shot, and the readings before its cutoff give the scale.
    """
    if trained_on:
        _check_span(panel, settings, spec, trained_on.preparation)
    wanted = when.schedule(panel, Timing.of(settings, panel.grid))
    cutoff, origin = int(wanted.cutoffs[0]), int(wanted.origins[0])
    panel = panel.noting(*when.check(panel, Timing.of(settings, panel.grid), wanted))
    as_read, panel = panel.load, mask_for_forecast(panel, cutoff) if settings.screen else panel
    if trained_on is None:
        panel = with_chosen_stations(panel, min(cutoff, panel.steps), spec.temperature or ())
        trained_on = _prepare_zero_shot(panel, settings, spec, min(cutoff, panel.steps), origin)
        settings = trained_on.settings
    timing, preparation = Timing.of(settings, panel.grid), trained_on.preparation
    wanted = when.schedule(panel, timing)  # A horizon of months has its exact steps only now.
    steps = origin + int(wanted.lengths[0]) - cutoff
    if spec.needs_horizon_covariates:
        panel = panel.noting(*check_horizon_covered(panel, preparation, cutoff, steps, timing.delay_steps))
    panel = panel.noting(*calendar_notes(settings.country, panel))
    split = _trained_split(panel, preparation)
    return WindowedData(panel, split, replace(trained_on, settings=settings), spec, wanted, as_read)


def _prepare_zero_shot(
    panel: Panel, settings: DataSettings, spec: InputSpec, end: int, origin: int
) -> TrainedOn:
    day, split = panel.grid.steps_per_day, Split(end, end, end)
    settings = replace(settings, lookback=settings.lookback_steps(day) or LOOKBACK_DAYS * day)
    settings = complete_settings(settings, panel, split, spec.batch_size, origin)
    return TrainedOn(settings, Preparation.fit(panel, split, settings, trains=False), 0)


def _check_span(panel: Panel, settings: DataSettings, spec: InputSpec, preparation: Preparation) -> None:
    needed, most = Timing.of(settings, panel.grid).span, max(preparation.span, spec.longest_span)
    if needed > most:
        problem = f"That needs {needed} steps after the last known reading, but the model forecasts {most}. "
        remedy = Message("Fit it with the same {data.issue_time}, {data.days_ahead} and {data.delay}.")
        raise InputError(problem + remedy)


def _without_faults(panel: Panel, split: Split, settings: DataSettings) -> Panel:
    return mask_for_training(panel, (split.validation_start, split.test_start)) if settings.screen else panel


def _check_copy_reaches(panel: Panel, preparation: Preparation, first: int) -> None:
    """Refuse to score steps before the checkpoint's copy of the covariates, if only that copy is left."""
    copy = preparation.side_files
    is_only_source = copy.covariates and not panel.covariate_files
    if is_only_source and checkpoint_step(copy.start, panel) > max(0, first):
        problem = f"The checkpoint has covariates only from {copy.start} on. "
        raise InputError(problem + Message("Add {data.covariates}."))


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
