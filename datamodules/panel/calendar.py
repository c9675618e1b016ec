"""Calendar features of Hertel et al., from local time."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from metercast.datamodules.panel.days_off import CALENDAR_VERSION, FIXED_WEEKENDS, holiday_calendar
from metercast.datamodules.panel.timegrid import DAY, TimeGrid

_FEATURES = {
    "hour_sin": "sin(2 pi * the share of the local day that has passed)",
    "hour_cos": "its cosine",
    "weekday_sin": "sin(2 pi * weekday / 7), with Monday as 0",
    "weekday_cos": "its cosine",
    "month_sin": "sin(2 pi * (month - 1) / 12)",
    "month_cos": "its cosine",
    "workday": "1 unless the day is a holiday or in the country's weekend",
    "holiday": "1 on a public or own holiday",
    "next_day_workday": "workday of the day after",
    # "Transformer Training Strategies" stops here; the building-load paper adds two.
    "previous_day_workday": "workday of the day before",
    "christmas": "1 from 24 to 27 December",
}
_CONTEXTUAL = {
    "hour": "the local hour with its fraction, less the mean and over the population deviation of 0 to 23",
    "month": "likewise, of 1 to 12",
    "day_of_month": "likewise, of 1 to 31",
    "day_of_year": "likewise, of 1 to 365",
    "day_of_week": "likewise, of 0 (Monday) to 6",
    "season": "likewise, of 0 (December to February) to 3",
    "weekend": "(1 on Saturday and Sunday - 2/7) / sqrt(10/49)",
    "weekday": "-weekend",
    "year": "the year less middle_year",
}
FEATURES, CONTEXTUAL, MEANINGS = tuple(_FEATURES), tuple(_CONTEXTUAL), _FEATURES | _CONTEXTUAL
HOLIDAY_ROW = 7
ROWS_OF_WORKDAYS, ROWS_OF_DAYS_OFF = (0, 1, 2, 3, 4, 3, 4), (6, 6, 6, 5, 6, 5, 6)
"""By weekday. Workdays keep to the first five rows of the week, wherever a country has its weekend."""
CONTEXTUAL_FEATURES = len(CONTEXTUAL)


@dataclass(frozen=True)
class Calendar:
    features: np.ndarray
    """float32 [steps, FEATURES]."""
    week_slot: np.ndarray
    """int32 [steps]: the step of the local week from Monday 00:00. Days off are its last, then holidays."""


def build_calendar(
    grid: TimeGrid,
    steps: np.ndarray,
    country: str | None,
    own_holidays: Collection[str] = (),
    version: int = CALENDAR_VERSION,
) -> Calendar:
    """Return the calendar of these steps. `own_holidays` are ISO dates, and `version` is the model's."""
    clock = grid.clock(steps)
    year, month, day, weekday = map(np.asarray, (clock.year, clock.month, clock.day, clock.day_of_week))
    dates = clock.to_numpy().astype("datetime64[D]")
    time_of_day = clock.to_numpy() - dates
    # A year more on each side, for the day before 1 January and the day after 31 December.
    years = range(year.min() - 1, year.max() + 2)
    known = holiday_calendar(country, years, version)
    holiday_dates = np.array([*map(str, known), *own_holidays], "datetime64[D]")

    days = np.arange(dates.min() - 1, dates.max() + 2)
    if version == FIXED_WEEKENDS:
        works = ~np.isin(pd.DatetimeIndex(days).day_of_week, [*known.weekend]) & ~np.isin(days, holiday_dates)
    else:
        works = np.array([*map(known.is_working_day, days.tolist())])
        works &= ~np.isin(days, np.array([*own_holidays], days.dtype))

    def is_workday(later: int) -> np.ndarray:
        return works[(dates - days[0]).astype(int) + later]

    holiday = np.isin(dates, holiday_dates)
    turns = (time_of_day / DAY.to_timedelta64(), weekday / 7, (month - 1) / 12)
    columns = [wave(2 * np.pi * turn) for turn in turns for wave in (np.sin, np.cos)]
    columns += [is_workday(0), holiday, is_workday(1), is_workday(-1)]
    columns.append((month == 12) & (day >= 24) & (day <= 27))
    step_of_day = time_of_day // grid.resolution.to_timedelta64()
    row = weekday
    if version != FIXED_WEEKENDS:
        row = np.where(is_workday(0), np.take(ROWS_OF_WORKDAYS, weekday), np.take(ROWS_OF_DAYS_OFF, weekday))
    week_slot = np.where(holiday, HOLIDAY_ROW, row) * grid.steps_per_day + step_of_day
    return Calendar(np.stack(columns, axis=1).astype(np.float32), week_slot.astype(np.int32))


def contextual_features(grid: TimeGrid, steps: np.ndarray, middle_year: float) -> np.ndarray:
    """Return L'Heureux et al.'s features as float32 [steps, 9], standardised as if uniform on a range."""
    clock = grid.clock(steps)
    weekend = (clock.day_of_week >= 5).astype(float)
    ranges = [
        (np.asarray((clock - clock.normalize()) / DAY) * 24, 0, 23),
        (clock.month, 1, 12),
        (clock.day, 1, 31),
        (clock.day_of_year, 1, 365),
        (clock.day_of_week, 0, 6),
        (clock.month % 12 // 3, 0, 3),  # the season
    ]
    columns = [(values - (low + high) / 2) / np.arange(low, high + 1).std() for values, low, high in ranges]
    weekend = (weekend - 2 / 7) / (10 / 49) ** 0.5
    return np.stack([*columns, weekend, -weekend, clock.year - middle_year], axis=1).astype(np.float32)
