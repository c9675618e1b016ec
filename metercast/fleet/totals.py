"""A fleet's totals, from the sums that its pieces report. They are worked out in one place."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from torch import Tensor

from metercast.fleet.job import FirstSums, FromOthers, Job, Summary
from metercast.forecasting.adaptation import Adaptation
from metercast.forecasting.group_table import GroupTotals
from metercast.forecasting.past_forecasts import past_schedule
from metercast.forecasting.periods.curves import Curves
from metercast.forecasting.prediction import PeriodFigures
from metercast.lightning_modules.forecaster import Forecaster
from metercast.lightning_modules.forecasts.hierarchy import Hierarchy
from metercast.lightning_modules.totals import AverageMeters, MeanSums, Totals, calibrated_totals


class FleetTotals:
    """Call `add_first` for each piece, then `reconcile`, then `add_second` for each, and lastly `finish`."""

    def __init__(
        self, groups: Mapping[str, Sequence[str]], series: tuple[str, ...], starts: np.ndarray
    ) -> None:
        self.hierarchy, self._series, self._starts = Hierarchy(groups, series), series, starts
        self._may_lend, self._broken = np.zeros(len(series), dtype=bool), dict[int, str]()
        self._sums: dict[str, Any] = {}

    def members_in(self, piece: int) -> dict[str, tuple[str, ...]]:
        """Return the groups that have meters in a piece, with those meters."""
        first = self._starts[piece]
        own = self._membership(piece).T.tocsr()[groups := self._groups_in(piece)]
        rows = np.split(first + own.indices, own.indptr[1:-1])
        return {
            self.hierarchy.names[group]: tuple(self._series[row] for row in members.tolist())
            for group, members in zip(groups.tolist(), rows, strict=False)
        }

    def add_first(self, piece: int, sums: FirstSums) -> None:
        first = self._starts[piece]
        self._may_lend[first : self._starts[piece + 1]] = sums.may_lend_covariates
        self._broken |= {row: self._series[row] for row in (first + sums.broken).tolist()}
        self._add(piece, load=sums.load, means=sums.means, past_means=sums.past_means)

    @property
    def first_members(self) -> list[str]:
        """For each group, the meter whose covariates its average meter has."""
        return [self._series[row] for row in self.hierarchy.first_members(self._may_lend).tolist()]

    def reconcile(self, model: Forecaster, rows: np.ndarray) -> None:
        """`rows` are those of the `first_members` in the model's data."""
        data, sums, self._model = model.windowed_data, self._sums, model
        self._averages = AverageMeters(model, data, sums.pop("load"), rows)
        self._now = self._averages.reconcile(sums.pop("means"), data.wanted)
        past = sums.pop("past_means")
        self._past = past and self._averages.reconcile(past, past_schedule(data))

    def for_piece(self, piece: int, others: FromOthers) -> FromOthers:
        groups = self._groups_in(piece)
        past = self._past.multipliers[:, groups] if self._past else None
        return replace(others, multipliers=self._now.multipliers[:, groups], past_multipliers=past)

    def add_second(self, piece: int, summary: Summary) -> None:
        self._add(piece, totals=summary.sums, past_totals=summary.past_sums)

    def finish(self, job: Job, adaptation: Adaptation | None) -> tuple[GroupTotals, PeriodFigures]:
        model, sums, past = self._model, self._sums, None
        groups = GroupTotals.of(
            model, self.hierarchy, self._averages, self._now, sums["totals"], self._broken, adaptation
        )
        if not (wanted := job.wanted_figures(model)):
            return groups, PeriodFigures()
        if self._past:
            totals = Totals.of(sums["past_totals"], self._past, past_schedule(model.windowed_data))
            past = calibrated_totals(model, totals, groups.names).forecast
        return groups, wanted.work_out(
            (Curves.of_totals(groups, int(model.windowed_data.wanted.lengths[0])), past)
        )

    def _membership(self, piece: int) -> sparse.csr_array:
        return self.hierarchy.membership[self._starts[piece] : self._starts[piece + 1]]

    def _groups_in(self, piece: int) -> np.ndarray:
        return np.unique(self._membership(piece).indices).astype(np.int64)

    def _add(self, piece: int, **parts: Any) -> None:
        self._sums |= _added(self._sums, parts, self._groups_in(piece), len(self.hierarchy.names))


def _added(whole: Any, part: Any, groups: np.ndarray, count: int) -> Any:
    """Add the sums of some `groups` to those of all, which are None at first."""
    if part is None:
        return None
    if isinstance(part, Tensor):
        whole = part.new_zeros(len(part), count, *part.shape[2:]) if whole is None else whole
        whole[:, groups] += part
        return whole
    if isinstance(part, dict):
        return {name: _added((whole or {}).get(name), own, groups, count) for name, own in part.items()}
    if isinstance(part, MeanSums):
        # The covariance has a block for each origin.
        places, own = (groups + count * np.arange(len(part.means))[:, None]).ravel(), part.covariance.tocoo()
        covariance = sparse.csr_array(
            (own.data, (places[own.row], places[own.col])), (len(part.means) * count,) * 2
        )
        tensors = _added(whole and vars(whole), vars(part) | {"covariance": None}, groups, count)
        return MeanSums(**tensors | {"covariance": whole.covariance + covariance if whole else covariance})
    return replace(part, **_added(whole and vars(whole), vars(part), groups, count))
