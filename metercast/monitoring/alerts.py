"""What an alert is."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from metercast.datamodules.panel.timegrid import HOUR, TimeGrid

Kind = Literal["dead", "stuck", "out_of_band", "drift", "no_forecast"]
WHOLE_FLEET = ""


@dataclass(frozen=True)
class Alert:
    kind: Kind
    series: str
    first: int
    stop: int
    """Both are steps of the readings."""
    message: str


def merged(alerts: Iterable[Alert], within: int) -> list[Alert]:
    """Join a series' alerts of one kind that lie at most so many steps apart. The first tells the story."""
    joined: list[Alert] = []
    for alert in sorted(alerts, key=lambda alert: (alert.series, alert.kind, alert.first, -alert.stop)):
        last = joined[-1] if joined else None
        if (
            last
            and (last.series, last.kind) == (alert.series, alert.kind)
            and alert.first <= last.stop + within
        ):
            joined[-1] = replace(last, stop=max(last.stop, alert.stop))
        else:
            joined.append(alert)
    return joined


def alerts_table(alerts: list[Alert], grid: TimeGrid) -> pd.DataFrame:
    """Return the rows of alerts.csv. An alert lasts from its `start` to before its `end`."""
    kind, series, first, stop, message = (
        zip(*(vars(alert).values() for alert in alerts), strict=True) if alerts else [()] * 5
    )
    start, end = (grid.times(np.array(steps, dtype=int)) for steps in (first, stop))
    texts = {"kind": kind, "series": series, "message": message}
    return pd.DataFrame(texts, dtype=str).assign(start=start, end=end)[
        ["kind", "series", "start", "end", "message"]
    ]


def describe_length(steps: int, grid: TimeGrid) -> str:
    hours = steps * grid.resolution / HOUR
    return f"{hours:.0f} hours" if hours < 72 else f"{hours / 24:.0f} days"
