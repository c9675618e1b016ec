"""Totals over groups of meters: the sums of their forecasts, with intervals of their own."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from datamodules.panel.panel import rows_of
from datamodules.preparation.schedule import Schedule
from lightning_modules.forecasts.forecast import Forecast
from lightning_modules.forecasts.intervals import calibrated, conformal_corrections, shortfalls


class Totals:
    """Sums forecasts by group. A meter counts where it has a forecast and, if `scored`, a reading."""

    def __init__(
        self, groups: Mapping[str, Sequence[str]], series: tuple[str, ...], schedule: Schedule, scored: bool
    ) -> None:
        self.names, self._scored = list(groups), scored
        self._origins = torch.from_numpy(schedule.origins.copy())
        self.sizes = np.array([len(members) for members in groups.values()])
        rows = rows_of(tuple(name for members in groups.values() for name in members), series)
        owners = np.arange(len(groups)).repeat(self.sizes)[rows >= 0]
        shape = (len(series), len(groups))
        self.membership = sparse.csr_array((np.ones(len(owners)), (rows[rows >= 0], owners)), shape)
        # The last dimension sums the meters that count, their forecasts, readings and intervals' units.
        self._sums = torch.zeros(len(schedule), len(groups), schedule.horizon, 4, dtype=torch.float64)

    def add(self, forecast: Forecast) -> None:
        counts = forecast.values.isfinite() & (forecast.observed if self._scored else True)
        unit = forecast.intervals.unit.expand_as(counts) if forecast.intervals else counts.float()
        parts = torch.stack([torch.ones_like(unit), forecast.values, forecast.actual, unit], dim=-1)
        parts = torch.where(counts[..., None], parts.nan_to_num(), 0).flatten(0, 1)
        at = torch.searchsorted(self._origins, forecast.origins).repeat_interleave(forecast.rows.shape[1])
        pairs = self.membership[forecast.rows.flatten().numpy()].nonzero()
        window, group = torch.from_numpy(np.stack(pairs)).long()
        self._sums.flatten(0, 1).index_add_(0, at[window] * len(self.names) + group, parts[window].double())

    @property
    def meters(self) -> Tensor:
        """The number of meters that count, as [origins, groups, horizon]."""
        return self._sums[..., 0].long()

    def forecast(self, levels: Sequence[float], corrections: Tensor | None = None) -> Forecast:
        """Return the totals, with the groups as channels. `corrections` are [groups, horizon, levels]."""
        meters, values, actual, unit = self._sums.unbind(dim=-1)
        values = torch.where(meters > 0, values, torch.nan)
        rows = torch.arange(len(self.names)).expand(len(values), -1)
        total = Forecast(rows, self._origins, values, rows < 0, actual, meters > 0)
        if levels:
            outputs = values[..., None].expand(-1, -1, -1, 1 + len(levels))
            corrections = torch.zeros(()) if corrections is None else corrections
            total.intervals = calibrated(outputs, unit, levels, corrections)
        return total

    def corrections(self, levels: Sequence[float]) -> Tensor:
        """Calibrate each total by its own errors, as its meters' partly cancel. It gets NaN without any."""
        scores = shortfalls(self.forecast(levels)).unflatten(0, (-1, len(self.names)))
        scores = scores.nan_to_num(torch.nan, torch.nan, torch.nan)
        corrections = torch.stack([conformal_corrections(total, levels) for total in scores.unbind(dim=1)])
        corrections[scores.isnan().all(dim=(0, 2, 3))] = torch.nan
        return corrections
