"""Cutting windows from a Panel: one vectorised gather per tensor, and no window is stored."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from metercast.datamodules.batch import Batch
from metercast.datamodules.panel.calendar import build_calendar, contextual_features
from metercast.datamodules.panel.gaps import fill_from_past
from metercast.datamodules.panel.mapped import derive, row_chunks
from metercast.datamodules.panel.panel import Covariate, Panel, rows_of, take_steps
from metercast.datamodules.panel.persistence import repeat_last
from metercast.datamodules.panel.scaling import Scaler, first_negatives
from metercast.datamodules.preparation.preparation import Preparation
from metercast.datamodules.windows.lookback_scale import filled_before_first_reading, offset_and_scale
from metercast.datamodules.windows.regression.long_memory import LongMemory

MOST_OF_A_GPU = 0.5
"""The share of a GPU's free memory that the data may take."""
SERIES_APART = 2**32
"""The distance between two series in `Batch.positions`."""


@dataclass(frozen=True)
class FeatureBlock:
    """Features of one kind, interleaved as [rows, steps, features], so that a window is one run of memory."""

    known_ahead: bool
    per_series: bool
    values: Tensor
    issued: dict[int, tuple[Covariate, Scaler]]
    """The features that come from issued forecasts, by their position."""


class Gatherer:
    """Holds each array once, padded so that any origin up to `last_origin` can be cut by slicing alone.

    `rows` are rows of the Panel as [windows, channels], and `origins` are steps as [windows].
    """

    def __init__(
        self,
        panel: Panel,
        preparation: Preparation,
        *,
        lookback: int,
        covariate_lookback: int,
        horizon: int,
        calendar_features: int,
        contextual: bool,
        country: str | None,
        calendar_version: int,
        last_origin: int,
        delay: int,
        long_memory: LongMemory | None,
    ) -> None:
        keep_freed_memory()
        self.panel = panel
        self.long_memory = long_memory
        self.lookback, self.horizon, self.week = lookback, horizon, panel.grid.steps_per_week
        self._covariate_lookback, self._delay = covariate_lookback, delay
        # A cutoff can lie before the data by all but a step of the horizon. Rounded, so runs share arrays.
        before, after = max(lookback, 2 * self.week) + horizon, max(last_origin - panel.steps, 0) + horizon
        self._padding, after = (-(-steps // (2 * self.week)) * 2 * self.week for steps in (before, after))
        start, stop = -self._padding, panel.steps + after

        def padded(name: str, change: Callable[[np.ndarray], np.ndarray]) -> Tensor:
            def pad(rows: slice) -> np.ndarray:
                return change(take_steps(panel.load[rows], start, stop))

            array = derive(panel.load, f"{name} {start} {stop}", pad)
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "The given NumPy array is not writable")
                return torch.from_numpy(array)

        self._observed = padded("observed", lambda load: ~np.isnan(load))
        self._load = padded("filled", lambda load: fill_from_past(load, self.week))

        self.trained_rows = torch.from_numpy(rows_of(panel.series, preparation.series))
        exported = rows_of(panel.series, preparation.exporters) >= 0
        self._first_negative = torch.from_numpy(np.where(exported, start, first_negatives(panel.load)))

        scaler = preparation.input_scaler_for(panel.series)
        self._mean = torch.tensor(scaler.mean, dtype=torch.float32)
        self._deviation = torch.tensor(scaler.deviation, dtype=torch.float32)

        calendar = build_calendar(
            panel.grid, np.arange(start, stop), country, panel.holidays, calendar_version
        )
        self._week_slot = torch.from_numpy(calendar.week_slot)
        self.day = panel.grid.steps_per_day
        features = calendar.features[:, :calendar_features]
        if contextual:
            features = contextual_features(panel.grid, np.arange(start, stop), preparation.middle_year)
        self._blocks: list[FeatureBlock] = []
        covariates = preparation.scaled_covariates(panel)
        for known_ahead, per_series in product((True, False), (False, True)):
            columns = list(features.T[:, None]) if known_ahead and not per_series else []
            issued = {}
            for covariate, scaler in covariates:
                if (covariate.known_ahead, covariate.per_series) == (known_ahead, per_series):
                    if covariate.issues:
                        issued[len(columns)] = (covariate, scaler)
                    filled = fill_from_past(take_steps(covariate.values, start, stop), self.day)
                    columns.append(scaler.apply(filled))
            if columns:
                values = torch.from_numpy(np.stack(columns, axis=-1))
                self._blocks.append(FeatureBlock(known_ahead, per_series, values, issued))

    @property
    def device(self) -> torch.device:
        return self._load.device

    def move_to(self, device: torch.device) -> None:
        """Move the data to a device if they fit. Data with issued forecasts stay, as NumPy reads those."""
        names = ("_load", "_observed", "_mean", "_deviation", "_week_slot")
        size = self._load.nbytes + self._observed.nbytes + sum(block.values.nbytes for block in self._blocks)
        has_issues = any(block.issued for block in self._blocks)
        if device != self._load.device and _fits(size, device) and not has_issues:
            vars(self).update({name: getattr(self, name).to(device) for name in names})
            self._blocks = [replace(block, values=block.values.to(device)) for block in self._blocks]

    def batch(self, rows: Tensor, origins: Tensor, series: Tensor) -> Batch:
        lookback, horizon, recent = self.lookback, self.horizon, self._covariate_lookback
        rows, origins, series = (indices.to(self._load.device) for indices in (rows, origins, series))
        first = origins - lookback
        past = self._cut(self._load, rows, first, lookback)
        if _may_hold(past[..., 0].isnan()):
            past = filled_before_first_reading(past)
        offset, scale = self._offset_and_scale(rows, past)
        target, target_mask = self.actuals(rows, origins, horizon)
        return Batch(
            past_load=past.sub_(offset).div_(scale).nan_to_num_(0.0),
            past_mask=self._cut(self._observed, rows, first, lookback),
            past_covariates=self._cut_covariates(rows, origins - recent, recent, ahead=False),
            future_covariates=self._cut_covariates(rows, origins, horizon, ahead=True),
            week_slot=_runs(self._week_slot, first + self._padding, lookback + horizon),
            series=series,
            target=torch.where(target_mask, (target - offset) / scale, 0.0),
            target_mask=target_mask,
            offset=offset,
            scale=scale,
            positions=_apart(rows) * SERIES_APART + origins,
        )

    def shared_positions(self, rows: Tensor, origins: Tensor, may_overlap: bool) -> Tensor:
        """Return `Batch.positions` that let a series' windows overlap.

        A window stays apart if its scale or its weather depends on its origin.
        """
        is_fixed = may_overlap and not any(block.issued for block in self._blocks)
        overlaps = self._deviation.cpu()[rows].isfinite().all(dim=1) & is_fixed
        return (torch.where(overlaps, rows[:, 0], _apart(rows)) * SERIES_APART + origins).to(self.device)

    def actuals(self, rows: Tensor, first: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        """Return the load in real units, and where it was observed."""
        return self._cut(self._load, rows, first, steps), self._cut(self._observed, rows, first, steps)

    def floor(self, rows: Tensor, origins: Tensor) -> Tensor:
        """Return the least load that can be forecast: 0 unless a meter has been negative before."""
        return torch.where(self._first_negative[rows] < origins[:, None], -torch.inf, 0.0)

    def sums(self, weights: sparse.csr_array, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """Add the filled load up by [rows, sums] of weights, and tell where any of a sum's rows was read."""
        sums, readings = np.zeros((2, weights.shape[1], steps))
        span = slice(self._padding, self._padding + steps)
        for chunk in row_chunks(len(self._load), steps):
            sums += weights[chunk].T @ self._load[chunk, span].nan_to_num().cpu().numpy()
            readings += weights[chunk].T @ self._observed[chunk, span].cpu().numpy()
        return sums, readings > 0

    def standardised(self, rows: np.ndarray, span: range) -> Tensor:
        """Return the standardised [rows, steps] of series that have a scaler, with NaN in gaps."""
        steps = slice(span.start + self._padding, span.stop + self._padding)
        load = torch.where(self._observed[rows, steps], self._load[rows, steps], torch.nan)
        return (load - self._mean[rows, None]) / self._deviation[rows, None]

    def calendar(self, span: range) -> tuple[Tensor, Tensor]:
        """Return the features that all series share, led by the calendar, and the steps of the week."""
        steps = slice(span.start + self._padding, span.stop + self._padding)
        return self._blocks[0].values[0, steps], self._week_slot[steps]

    def repeat(self, rows: Tensor, origins: Tensor, lag: int, times: int = 1) -> Tensor:
        """Repeat the last `lag` steps, or their mean over several `times`, in real units. A week at most.

        The latest reading stands in where the history is too short, and NaN where there is none.
        """
        last = self._cut(self._load, rows, origins - lag * times, lag * times).cpu()
        if times > 1:
            last = last.unflatten(-1, (times, lag)).nanmean(dim=-2)
        repeated = repeat_last(last, lag, self.horizon)
        return torch.where(repeated.isnan(), last[..., -1:], repeated)

    def _offset_and_scale(self, rows: Tensor, past: Tensor) -> tuple[Tensor, Tensor]:
        offset, scale = self._mean[rows][..., None], self._deviation[rows][..., None]
        return offset_and_scale(past, offset, scale) if _may_hold(scale.isnan()) else (offset, scale)

    def _cut(self, values: Tensor, rows: Tensor, first: Tensor, steps: int) -> Tensor:
        """Cut [rows, all steps, ...] into [windows, channels, steps, ...]."""
        starts = (rows * values.shape[1] + (first + self._padding)[:, None]).to(values.device)
        width = math.prod(values.shape[2:])
        runs = _runs(values.view(-1), starts.view(-1) * width, steps * width)
        return runs.view(*rows.shape, steps, *values.shape[2:])

    def _cut_covariates(self, rows: Tensor, first: Tensor, steps: int, ahead: bool) -> Tensor:
        shared = torch.zeros_like(rows[:, :1])
        blocks = []
        for block in self._blocks:
            if block.known_ahead or not ahead:
                block_rows = rows if block.per_series else shared
                values = self._cut(block.values, block_rows, first, steps)
                if ahead and block.issued:
                    values = self._as_issued(block, values, block_rows, first)
                blocks.append(values.transpose(1, 2).flatten(2))
        return blocks[0] if len(blocks) == 1 else torch.cat(blocks, dim=-1)

    def _as_issued(self, block: FeatureBlock, values: Tensor, rows: Tensor, origins: Tensor) -> Tensor:
        """Put in what had been issued before each origin, and repeat the last day where nothing had."""
        last_day = self._cut(block.values, rows, origins - self.day, self.day)
        steps, series = torch.arange(self.horizon) % self.day, rows.numpy()
        for feature, (covariate, scaler) in block.issued.items():
            seen = covariate.seen_from(series, origins.numpy(), self.horizon, self._delay)
            scaled = scaler.take(series.ravel()).apply(seen.reshape(-1, self.horizon)).reshape(seen.shape)
            unissued, repeated = torch.from_numpy(np.isnan(seen)), last_day[..., steps, feature]
            values[..., feature] = torch.where(unissued, repeated, torch.from_numpy(scaled))
        return values


def keep_freed_memory() -> None:
    """Free a large block: glibc keeps up to twice the largest one freed, if that was below 32 MiB.

    It would otherwise hand each batch's memory back to the system, and fault it in again for the next.
    """
    torch.empty(31 * 2**20, dtype=torch.uint8)


def _apart(rows: Tensor) -> Tensor:
    """Number the windows as if each were of a series of its own."""
    return -1 - torch.arange(len(rows), device=rows.device)


def _runs(flat: Tensor, starts: Tensor, length: int) -> Tensor:
    # Selecting rows of an overlapping view copies whole runs, which is far faster than an index per element.
    return flat.unfold(0, length, 1).index_select(0, starts)


def _may_hold(flags: Tensor) -> bool:
    """Return whether a flag may be set. On a GPU assume so, as waiting costs more than it could save."""
    return flags.device.type != "cpu" or bool(flags.any())


def _fits(size: int, device: torch.device) -> bool:
    if device.type == "cuda":
        return size < MOST_OF_A_GPU * torch.cuda.mem_get_info(device)[0]
    return device.type in ("cpu", "meta")
