"""Build the DataModule for a new model, or for one from a checkpoint."""

from collections.abc import Callable
from dataclasses import fields, replace

from datamodules.coverage import check_horizon_covered
from datamodules.datamodule import Cutting, LoadDataModule
from datamodules.defaults import check_part_fits, complete_settings
from datamodules.errors import InputError, list_names
from datamodules.inheritance import inherit
from datamodules.panel import Panel
from datamodules.preparation import Preparation
from datamodules.readers.source import Trained, read_panel
from datamodules.settings import DataSettings, SourceSettings
from datamodules.splits import Part, Split, make_split

MOST_DAYS_PAST_THE_DATA = 366
MOST_REMEMBERED_PANELS = 4

Reader = Callable[[SourceSettings, Trained | None], Panel]


class RememberingReader:
    """For many runs on the same data: each source is read once, and the latest few are kept."""

    def __init__(self) -> None:
        self._panels: dict[str, Panel] = {}

    def __call__(self, settings: SourceSettings, trained: Trained | None = None) -> Panel:
        source = settings.with_absolute_paths()
        key = repr(([getattr(source, field.name) for field in fields(SourceSettings)], trained))
        panel = self._panels.pop(key, None) or read_panel(settings, trained)
        self._panels = dict([*self._panels.items(), (key, panel)][-MOST_REMEMBERED_PANELS:])
        return panel


def open_for_training(
    settings: DataSettings,
    cutting: Cutting,
    batch_size: int,
    source: Preparation | None = None,
    read: Reader = read_panel,
) -> LoadDataModule:
    """`source` is that of the model to start from."""
    panel = read(settings, _trained(source) if source else None)
    split = make_split(settings.split, panel.grid, panel.steps)
    if settings.training_days:
        first = split.validation_start - settings.training_days * panel.grid.steps_per_day
        split = replace(split, training_start=max(0, first))
    settings = complete_settings(settings, panel, split, batch_size)
    check_part_fits("training", panel, split, sum(settings.window))
    for part in ("validation", "test"):
        check_part_fits(part, panel, split, _scored_window(settings))
    preparation = Preparation.fit(panel, split, settings)
    if source:
        preparation = inherit(preparation, source, panel, split)
    return LoadDataModule(panel, settings, split, preparation, cutting)


def open_for_scoring(
    settings: DataSettings, cutting: Cutting, preparation: Preparation, part: Part, own_split: bool
) -> LoadDataModule:
    """The parts start at the checkpoint's times. With `own_split`, `settings.split` may start them later."""
    panel = _read_for(settings, preparation)
    split = trained = _trained_split(panel, preparation)
    start = preparation.test_start if part == "test" else preparation.validation_start
    if own_split:
        split = make_split(settings.split, panel.grid, panel.steps)
        if split.steps(part).start < trained.steps(part).start:
            raise InputError(
                f"--data.split would score data that the model has seen. Start the {part} part at "
                f"{start} or later."
            )
    if len(split.steps(part)) < _scored_window(settings):
        raise InputError(
            f"The data, from {panel.grid.label(0)} to {panel.grid.label(panel.steps - 1)}, hold no whole "
            f"window of the {part} part, which starts at {start}"
            + (" or later. Move --data.split." if own_split else ". Give --data.path a file that covers it.")
        )
    return LoadDataModule(panel, settings, split, preparation, cutting)


def open_for_forecast(
    settings: DataSettings, cutting: Cutting, preparation: Preparation, origin: str | None
) -> LoadDataModule:
    panel = _read_for(settings, preparation)
    step = panel.steps if origin is None else panel.grid.step_at(origin, "--origin")
    if not 0 < step <= panel.steps + MOST_DAYS_PAST_THE_DATA * panel.grid.steps_per_day:
        raise InputError(
            f"--origin {origin} lies outside the data. Choose a time from {panel.grid.label(1)} to "
            f"{panel.grid.label(panel.steps)}."
        )
    panel = panel.noting(*check_horizon_covered(panel, preparation, step, horizon=settings.window[1]))
    split = _trained_split(panel, preparation)
    return LoadDataModule(panel, settings, split, preparation, replace(cutting, origin=step))


def _scored_window(settings: DataSettings) -> int:
    lookback, horizon = settings.window
    return horizon + (lookback if settings.lookback_within_part else 0)


def _trained_split(panel: Panel, preparation: Preparation) -> Split:
    return make_split([preparation.validation_start, preparation.test_start], panel.grid, panel.steps)


def _trained(preparation: Preparation) -> Trained:
    covariates = tuple(each.name for each in preparation.covariates)
    return Trained(frozenset(preparation.series), preparation.resolution, covariates)


def _read_for(settings: DataSettings, preparation: Preparation) -> Panel:
    """The data in the model's zone, with an empty row for each of its meters that has vanished from them."""
    panel = read_panel(
        replace(settings, timezone=settings.timezone or preparation.timezone), _trained(preparation)
    )
    preparation.check_matches(panel)
    present = set(panel.series)
    absent = tuple(name for name in preparation.series if name not in present)
    if preparation.grouping.as_channels:
        needed = [name for name in preparation.trained_series if name not in present]
        if needed and (settings.series is not None or len(needed) == len(preparation.trained_series)):
            unknown = [name for name in panel.series if name not in preparation.series]
            raise InputError(
                (f"The model was not trained on {list_names(unknown, 10)}. " if unknown else "")
                + "A multivariate model reads all of its meters at once, and these are missing: "
                f"{list_names(needed, 10)}. Include them, or train a global model."
            )
    if settings.series is None and len(absent) < len(preparation.series):
        panel = panel.with_series(panel.series + absent)
    holidays = tuple(sorted({*preparation.holidays, *panel.holidays}))
    return replace(panel, unit=panel.unit or preparation.unit, holidays=holidays)
