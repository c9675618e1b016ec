"""How much of the past a forecast needs, so that no more is fetched from a database or a lake."""

from dataclasses import replace

import pandas as pd

from metercast.datamodules.history import History
from metercast.datamodules.loading.schema import TrainingSchema
from metercast.datamodules.messages import Setting
from metercast.datamodules.panel.timegrid import DAY, HOUR, parse_resolution, parse_time
from metercast.datamodules.preparation.forecast_time import ForecastTime
from metercast.datamodules.screening.repairs import HISTORY_DAYS
from metercast.datamodules.screening.runs import HABIT_WEEKS
from metercast.datamodules.settings import DataSettings
from metercast.datamodules.windows.regression.long_memory import MARGIN_DAYS, MOST_DAYS
from metercast.forecasting.past_forecasts import PAST_DAYS
from metercast.forecasting.stand_ins import YEAR
from metercast.lightning_modules.forecaster import Forecaster

DAYS_AFTER_THE_HORIZON = 14
"""The archive keeps some of the later weather, which the load's own table may hold."""


def with_history(
    settings: DataSettings, when: ForecastTime, model: Forecaster, schema: TrainingSchema
) -> DataSettings:
    """Limit the settings to what the model reads, and to what screening compares that with."""
    # Without a checkpoint the step is not known yet. It is an hour at most, as longer ones are never cut.
    day = int(DAY // (schema.resolution or HOUR))
    spec = model.input_spec(day)
    lookback = settings.lookback if isinstance(settings.lookback, int) else settings.lookback_steps(day)
    horizon = settings.horizon if isinstance(settings.horizon, int) else settings.horizon_steps(day)
    if not schema.resolution:
        is_coarse = settings.resolution and parse_resolution(settings.resolution) > HOUR
        if is_coarse or model.limitation(day, horizon + settings.days_ahead * day):
            return settings  # The model for months ahead may take over, which reads all years.
    days = max(-(-max(lookback, spec.history) // day) + PAST_DAYS, HISTORY_DAYS) + 7 * HABIT_WEEKS
    if spec.long_memory:
        days = max(days, MOST_DAYS + MARGIN_DAYS + PAST_DAYS)
    if settings.meters or schema.copy.likes:
        # A new customer is scaled by the last year of the meters that it is like.
        days = max(days, YEAR.days)
    ahead = horizon // day + settings.days_ahead + DAYS_AFTER_THE_HORIZON
    return replace(settings, history=History(days, _named_day(when), ahead, schema.series))


def _named_day(when: ForecastTime) -> pd.Timestamp | None:
    if when.day in ("today", "tomorrow"):
        return pd.Timestamp.now().normalize()
    if not (text := when.origin or when.day):
        return None
    return (
        parse_time(text, Setting("option.origin" if when.origin else "option.day"))
        .tz_localize(None)
        .normalize()
    )
