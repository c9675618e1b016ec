"""Standardisation per series."""

from dataclasses import dataclass

import numpy as np

from metercast.datamodules.panel.mapped import row_chunks
from metercast.datamodules.panel.panel import take_rows

STRAY_SHARE = 0.005
"""A load that leaves one value no more often than this has no deviation to speak of."""
MOST_DEVIATIONS_A_DAY, MOST_TIMES_THE_USUAL = 3, 5


@dataclass(frozen=True)
class Scaler:
    """Mean and population deviation per row. The deviation is NaN for a constant or empty row."""

    mean: np.ndarray
    deviation: np.ndarray

    @classmethod
    def fit(cls, training_part: np.ndarray, strays: float = 0) -> "Scaler":
        """A row counts as constant if no more than the share `strays` of its values differ from the rest."""
        mean, deviation = np.full((2, len(training_part)), np.nan)
        for row, values in enumerate(np.asarray(training_part)):
            observed = values[~np.isnan(values)].astype(np.float64)
            if len(observed):
                mean[row] = observed.mean()
                if _varies(observed, int(strays * len(observed))):
                    deviation[row] = observed.std()
        return cls(mean, deviation)

    @classmethod
    def pooled(cls, training_part: np.ndarray, rows: np.ndarray) -> "Scaler":
        """Fit a scaler of one row to all readings of these rows together."""
        per_row = cls.fit(training_part).take(rows)
        weights = np.array([np.count_nonzero(~np.isnan(training_part[row])) for row in rows])
        mean = np.average(per_row.mean, weights=weights)
        variance = np.average(per_row.deviation**2 + (per_row.mean - mean) ** 2, weights=weights)
        return cls(np.array([mean]), np.array([variance**0.5]))

    def take(self, rows: np.ndarray) -> "Scaler":
        """Return the scaler of these rows, with NaN for row -1."""
        return Scaler(take_rows(self.mean, rows), take_rows(self.deviation, rows))

    def completed(self) -> "Scaler":
        """Return a scaler in which the average of the other rows stands in for each empty row."""
        empty, varying = np.isnan(self.mean), ~np.isnan(self.deviation)
        if not varying.any():
            return self
        mean = np.where(empty, self.mean[varying].mean(), self.mean)
        return Scaler(mean, np.where(empty, self.deviation[varying].mean(), self.deviation))

    def apply(self, values: np.ndarray) -> np.ndarray:
        """Standardise [rows, steps]. What is unknown becomes 0, the mean."""
        return np.nan_to_num((values - self.mean[:, None]) / self.deviation[:, None]).astype(np.float32)


def _varies(values: np.ndarray, strays: int) -> bool:
    sample = np.sort(values[:: len(values) // 9 + 1])  # If nearly all are alike, so is the middle of a few.
    return bool(np.count_nonzero(values != sample[len(sample) // 2]) > strays)


def naive_error(training_part: np.ndarray, lag: int) -> np.ndarray:
    """Return each row's mean absolute change over `lag` steps, or NaN where it is zero or unknown."""
    errors = np.full(len(training_part), np.nan)
    for rows in row_chunks(*training_part.shape):
        changes = np.abs(training_part[rows, lag:] - training_part[rows, :-lag])
        known = ~np.isnan(changes)
        totals = changes.sum(axis=1, where=known, dtype=np.float64)
        np.divide(totals, known.sum(axis=1), out=errors[rows], where=totals > 0)
    return errors


def without_outgrown(deviation: np.ndarray, part: np.ndarray, day: int) -> np.ndarray:
    """Put NaN for the meters that change so much more than in training that they would decide a score."""
    changes = naive_error(part, day) / deviation
    known = np.sort(changes[~np.isnan(changes)])
    usual = known[(len(known) - 1) // 2] if len(known) else 0
    return np.where(changes > max(MOST_DEVIATIONS_A_DAY, MOST_TIMES_THE_USUAL * usual), np.nan, deviation)


def first_negatives(load: np.ndarray) -> np.ndarray:
    """Return the step of each row's first negative reading, or one that lies beyond any origin."""
    steps = np.full(len(load), np.iinfo(np.int64).max)
    for row in np.flatnonzero(np.fmin.reduce(load, axis=1, initial=0) < 0):
        steps[row] = np.argmax(load[row] < 0)
    return steps


def typical_size(load: np.ndarray) -> float:
    """Return the median size of the readings that are not zero, or 0 if there are none."""
    sizes = np.sort(np.abs(load[np.abs(load) > 0]))  # For a short row this is far faster than `np.median`.
    return float(sizes[(len(sizes) - 1) // 2] + sizes[len(sizes) // 2]) / 2 if len(sizes) else 0.0
