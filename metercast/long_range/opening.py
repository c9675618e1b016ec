"""When the long-range model takes over, and how a Panel is prepared for it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import count

from metercast.config.run_config import ModelConfig
from metercast.datamodules.batch import InputSpec
from metercast.datamodules.covariates.stations import with_chosen_stations
from metercast.datamodules.errors import InputError, list_names
from metercast.datamodules.messages import Message
from metercast.datamodules.notes import Note, log
from metercast.datamodules.panel.days_off import calendar_notes
from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.preparation.defaults import LOOKBACK_DAYS, complete_settings
from metercast.datamodules.preparation.forecast_time import ForecastTime
from metercast.datamodules.preparation.preparation import Preparation, TrainedOn
from metercast.datamodules.preparation.schedule import Timing
from metercast.datamodules.preparation.splits import Part, Split, make_split
from metercast.datamodules.screening.masking import mask_for_training
from metercast.datamodules.settings import DataSettings
from metercast.datamodules.windows.opening import open_for_forecast
from metercast.datamodules.windows.windowed import WindowedData
from metercast.lightning_modules.forecaster import Forecaster
from metercast.long_range.meter_model import FEWEST_DAYS
from metercast.long_range.model import LongRange
from metercast.long_range.origin import temperature_units, weather_covariates

MOST_ORIGINS = 12
"""A backtest fits each meter anew at each origin, so by default it has no more than these."""
HOURS = 24


def takes_over(pretrained: Forecaster, settings: DataSettings, panel: Panel) -> bool:
    """Return whether the horizon or the step is too long for the pretrained model."""
    day, span = panel.grid.steps_per_day, Timing.of(settings, panel.grid).span
    return day < HOURS or bool(pretrained.limitation(day, span) and not pretrained.limitation(day, day))


def with_weather_only(panel: Panel, pretrained: ModelConfig) -> Panel:
    weather = weather_covariates(panel, temperature_units(panel, _named_temperatures(pretrained)))
    used = {covariate.name for covariate in weather}
    if unused := [covariate.name for covariate in panel.covariates if covariate.name not in used]:
        text = Message(
            "A long-range forecast reads only a temperature and other weather, not {names}. "
            "If one is the air's temperature, give it as {model.temperature}.",
            names=list_names(unused, 10),
        )
        panel = panel.noting(Note("covariate_unused", text, level="warning"))
    return replace(panel, covariates=weather)


def for_forecast(
    panel: Panel,
    settings: DataSettings,
    when: ForecastTime,
    pretrained: ModelConfig,
    quantiles: Sequence[float],
) -> LongRange:
    spec = _input_spec(panel, pretrained)
    return _build_for(open_for_forecast(panel, settings, spec, None, when), pretrained, quantiles)


def for_scoring(
    panel: Panel, settings: DataSettings, part: Part, pretrained: ModelConfig, quantiles: Sequence[float]
) -> LongRange:
    data = _open_backtest(
        with_weather_only(panel, pretrained), settings, part, _input_spec(panel, pretrained)
    )
    return _build_for(data, pretrained, quantiles)


def _named_temperatures(pretrained: ModelConfig) -> tuple[str, ...]:
    return tuple(pretrained.arguments.get("temperature") or ())


def _input_spec(panel: Panel, pretrained: ModelConfig) -> InputSpec:
    """Of the named temperatures, a spec holds those that are known ahead."""
    ahead = {covariate.name for covariate in panel.covariates if covariate.known_ahead}
    named = _named_temperatures(pretrained)
    named = tuple(name for name in temperature_units(panel, named) if name in ahead) if named else ()
    return replace(LongRange().input_spec(panel.grid.steps_per_day), temperature=named or None)


def _build_for(data: WindowedData, pretrained: ModelConfig, quantiles: Sequence[float]) -> LongRange:
    model = LongRange(list(quantiles))
    model.near_model = pretrained if data.panel.grid.steps_per_day >= HOURS else None
    model.temperature = _named_temperatures(pretrained)
    model.attach(data)
    near = "the pretrained model for the near days, and then " * bool(model.near_model)
    log.info(f"Using {near}each meter's own response to calendar and weather, without training")
    return model.eval()


def _open_backtest(panel: Panel, settings: DataSettings, part: Part, spec: InputSpec) -> WindowedData:
    """Nothing is trained, so only the part that is scored must hold a whole horizon."""
    day, timing = panel.grid.steps_per_day, Timing.of(settings, panel.grid)
    split = make_split(settings.split, panel.grid, panel.steps)
    if part == "test" and settings.split == DataSettings().split and len(split.steps(part)) < timing.horizon:
        split = Split(start := max(0, panel.steps - timing.horizon), start, panel.steps)
        text = f"The test part starts at {panel.grid.label(start)}, so that it holds one horizon."
        panel = panel.noting(Note("test_part_moved", text))
    origins = len(timing.within(split.steps(part)))
    if not origins or split.steps(part).start < FEWEST_DAYS * day:
        raise InputError(
            Message(
                "The {part} part must hold a horizon of {days:,} days, after {fewest} days of readings. "
                "Give more history, or change {data.horizon} or {data.split}.",
                part=part,
                days=math.ceil(timing.horizon / day),
                fewest=FEWEST_DAYS,
            )
        )
    per_day = timing.origins_per_week // 7
    days_apart = next(days for days in count(math.ceil(origins / per_day / MOST_ORIGINS)) if days % 7)
    settings = replace(
        settings,
        stride=settings.stride or days_apart * per_day,
        lookback=settings.lookback or LOOKBACK_DAYS * day,
    )
    settings = complete_settings(settings, panel, split, spec.batch_size)
    panel = panel.noting(*calendar_notes(settings.country, panel))
    as_read = panel.load
    if settings.screen:
        panel = mask_for_training(panel, (split.validation_start, split.test_start))
    panel = with_chosen_stations(panel, split.steps(part).start, spec.temperature or ())
    trained_on = TrainedOn(settings, Preparation.fit(panel, split, settings, trains=False), 0)
    return WindowedData(panel, split, trained_on, spec, as_read=as_read)
