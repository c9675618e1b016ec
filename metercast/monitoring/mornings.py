"""Alerts on mornings without a forecast."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from metercast.datamodules.messages import count
from metercast.datamodules.panel.gaps import runs
from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.panel.timegrid import DAY
from metercast.forecasting.outcomes import step_of
from metercast.monitoring.alerts import WHOLE_FLEET, Alert
from metercast.storage.issues import ForecastMetadata

HOURS_OF_GRACE = 6
"""After the archive's last origin, a forecast is overdue once the readings reach so far into its time."""


def missed_mornings(issues: Sequence[ForecastMetadata], panel: Panel) -> Iterator[Alert]:
    """Find the days on which no forecast starts, although the archive's own rhythm has one."""
    origins = np.unique([step_of(issue.origin, panel) for issue in issues])
    clocks, day = panel.grid.clock(origins), panel.grid.steps_per_day
    issued = clocks.normalize().unique()
    time_of_day = clocks[-1] - issued[-1]
    read_until = (
        panel.grid.clock(np.array([panel.steps]))[0] - time_of_day - pd.Timedelta(hours=HOURS_OF_GRACE)
    )
    dates = pd.date_range(issued[0], max(issued[-1], read_until.normalize()))
    apart = (
        int(np.sort(np.diff(issued))[(len(issued) - 2) // 2] / np.timedelta64(1, "D"))
        if len(issued) > 1
        else 1
    )
    # A weekday that has passed twice without a forecast, and has never had one, is a day off.
    passed = np.bincount(dates[dates <= issued[-1]].day_of_week, minlength=7)
    is_off = ((passed >= 2) & ~np.isin(np.arange(7), issued.day_of_week))[dates.day_of_week]
    for first, stop in runs(~dates.isin(issued)).tolist():
        missed = [date for date in range(first + apart - 1, stop, apart) if not is_off[date]]
        if missed:
            start, end = (_step_at(dates[0] + date * DAY, panel, day) for date in (missed[0], missed[-1] + 1))
            days = f"{dates[missed[0]]:%Y-%m-%d}" + f" to {dates[missed[-1]]:%Y-%m-%d}" * (len(missed) > 1)
            usual = "each day" if apart == 1 else f"every {apart} days"
            message = (
                f"The archive lacks {count(len(missed), 'forecast')}, for {days}. One usually starts {usual}."
            )
            yield Alert("no_forecast", WHOLE_FLEET, start, end, message)


def _step_at(midnight: pd.Timestamp, panel: Panel, day: int) -> int:
    """Return the first step of a local day, whatever a clock change does to its midnight."""
    near = (midnight - panel.grid.start) // panel.grid.resolution + np.arange(-day, day + 1)
    return int(near[np.argmax(panel.grid.clock(near) >= midnight)])
