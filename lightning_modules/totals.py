"""Forecasts of groups: the sums of their meters' means, reconciled with each total's own forecast.

All that a total needs of its meters are sums. So a fleet can be added up in pieces, in two rounds: LoadSums
and MeanSums give the Reconciliation, and with that the TotalSums give the Totals.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from metercast.datamodules.panel.mapped import row_chunks
from metercast.datamodules.panel.panel import rows_of
from metercast.datamodules.preparation.preparation import Preparation
from metercast.datamodules.preparation.schedule import Schedule
from metercast.datamodules.preparation.splits import Part
from metercast.datamodules.windows.windowed import WindowedData
from metercast.lightning_modules.base import ForecastingModule
from metercast.lightning_modules.forecasts.forecast import Forecast, Intervals, in_order
from metercast.lightning_modules.forecasts.hierarchy import Hierarchy, solve_multipliers
from metercast.lightning_modules.forecasts.intervals import corrected_distances, quantiles_around, sides
from metercast.lightning_modules.forecasts.levels import Interpolation

MOST_POINTS = 5 * 10**6
"""Of all totals together. Beyond it, origins are thinned."""
MOST_SHARE_OF_NEWCOMERS = 0.02
"""A total's own past misleads once the meters that joined during it make up more than this."""


@dataclass(frozen=True)
class LoadSums:
    """The past of the meters that are reconciled. Each tensor starts with [1, groups]."""

    meters: Tensor
    load: Tensor
    is_read: Tensor


@dataclass(frozen=True)
class MeanSums:
    """The forecasts of the meters that are reconciled. Each tensor starts with [origins, groups]."""

    means: Tensor
    size: Tensor
    size_of_newcomers: Tensor
    covariance: sparse.csr_array


@dataclass(frozen=True)
class Reconciliation:
    multipliers: Tensor
    """[origins, groups, horizon]"""
    offsets: Tensor
    """How far the quantiles of each total's own forecast are from it, or NaN."""


@dataclass(frozen=True)
class TotalSums:
    """The reconciled forecasts of the meters that count. Each tensor starts with [origins, groups]."""

    meters: Tensor
    means: Tensor
    actual: Tensor
    exporters: Tensor
    unit: Tensor | None
    rules: dict[str, Tensor]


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

    @classmethod
    def of(cls, sums: TotalSums, reconciliation: Reconciliation, schedule: Schedule) -> "Totals":
        number, origins = sums.meters.long(), torch.from_numpy(schedule.origins).contiguous()
        values = torch.where(number > 0, sums.means, torch.nan)
        rows = torch.arange(values.shape[1]).expand(len(values), -1)
        forecast = Forecast(rows, origins, values, rows < 0, sums.actual, number > 0)
        floor = torch.where(sums.exporters > 0, -torch.inf, 0)
        if sums.unit is not None:
            quantiles = torch.maximum(values[..., None] + reconciliation.offsets, floor[..., None, None])
            forecast.intervals = Intervals(quantiles, sums.unit)
        return cls(forecast, number, floor, reconciliation.multipliers, sums.rules)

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


class AverageMeters:
    """Each group's average meter, which the model forecasts as one that it has never seen."""

    def __init__(
        self, model: ForecastingModule, data: WindowedData, sums: LoadSums, rows: np.ndarray
    ) -> None:
        """Each gets the covariates of one of these `rows` of the data."""
        self._model, self.sizes = model, sums.meters[0]
        self.load = (
            torch.where(sums.is_read, sums.load / sums.meters[..., None], torch.nan)[0].float().numpy()
        )
        is_served = data.preparation.grouping.serves_unseen
        self.data = data.of_rows(rows, self.load, as_unseen=True) if is_served else None

    def reconcile(self, sums: MeanSums, schedule: Schedule) -> Reconciliation:
        if self.data is None:
            unknown = torch.full((len(self._model.quantiles),), torch.nan)
            return Reconciliation(torch.zeros_like(sums.means), unknown)
        loader = self.data.every_window(schedule).alone()
        own = in_order(list(self._model.forecast_all(loader, with_means=True, of_totals=True)))
        assert own.means
        gaps = own.means.values * self.sizes[:, None] - sums.means
        gaps[(sums.size_of_newcomers > MOST_SHARE_OF_NEWCOMERS * sums.size) | own.by_rule] = torch.nan
        multipliers = solve_multipliers(gaps, sums.covariance, (own.means.volatility * self.sizes) ** 2)
        return Reconciliation(
            multipliers, (own.quantiles - own.values[..., None]) * self.sizes[:, None, None]
        )


class Reconciler:
    """Adds up the meters of some data. Those `apart` count as they are, and are in no total's own past."""

    def __init__(self, model: ForecastingModule, data: WindowedData, apart: np.ndarray) -> None:
        self.hierarchy = Hierarchy(data.panel.groups, data.panel.series)
        self._model, self._data = model, data
        self._is_within = torch.from_numpy(~np.isin(np.arange(len(data.panel.series)), apart))

    @property
    def may_lend_covariates(self) -> np.ndarray:
        """Which meters an average meter may take its covariates from. One without readings has none."""
        return np.asarray(self._is_within.numpy() & self._data.panel.observed.any(axis=1))

    @cached_property
    def averages(self) -> AverageMeters:
        firsts = self.hierarchy.first_members(self.may_lend_covariates)
        return AverageMeters(self._model, self._data, self.load_sums(), firsts)

    def add_up(self, meters: Forecast, schedule: Schedule, scored: bool) -> Totals:
        reconciliation = self.averages.reconcile(self.mean_sums(meters, schedule), schedule)
        sums = self.total_sums(meters, schedule, reconciliation.multipliers, scored)
        return Totals.of(sums, reconciliation, schedule)

    def load_sums(self) -> LoadSums:
        within = self.hierarchy.membership.multiply(self._is_within.numpy()[:, None]).tocsr()
        sums = (within.sum(axis=0), *self._data.load_sums(within))
        return LoadSums(*(torch.from_numpy(values)[None] for values in sums))

    def mean_sums(self, meters: Forecast, schedule: Schedule) -> MeanSums:
        """`meters` has a channel per row."""
        assert meters.means
        means = torch.where(self._is_within[:, None], meters.means.values, 0)
        sizes = means.abs().mean(dim=-1)
        is_new = torch.from_numpy(self._data.first_readings > schedule.cutoffs[:, None] - self._data.history)
        total, covariance = self.hierarchy.sum, self.hierarchy.covariance(self._variance(meters))
        return MeanSums(total(means), total(sizes), total(sizes * is_new), covariance)

    def total_sums(
        self, meters: Forecast, schedule: Schedule, multipliers: Tensor, scored: bool
    ) -> TotalSums:
        """A meter counts where it has a forecast and, if `scored`, a reading."""
        assert meters.means
        means = self.reconciled(meters, meters.origins, multipliers).values
        counts = means.isfinite() & (meters.observed if scored else True)

        def total(values: Tensor) -> Tensor:
            return self.hierarchy.sum(torch.where(counts, values, 0))

        return TotalSums(
            meters=total(torch.ones(())),
            means=total(means),
            actual=total(meters.actual),
            exporters=self.hierarchy.sum(meters.means.floor < 0),
            unit=total(meters.intervals.unit) if meters.intervals else None,
            rules={name: total(rule) for name, rule in self._data.rules(schedule).items()} if scored else {},
        )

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
