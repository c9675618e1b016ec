"""Calendar features of Hertel et al., from local time."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import holidays
import numpy as np
import pandas as pd

from datamodules.errors import InputError, list_names
from datamodules.panel.timegrid import DAY, TimeGrid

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
CONTEXTUAL_FEATURES = len(CONTEXTUAL)


@dataclass(frozen=True)
class Calendar:
    features: np.ndarray
    """float32 [steps, FEATURES]."""
    week_slot: np.ndarray
    """int32 [steps]: the step of the local week from Monday 00:00, with holidays as an eighth day."""


def build_calendar(
    grid: TimeGrid, steps: np.ndarray, country: str | None, own_holidays: Sequence[str] = ()
) -> Calendar:
    clock = grid.clock(steps)
    dates = clock.normalize()
    # A year more on each side, for the day before 1 January and the day after 31 December.
    years = range(dates.min().year - 1, dates.max().year + 2)
    known = holiday_calendar(country, years) if country else holidays.HolidayBase()
    holiday_dates = pd.DatetimeIndex([*map(str, known), *own_holidays])

    def is_workday(days: pd.DatetimeIndex) -> np.ndarray:
        return ~(days.day_of_week.isin(known.weekend) | days.isin(holiday_dates))

    holiday = dates.isin(holiday_dates)
    turns = ((clock - dates) / DAY, clock.day_of_week / 7, (clock.month - 1) / 12)
    columns = [wave(2 * np.pi * np.asarray(turn)) for turn in turns for wave in (np.sin, np.cos)]
    columns += [is_workday(dates), holiday, is_workday(dates + DAY), is_workday(dates - DAY)]
    columns.append((clock.month == 12) & (clock.day >= 24) & (clock.day <= 27))
    day = np.where(holiday, HOLIDAY_ROW, clock.day_of_week)
    week_slot = day * grid.steps_per_day + np.asarray((clock - dates) // grid.resolution)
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


def holiday_calendar(country: str, years: range) -> holidays.HolidayBase:
    """Return the public holidays of a country, or of a region written like AU-NSW."""
    code, _, region = country.strip().partition("-")
    code = code.upper()
    try:
        regions = holidays.country_holidays(code).subdivisions if re.fullmatch("[A-Z]{2,3}", code) else None
    except NotImplementedError:
        regions = None
    if regions is None:
        raise InputError(f"--data.country '{country}' is unknown. Use an ISO code such as US or AU-NSW.")
    spelled = {name.upper(): name for name in regions}
    if region and region.upper() not in spelled:
        raise InputError(
            f"--data.country '{country}' names an unknown region. "
            f"Use {code} alone" + (f", or one of its regions: {list_names(regions)}." if regions else ".")
        )
    return holidays.country_holidays(code, subdiv=spelled.get(region.upper()), years=years)
