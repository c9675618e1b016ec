"""The local days and months of a forecast's horizon."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message
from metercast.datamodules.notes import Note
from metercast.datamodules.panel.timegrid import TimeGrid
from metercast.datamodules.windows.windowed import WindowedData

WHOLE_HORIZON = "all"


@dataclass(frozen=True)
class Periods:
    key: str
    """The column of their labels."""
    steps: dict[str, range]
    """The steps of each period, by its label."""
    notes: tuple[Note, ...]


def whole_days(data: WindowedData) -> Periods:
    """Return each local day that ends within the forecast."""
    grid, horizon = data.panel.grid, _horizon(data)
    margin = 2 * grid.steps_per_day
    around = _by_calendar(grid, range(horizon.start - margin, horizon.stop + 1), "D")
    days = {day: steps for day, steps in around.items() if horizon.start < steps.stop <= horizon.stop}
    if not days:
        raise InputError(
            Message(
                "{option.daily} needs the end of a day, but the forecast stops at {end}. "
                "Forecast with a longer {data.horizon}, or with {data.issue_time}.",
                end=grid.label(horizon.stop),
            )
        )
    notes, spans = [], list(days.values())
    if spans[0].start < horizon.start:
        text = f"The daily figures take the time before {grid.label(horizon.start)} from the readings."
        notes.append(Note("day_under_way", text))
    if spans[-1].stop < horizon.stop:
        text = f"The daily figures leave out the unfinished day from {grid.label(spans[-1].stop)} on."
        notes.append(Note("unfinished_day", text))
    return Periods("day", days, tuple(notes))


def months(data: WindowedData) -> Periods:
    """Return the part of each local month that lies in the horizon, and then the whole horizon."""
    grid, horizon = data.panel.grid, _horizon(data)
    spans = _by_calendar(grid, horizon, "M")
    outside = grid.clock(np.array([horizon.start - 1, horizon.stop])).strftime("%Y-%m")
    notes = []
    if partial := [month for month in spans if month in outside]:
        text = f"The forecast covers only a part of {' and '.join(partial)}. The column `days` says how much."
        notes.append(Note("partial_month", text))
    return Periods("month", spans | {WHOLE_HORIZON: horizon}, tuple(notes))


def _horizon(data: WindowedData) -> range:
    origin = int(data.wanted.origins[0])
    return range(origin, origin + int(data.wanted.lengths[0]))


def _by_calendar(grid: TimeGrid, steps: range, unit: str) -> dict[str, range]:
    """Cut steps into local days (`D`) or months (`M`)."""
    dates = grid.clock(np.array(steps)).to_numpy().astype(f"datetime64[{unit}]")
    # A clock that goes back over midnight must not begin a day twice.
    labels, starts = np.unique(np.maximum.accumulate(dates), return_index=True)
    bounds = pairwise([*(steps.start + starts).tolist(), steps.stop])
    return {str(label): range(*bound) for label, bound in zip(labels, bounds, strict=True)}
