"""The forecasts that a model would have made on the last days, whose errors are known by now."""

import numpy as np
import pandas as pd

from metercast.config.options import Point
from metercast.datamodules.panel.timegrid import DAY
from metercast.datamodules.preparation.schedule import Schedule
from metercast.datamodules.windows.windowed import WindowedData
from metercast.forecasting.prediction import Prediction
from metercast.lightning_modules.forecaster import Forecaster
from metercast.lightning_modules.forecasts.forecast import Forecast, in_order
from metercast.lightning_modules.totals import Reconciler, Totals, calibrated_totals

PAST_DAYS = 28


def past_schedule(data: WindowedData) -> Schedule:
    """Return a forecast for each of the last days whose horizon is over, and lastly the wanted one."""
    wanted, timing, day = data.wanted, data.timing, data.panel.grid.steps_per_day
    back = np.arange(PAST_DAYS + data.span // day + 1, -1, -1)
    if timing.issue_time is None:
        origins = wanted.origins[0] - back * day
        every = Schedule(
            origins, origins - timing.delay_steps, wanted.lengths.repeat(len(back)), wanted.horizon
        )
    else:
        every = timing.for_days(
            pd.DatetimeIndex(data.panel.grid.clock(wanted.origins)[0].normalize() - back * DAY)
        )
    is_over = (every.cutoffs >= day) & (every.origins + every.lengths <= wanted.cutoffs[0])
    return every[np.append(np.flatnonzero(is_over)[-PAST_DAYS:], len(back) - 1)]


def forecast_again(prediction: Prediction, schedule: Schedule) -> tuple[Forecast, Totals | None]:
    """Return the meters' forecasts and any totals, for a schedule that ends with the Prediction's own."""
    model, data, broken = prediction.model, prediction.data, prediction.screening.broken
    meters = past_of_meters(model, schedule, prediction.point, broken if prediction.groups else None)
    if not prediction.groups:
        return meters, None
    reconciler = Reconciler(model, data, apart=np.append(broken, prediction.stood_in))
    return meters, calibrated_totals(
        model, reconciler.add_up(meters, schedule, scored=True), data.panel.groups
    )


def past_of_meters(
    model: Forecaster, schedule: Schedule, point: Point, broken: np.ndarray | None
) -> Forecast:
    """Forecast the meters for such a schedule. If they are to be added up, give the `broken` rows."""
    loader, with_means = (
        model.windowed_data.every_window(schedule).alone(),
        broken is not None or point == "mean",
    )
    meters = in_order(list(model.forecast_all(loader, with_means=with_means)))
    meters.observed &= (meters.by_rule == meters.by_rule[-1])[..., None]  # A rule errs unlike the model.
    if broken is not None:
        meters.observed[:, broken] = False
        meters.observed[-1] = True  # So that this forecast's total has all its meters, whatever came after.
    return meters.as_means() if point == "mean" else meters
