"""Settings that are chosen from the data where the user gives none."""

from dataclasses import replace

from metercast.datamodules.errors import InputError
from metercast.datamodules.lengths import count_steps_from
from metercast.datamodules.messages import Message
from metercast.datamodules.panel.days_off import default_country
from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.panel.timegrid import describe_duration
from metercast.datamodules.preparation.schedule import Timing
from metercast.datamodules.preparation.splits import MOST_TEST_POINTS, Part, Split, coprime_stride
from metercast.datamodules.readers import demo
from metercast.datamodules.settings import DataSettings

LOOKBACK_DAYS = 14
FEWEST_LOOKBACK_STEPS = 28
FEWEST_MULTIVARIATE_ORIGINS = 8


def complete_settings(
    settings: DataSettings, panel: Panel, split: Split, batch_size: int, origin: int | None = None
) -> DataSettings:
    """Fill in the settings that were not given, and count durations in steps.

    Args:
        batch_size: The model's, in single-series windows per step.
        origin: The first step of the only forecast, from which a horizon then follows the calendar.
    """
    day = panel.grid.steps_per_day
    horizon = settings.horizon_steps(day)
    if origin is not None and settings.horizon:
        horizon = count_steps_from(origin, settings.horizon, panel.grid)
    timing = Timing.of(replace(settings, horizon=horizon), panel.grid)
    # Short data get a short lookback, so that at least half of the training part can be targets.
    room = max(1, (len(split.steps("training")) - timing.span) // 2)
    lookback = min(max(LOOKBACK_DAYS * day, FEWEST_LOOKBACK_STEPS), room // day * day or room)
    test_points = len(panel.series) * len(timing.within(split.steps("test"))) * timing.horizon
    country = demo.COUNTRY if panel.synthetic else default_country(panel, settings.calendar_version)
    return replace(
        settings,
        horizon=horizon,
        lookback=settings.lookback_steps(day) or lookback,
        stride=settings.stride or coprime_stride(test_points / MOST_TEST_POINTS, timing.origins_per_week),
        batch_size=settings.batch_size or origins_per_batch(batch_size, settings, panel),
        country=settings.country or country,
    )


def origins_per_batch(windows: int, settings: DataSettings, panel: Panel) -> int:
    if settings.strategy == "multivariate":
        return max(FEWEST_MULTIVARIATE_ORIGINS, windows // len(panel.series))
    return windows


def check_part_fits(part: Part, panel: Panel, split: Split, needed: int) -> None:
    if (steps := len(split.steps(part))) < needed:
        problem = (
            f"The data are too short: the {part} part has {steps:,} of their {panel.steps:,} steps of "
            f"{describe_duration(panel.grid.resolution)}, and one window needs {needed:,}. "
        )
        remedy = Message("Give more history, or change {data.lookback}, {data.horizon} or {data.split}")
        ending = Message(", or raise {data.training_days}.") if split.training_start else "."
        raise InputError(problem + remedy + ending)
