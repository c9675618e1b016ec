"""Choose each meter's weather stations from its past, after Hong, Wang and White (2015).

The stations are ranked by how well a small regression on each explains the meter's load. The meter gets the
mean of its best k stations, for the k that explains most. Unlike the paper, k is chosen on the same days.
"""

import numpy as np

from metercast.datamodules.panel.gaps import fill_from_past
from metercast.datamodules.panel.mapped import row_chunks
from metercast.datamodules.panel.timegrid import TimeGrid

FEWEST_DAYS, MOST_DAYS = 14, 730
SLOTS = 8
"""The times of day that are sampled. Each has a regression of its own."""
LEAST_GAIN = 0.02
"""The share of the squared error that a choice must save over the mean of all stations."""
MOST_MISSING = 0.2
"""A station that lacks more of the period is not chosen by itself."""


def choose_stations(load: np.ndarray, temperatures: np.ndarray, grid: TimeGrid) -> np.ndarray | None:
    """Return bool [meters, stations] from the load [meters, steps] and the temperatures [stations, steps].

    Return None if there are too few temperatures to choose by.
    """
    day, chosen = grid.steps_per_day, np.ones((len(load), len(temperatures)), bool)
    start = max(int(np.isfinite(temperatures).any(axis=0).argmax()), load.shape[1] - MOST_DAYS * day)
    days = (load.shape[1] - start) // day
    start = load.shape[1] - days * day
    if days < FEWEST_DAYS:
        return None
    usable = np.flatnonzero(np.isnan(temperatures[:, start:]).mean(axis=1) <= MOST_MISSING)
    if len(usable) < 2:
        return None
    filled = fill_from_past(temperatures[usable, start:].astype(np.float32), day)
    filled = np.nan_to_num((filled - np.nanmean(filled)) / np.nanstd(filled)).astype(np.float64)
    steps = np.arange(0, day, max(1, day // SLOTS))[:, None] + day * np.arange(days)  # [slots, days]
    calendar = _calendar(grid, start + steps)
    features = np.stack([filled[:, steps], _mean_of_last_day(filled, day)[:, steps]], axis=-1)
    for rows in row_chunks(len(load), steps.size):
        targets = _centred(load[rows][:, start + steps])
        best = _best_stations(targets, calendar, features)
        has_chosen = rows.start + np.flatnonzero(~best.all(axis=1))
        chosen[has_chosen] = False
        chosen[has_chosen[:, None], usable] = best[has_chosen - rows.start]
    return chosen


def _best_stations(targets: np.ndarray, calendar: np.ndarray, features: np.ndarray) -> np.ndarray:
    """Return bool [meters, stations]. `features` is [stations, slots, days, 2]."""
    errors = np.stack([_squared_errors(targets, calendar, station) for station in features], axis=1)
    ranks = errors.argsort(axis=1, kind="stable").argsort(axis=1)
    least = (1 - LEAST_GAIN) * _squared_errors(targets, calendar, features.mean(axis=0))
    best = np.ones(ranks.shape, bool)
    for count in range(1, len(features)):
        choices, owners = np.unique(ranks < count, axis=0, return_inverse=True)
        for number, choice in enumerate(choices):
            meters = np.flatnonzero(owners == number)
            error = _squared_errors(targets[meters], calendar, features[choice].mean(axis=0))
            improved = error < least[meters]
            least[meters[improved]], best[meters[improved]] = error[improved], choice
    return best


def _squared_errors(targets: np.ndarray, calendar: np.ndarray, temperature: np.ndarray) -> np.ndarray:
    """Return each meter's squared error in a regression per slot. `targets` is [meters, slots, days]."""
    design = np.concatenate([calendar, temperature, temperature**2, temperature[..., :1] ** 3], axis=-1)
    basis = np.linalg.qr(design)[0]
    explained = targets.transpose(1, 0, 2) @ basis
    return np.asarray((targets**2).sum(axis=(1, 2)) - (explained**2).sum(axis=(0, 2)))


def _calendar(grid: TimeGrid, steps: np.ndarray) -> np.ndarray:
    """Return [slots, days, columns]: a level, a trend, the weekend, and the season if there is a year."""
    clock = grid.clock(steps.ravel())
    columns = [np.ones(steps.size), np.linspace(-1, 1, steps.shape[1])[np.indices(steps.shape)[1].ravel()]]
    columns += [clock.day_of_week == 5, clock.day_of_week == 6]
    if steps.shape[1] > 365:
        columns += [wave(2 * np.pi * np.asarray(clock.day_of_year) / 365) for wave in (np.sin, np.cos)]
    return np.stack(columns, axis=-1).reshape(*steps.shape, -1)


def _mean_of_last_day(values: np.ndarray, day: int) -> np.ndarray:
    """With steps of a day, this is the day before."""
    length = max(day, 2)
    sums = np.pad(values, ((0, 0), (length, 0)), "edge").cumsum(axis=1)
    return np.asarray(sums[:, length:] - sums[:, :-length]) / length


def _centred(load: np.ndarray) -> np.ndarray:
    """Subtract each slot's mean. A gap becomes that mean, and so favours no station."""
    means = np.nansum(load, axis=2, keepdims=True) / np.maximum(
        np.isfinite(load).sum(axis=2, keepdims=True), 1
    )
    return np.nan_to_num(load - means).astype(np.float64)
