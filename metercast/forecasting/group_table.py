"""The totals of one forecast, and how much of each is in doubt."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from metercast.datamodules.errors import list_names
from metercast.datamodules.messages import Message
from metercast.datamodules.notes import Note
from metercast.datamodules.panel.gaps import fill_from_past
from metercast.datamodules.panel.panel import take_steps
from metercast.datamodules.windows.windowed import WindowedData
from metercast.forecasting.adaptation import Adaptation
from metercast.forecasting.stand_ins import DEVIATION_FROM_REFERENCE
from metercast.lightning_modules.base import ForecastingModule
from metercast.lightning_modules.forecasts.forecast import Forecast
from metercast.lightning_modules.forecasts.hierarchy import Hierarchy
from metercast.lightning_modules.forecasts.tables import forecast_table
from metercast.lightning_modules.statuses import Screening
from metercast.lightning_modules.totals import (
    AverageMeters,
    Reconciler,
    Reconciliation,
    Totals,
    TotalSums,
    calibrated_totals,
)

if TYPE_CHECKING:
    from metercast.forecasting.prediction import Prediction

NOTES = {
    "incomplete": "Totals that lack some of their meters: {names}.",
    "not_ok": "The share of each total that comes from meters that are not ok: {names}.",
    "replaced": "The totals take {names} as they were before the readings in doubt.",
    "without_interval": "No interval was calibrated for {names}. Fit with this {data.meters}.",
}


@dataclass(frozen=True)
class GroupSums:
    """What one forecast's totals need of their meters. Each tensor starts with [1, groups]."""

    totals: TotalSums
    not_ok: Tensor
    load: Tensor
    load_not_ok: Tensor
    last_days: Tensor
    variance_of_customers: Tensor

    @classmethod
    def of(cls, prediction: "Prediction", reconciler: Reconciler, multipliers: Tensor) -> "GroupSums":
        data, screening, total = prediction.data, prediction.screening, reconciler.hierarchy.sum
        counted = _with_wider_unit(_with_trusted(prediction.forecast, screening), screening.doubted, data)
        assert counted.means
        load = counted.means.values.abs().sum(dim=-1)
        is_not_ok = torch.from_numpy(~np.isin(prediction.status, ("ok", "none")))[None]
        is_customer = torch.from_numpy(np.isin(np.arange(len(prediction.status)), prediction.stood_in))
        return cls(
            reconciler.total_sums(counted, data.wanted, multipliers, scored=False),
            not_ok=total(is_not_ok),
            load=total(load),
            load_not_ok=total(load * is_not_ok),
            last_days=total(torch.from_numpy(last_days(data))[None]),
            variance_of_customers=total(
                (DEVIATION_FROM_REFERENCE * prediction.forecast.values * is_customer[:, None]) ** 2
            ),
        )


@dataclass(frozen=True)
class GroupTotals:
    names: list[str]
    forecast: Forecast
    """With a channel per group."""
    counts: dict[str, np.ndarray]
    """How many `meters` each total has, how many are `missing` from it, and how many are `not_ok`."""
    notes: list[Note]
    sums: GroupSums
    averages: AverageMeters

    @classmethod
    def of(
        cls,
        model: ForecastingModule,
        groups: Hierarchy,
        averages: AverageMeters,
        reconciliation: Reconciliation,
        sums: GroupSums,
        broken: Mapping[int, str],
        adaptation: Adaptation | None,
    ) -> "GroupTotals":
        """`broken` names the rows whose readings in doubt the sums have left out."""
        totals = Totals.of(sums.totals, reconciliation, model.windowed_data.wanted)
        totals = calibrated_totals(model, totals, groups.names)
        number, forecast = totals.meters[0, :, 0].numpy(), totals.forecast
        counts = {"meters": number, "missing": groups.sizes - number, "not_ok": sums.not_ok[0].long().numpy()}
        shares = (sums.load_not_ok / sums.load)[0].nan_to_num().tolist()
        is_bare = forecast.quantiles[0, :, 0].isnan().any(dim=-1).numpy() & (number > 0)
        notes = _notes(
            incomplete=list(compress(groups.names, counts["missing"])),
            not_ok=list(compress(map("{} ({:.1%})".format, groups.names, shares), counts["not_ok"])),
            replaced=list(compress(broken.values(), groups.membership.sum(axis=1)[list(broken)])),
            without_interval=list(compress(groups.names, is_bare)),
        )
        if adaptation:
            forecast = adaptation.applied(forecast, adaptation.totals, groups.names, totals.floor[0].numpy())
        return cls(groups.names, forecast, counts, notes, sums, averages)

    @property
    def status(self) -> np.ndarray:
        is_in_doubt = self.counts["missing"] + self.counts["not_ok"] > 0
        return np.select([self.counts["meters"] == 0, is_in_doubt], ["none", "suspect"], "ok")

    def table(self, data: WindowedData, levels: Sequence[float], chances: np.ndarray | None) -> pd.DataFrame:
        """Return the rows of the totals' file. `chances` of exceeding a limit are [totals, steps]."""
        table = forecast_table("group", self.names, self.forecast, data, levels, self.counts)
        return table if chances is None else table.assign(p_above=chances.ravel())


def last_days(data: WindowedData) -> np.ndarray:
    """Return each meter's readings in the two days before the origin. The week before fills their gaps."""
    panel, cutoff, origin = data.panel, int(data.wanted.cutoffs[0]), int(data.wanted.origins[0])
    week, first = panel.grid.steps_per_week, origin - 2 * panel.grid.steps_per_day
    return fill_from_past(take_steps(panel.load[:, :cutoff], first - week, origin), week)[:, week:]


def _notes(**names_by_kind: list[str]) -> list[Note]:
    return [
        Note(f"totals_{kind}", Message(NOTES[kind], names=list_names(names, 10)))
        for kind, names in names_by_kind.items()
        if names
    ]


def _with_wider_unit(meters: Forecast, rows: np.ndarray, data: WindowedData) -> Forecast:
    """Let these meters widen their totals' intervals: readings that are stuck or gone only look calm."""
    if not meters.intervals:
        return meters
    unit, least = meters.intervals.unit.clone(), torch.from_numpy(data.deviation[rows]).float()
    unit[0, rows, 0] = torch.fmax(unit[0, rows, 0], least)
    return replace(meters, intervals=replace(meters.intervals, unit=unit))


def _with_trusted(meters: Forecast, screening: Screening) -> Forecast:
    """Put in what the broken meters would be without the readings in doubt."""
    if not (trusted := screening.trusted):
        return meters
    assert meters.means
    assert trusted.means
    rows = torch.from_numpy(screening.broken)
    means = replace(meters.means, values=meters.means.values.index_copy(1, rows, trusted.means.values))
    if not (meters.intervals and trusted.intervals):
        return replace(meters, means=means)
    unit = meters.intervals.unit.index_copy(1, rows, trusted.intervals.unit)
    return replace(meters, means=means, intervals=replace(meters.intervals, unit=unit))
