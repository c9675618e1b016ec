"""Forecasts of groups: the sums of their meters' means, reconciled with each total's own forecast."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from metercast.datamodules.panel.mapped import row_chunks
from metercast.datamodules.panel.panel import rows_of
from metercast.datamodules.preparation.preparation import Preparation
from metercast.datamodules.preparation.schedule import Schedule
from metercast.datamodules.preparation.splits import Part
from metercast.datamodules.windows.windowed import WindowedData
from metercast.lightning_modules.base import ForecastingModule
from metercast.lightning_modules.forecasts.forecast import Forecast, Intervals, in_order
from metercast.lightning_modules.forecasts.hierarchy import Hierarchy
from metercast.lightning_modules.forecasts.intervals import corrected_distances, quantiles_around, sides
from metercast.lightning_modules.forecasts.levels import Interpolation

MOST_POINTS = 5 * 10**6
"""Of all totals together. Beyond it, origins are thinned."""
MOST_SHARE_OF_NEWCOMERS = 0.02
"""A total's own past misleads once the meters that joined during it make up more than this."""


@dataclass(frozen=True)
class Totals:
    """Each tensor starts with [origins, groups]."""

    forecast: Forecast
    """Its quantiles are those of the total's own forecast, moved to the reconciled one, or NaN."""
    meters: Tensor
    """How many count at each step."""
    floor: Tensor
    multipliers: Tensor
    rules: dict[str, Tensor] = field(default_factory=dict)
    """What simple rules forecast for the same meters."""

    def calibrated(
        self, corrections: Tensor, levels: tuple[float, ...], wanted: tuple[float, ...]
    ) -> "Totals":
        """Give the totals the intervals of their `corrections`, at `levels`, unless those are NaN."""
        total, side = self.forecast, sides(levels)
        assert total.intervals
        outputs = total.values[..., None].expand(-1, -1, -1, 1 + len(levels))
        distances = corrected_distances(outputs, total.intervals.unit, side, corrections)
        quantiles = quantiles_around(
            total.values, distances, side, self.floor, Interpolation.of(levels, wanted)
        )
        quantiles = torch.where(corrections[..., :1].isnan(), total.intervals.values, quantiles)
        return replace(self, forecast=replace(total, intervals=Intervals(quantiles, total.intervals.unit)))


class Reconciler:
    """Adds up the meters of some data. Those `apart` count as they are, and are in no total's own past."""

    def __init__(self, model: ForecastingModule, data: WindowedData, apart: np.ndarray) -> None:
        self.hierarchy = Hierarchy(data.panel.groups, data.panel.series)
        self._model, self._data = model, data
        self._is_within = torch.from_numpy(~np.isin(np.arange(len(data.panel.series)), apart))
        within = self.hierarchy.membership.multiply(self._is_within.numpy()[:, None]).tocsr()
        self._sizes = torch.from_numpy(within.sum(axis=0))
        self._own = data.of_averages(within) if data.preparation.grouping.serves_unseen else None

    def add_up(self, meters: Forecast, schedule: Schedule, scored: bool) -> Totals:
        """`meters` has a channel per row. One counts where it has a forecast and, if `scored`, a reading."""
        assert meters.means
        own = self._own_forecast(schedule)
        multipliers = self._multipliers(meters, own, schedule)
        means = self.reconciled(meters, meters.origins, multipliers).values
        counts = means.isfinite() & (meters.observed if scored else True)

        def total(values: Tensor) -> Tensor:
            return self.hierarchy.sum(torch.where(counts, values, 0))

        number = total(torch.ones(())).long()
        values, rows = torch.where(number > 0, total(means), torch.nan), torch.arange(len(self._sizes))
        rows = rows.expand(len(values), -1)
        forecast = Forecast(rows, meters.origins, values, rows < 0, total(meters.actual), number > 0)
        floor = torch.where(self.hierarchy.sum(meters.means.floor < 0) > 0, -torch.inf, 0)
        if meters.intervals:
            unknown = torch.full((len(self._model.quantiles),), torch.nan)
            offsets = (own.quantiles - own.values[..., None]) * self._sizes[:, None, None] if own else unknown
            quantiles = torch.maximum(values[..., None] + offsets, floor[..., None, None])
            forecast.intervals = Intervals(quantiles, total(meters.intervals.unit))
        rules = self._data.rules(schedule).items() if scored else ()
        return Totals(forecast, number, floor, multipliers, {name: total(rule) for name, rule in rules})

    def reconciled(self, meters: Forecast, origins: Tensor, multipliers: Tensor) -> Forecast:
        """Return the means as the forecast. At these origins they add up to the totals."""
        assert meters.means
        at = torch.searchsorted(origins, meters.origins).clamp(max=len(origins) - 1)
        variance = self._variance(meters) * (origins[at] == meters.origins)[:, None]
        moves = self.hierarchy.moves(multipliers, at, meters.rows) * variance[..., None]
        values = torch.maximum(meters.means.values + moves.float(), meters.means.floor[..., None])
        return replace(meters, values=values, means=replace(meters.means, values=values))

    def _variance(self, meters: Forecast) -> Tensor:
        """Only noise cancels in a total. Errors that the meters share are in the total's own forecast too."""
        assert meters.means
        return (meters.means.noisiness * meters.means.volatility.double() ** 2).nan_to_num() * (
            self._is_within[meters.rows]
        )

    def _own_forecast(self, schedule: Schedule) -> Forecast | None:
        """Forecast each group's average meter as one that the model has never seen."""
        if self._own is None:
            return None
        loader = self._own.every_window(schedule).alone()
        return in_order(list(self._model.forecast_all(loader, with_means=True, of_totals=True)))

    def _multipliers(self, meters: Forecast, own: Forecast | None, schedule: Schedule) -> Tensor:
        assert meters.means
        means = torch.where(self._is_within[:, None], meters.means.values, 0)
        sums = self.hierarchy.sum(means)
        if not (own and own.means):
            return torch.zeros_like(sums)
        sizes = means.abs().mean(dim=-1)
        is_new = torch.from_numpy(self._data.first_readings > schedule.cutoffs[:, None] - self._data.history)
        misleads = self.hierarchy.sum(sizes * is_new) > MOST_SHARE_OF_NEWCOMERS * self.hierarchy.sum(sizes)
        gaps = own.means.values * self._sizes[:, None] - sums
        gaps[misleads | own.by_rule] = torch.nan
        variance = (own.means.volatility * self._sizes) ** 2
        return self.hierarchy.multipliers(gaps, self._variance(meters), variance)


@dataclass(frozen=True)
class Backtest:
    """The totals of many origins."""

    reconciler: Reconciler
    totals: Totals

    def as_means(self, meters: Forecast) -> Forecast:
        return self.reconciler.reconciled(meters, self.totals.forecast.origins, self.totals.multipliers)


def backtest_totals(
    model: ForecastingModule, data: WindowedData, schedule: Schedule, part: Part, shared: bool = True
) -> Backtest:
    """Add up some origins at a time, as that needs all of their meters in memory."""
    schedule = data.thin(schedule, max(1, MOST_POINTS / (len(data.panel.groups) * data.horizon)))
    left_out = data.left_out_of(part)
    reconciler, pieces = Reconciler(model, data, left_out), []
    order = schedule.by_time_of_day(data.panel.grid.steps_per_day if data.spec.shares_days else 1)
    sizes = row_chunks(len(schedule), len(data.panel.series) * max(data.span, data.history))
    chunks = [np.sort(order[size]) for size in sizes]
    for chunk in chunks:
        loader = replace(data.every_window(schedule[chunk]).in_any_order(), shared=shared)
        meters = in_order(list(model.forecast_all(loader, with_means=True)))
        meters.observed[:, left_out] = False
        pieces.append(reconciler.add_up(meters, schedule[chunk], scored=True))
    in_time = torch.from_numpy(np.concatenate(chunks).argsort())
    joined = {
        name: torch.cat([getattr(piece, name) for piece in pieces])[in_time]
        for name in ("meters", "floor", "multipliers")
    }
    rules = {name: torch.cat([piece.rules[name] for piece in pieces])[in_time] for name in pieces[0].rules}
    return Backtest(reconciler, Totals(in_order([piece.forecast for piece in pieces]), rules=rules, **joined))


def corrections_of_totals(corrections: Tensor, known: Preparation, groups: Iterable[str]) -> Tensor:
    """Return the corrections of the `known` groups in the order of these, with NaN for a new one."""
    unknown = corrections.new_full((1, *corrections.shape[1:]), torch.nan)
    return torch.cat([corrections, unknown]).cpu()[rows_of(tuple(groups), tuple(known.groups))]


def calibrated_totals(model: ForecastingModule, totals: Totals, groups: Iterable[str]) -> Totals:
    if not model.quantiles:
        return totals
    corrections = corrections_of_totals(model.calibration.totals, model.trained_on.preparation, groups)
    return totals.calibrated(corrections, model.calibration.levels, model.quantiles)
