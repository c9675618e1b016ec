"""Applying screening's repairs to the windows of a forecast or a backtest. Training windows get none."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from metercast.datamodules.batch import Batch
from metercast.datamodules.panel.gaps import fill_from_past
from metercast.datamodules.panel.panel import Panel, rows_of
from metercast.datamodules.preparation.preparation import Preparation
from metercast.datamodules.screening.repairs import Histories, Repairs, find_repairs, restore_ongoing
from metercast.datamodules.windows.gather import SERIES_APART

MOST_TIMES_THE_TRAINING = 2.5
"""A meter whose recent load is so much larger or smaller than its training is scaled by its present level."""


@dataclass(frozen=True)
class Repairer:
    """Repairs the Batches of one Panel."""

    load: np.ndarray
    as_read: np.ndarray
    """The load before its faults were masked."""
    day: int
    trained_sizes: np.ndarray
    """The size of each row's load in training, or NaN."""
    is_unscaled: np.ndarray
    """Whether a row has no scaler, so that its own lookback scales it."""
    follows_the_load: bool
    """Whether to follow steps in level and to replace odd last readings."""

    @classmethod
    def of(
        cls, panel: Panel, as_read: np.ndarray, preparation: Preparation, follows_the_load: bool
    ) -> "Repairer":
        trained = preparation.scaler.take(rows_of(panel.series, preparation.series))
        # Without a deviation, `maximum` gives NaN. A net load's mean may be near zero, whatever its size.
        sizes = np.maximum(np.abs(trained.mean), trained.deviation / 2)
        is_unscaled = np.isnan(preparation.input_scaler_for(panel.series).deviation)
        return cls(panel.load, as_read, panel.grid.steps_per_day, sizes, is_unscaled, follows_the_load)

    def find(self, rows: np.ndarray, cutoffs: np.ndarray) -> tuple[Repairs | None, np.ndarray]:
        """Return the repairs of these windows, and what the scaler of each is multiplied by."""
        restored = restore_ongoing(self.load, self.as_read, rows, cutoffs, self.day)
        if not self.follows_the_load:
            return restored, np.ones(len(rows))
        histories = Histories(self.load, rows, cutoffs, self.day)
        repairs = find_repairs(histories, restored)
        ratio = histories.recent_sizes
        if len(repairs.windows):
            ratio[repairs.windows] = Histories.of(repairs.load, self.day).recent_sizes
        ratio = np.where(ratio > 0, ratio, np.nan) / self.trained_sizes[rows]
        is_rescaled = np.maximum(ratio, 1 / ratio) > MOST_TIMES_THE_TRAINING
        is_rescaled[repairs.windows[repairs.latest_age > 0]] = True
        return repairs, np.where(is_rescaled & (ratio > 0), ratio, 1)

    def repair(self, batch: Batch, rows: Tensor, cutoffs: Tensor) -> Repairs | None:
        """Repair a Batch in place, given its [windows, channels] of rows."""
        flat_rows = rows.flatten().numpy()
        repairs, ratio = self.find(flat_rows, cutoffs.repeat_interleave(rows.shape[1]).numpy())
        changed = np.union1d(np.flatnonzero(ratio != 1), repairs.windows if repairs else []).astype(int)
        if not len(changed):
            return None
        fields = (
            batch.past_load,
            batch.past_mask,
            batch.target,
            batch.target_mask,
            batch.offset,
            batch.scale,
        )
        at = tuple(torch.from_numpy(index) for index in np.divmod(changed, rows.shape[1]))
        past, observed, target, is_target, offset, scale = (field[at].cpu().numpy() for field in fields)
        past, target = (values * np.nan_to_num(scale) + offset for values in (past, target))
        if repairs:
            some = np.searchsorted(changed, repairs.windows)
            past[some], observed[some] = self._filled(repairs, past[some], observed[some])
        is_unscaled = self.is_unscaled[flat_rows[changed], None]
        offset = np.where(is_unscaled, past.mean(axis=1, keepdims=True), offset * ratio[changed, None])
        spread = (past - past[:, :1]).std(axis=1, keepdims=True)  # Exactly 0 for a constant load.
        scale = np.where(is_unscaled, spread, scale * ratio[changed, None])
        past, target = ((values - offset) / np.where(scale > 0, scale, np.inf) for values in (past, target))
        repaired = (np.nan_to_num(past), observed, np.where(is_target, target, 0), is_target, offset, scale)
        for field, values in zip(fields, repaired, strict=True):
            field[at] = torch.from_numpy(values).to(field)
        if batch.positions is not None:  # A repaired window no longer agrees with those that it overlaps.
            batch.positions[at[0]] = ((-1 - at[0]) * SERIES_APART + cutoffs[at[0]]).to(batch.positions)
        return repairs

    def _filled(
        self, repairs: Repairs, past: np.ndarray, observed: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the repaired lookbacks with their gaps filled at the present level, and their masks."""
        observed = ~np.isnan(repairs.apply(np.where(observed, past, np.nan)))
        filled = replace(repairs, load=fill_from_past(repairs.load.copy(), 7 * self.day)).apply(past)
        known = ~np.isnan(filled)
        mean = np.nansum(filled, axis=1, keepdims=True) / np.maximum(known.sum(axis=1, keepdims=True), 1)
        return np.where(known, filled, mean), observed
