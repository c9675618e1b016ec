"""The totals of one forecast, and how much of each is in doubt."""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import torch

from metercast.datamodules.errors import list_names
from metercast.datamodules.messages import Message
from metercast.datamodules.notes import Note
from metercast.datamodules.windows.windowed import WindowedData
from metercast.forecasting.adaptation import Adaptation
from metercast.lightning_modules.base import ForecastingModule
from metercast.lightning_modules.forecasts.forecast import Forecast, Means
from metercast.lightning_modules.statuses import Screening
from metercast.lightning_modules.totals import Reconciler, calibrated_totals

NOTES = {
    "incomplete": "Totals that lack some of their meters: {names}.",
    "not_ok": "The share of each total that comes from meters that are not ok: {names}.",
    "replaced": "The totals take {names} as they were before the readings in doubt.",
    "without_interval": "No interval was calibrated for {names}. Fit with this {data.meters}.",
}


@dataclass(frozen=True)
class GroupTotals:
    forecast: Forecast
    """With a channel per group."""
    counts: dict[str, np.ndarray]
    """How many `meters` each total has, how many are `missing` from it, and how many are `not_ok`."""
    notes: list[Note]

    @property
    def status(self) -> np.ndarray:
        is_in_doubt = self.counts["missing"] + self.counts["not_ok"] > 0
        return np.select([self.counts["meters"] == 0, is_in_doubt], ["none", "suspect"], "ok")


def add_up(
    model: ForecastingModule,
    meters: Forecast,
    screening: Screening,
    stood_in: np.ndarray,
    status: np.ndarray,
    adaptation: Adaptation | None,
) -> tuple[GroupTotals, Means]:
    """Return the totals and the meters' reconciled means."""
    data = model.windowed_data
    reconciler = Reconciler(model, data, apart=np.append(screening.broken, stood_in))
    counted, groups = _with_trusted(meters, screening), reconciler.hierarchy
    counted = _with_wider_unit(counted, screening.doubted, data)
    totals = calibrated_totals(model, reconciler.add_up(counted, data.wanted, scored=False), groups.names)
    means = reconciler.reconciled(meters, meters.origins, totals.multipliers).means
    assert means
    number, is_not_ok = (
        totals.meters[0, :, 0].numpy(),
        torch.from_numpy(~np.isin(status, ("ok", "none")))[None],
    )
    counts = {
        "meters": number,
        "missing": groups.sizes - number,
        "not_ok": groups.sum(is_not_ok)[0].long().numpy(),
    }
    assert counted.means
    load = counted.means.values.abs().sum(dim=-1)
    shares = (groups.sum(load * is_not_ok) / groups.sum(load))[0].nan_to_num().tolist()
    is_broken = np.isin(np.arange(len(status)), screening.broken) & (groups.membership.sum(axis=1) > 0)
    is_bare = totals.forecast.quantiles[0, :, 0].isnan().any(dim=-1).numpy() & (number > 0)
    notes = _notes(
        incomplete=list(compress(groups.names, counts["missing"])),
        not_ok=list(compress(map("{} ({:.1%})".format, groups.names, shares), counts["not_ok"])),
        replaced=list(compress(data.panel.series, is_broken)),
        without_interval=list(compress(groups.names, is_bare)),
    )
    forecast = totals.forecast
    if adaptation:
        forecast = adaptation.applied(forecast, adaptation.totals, groups.names, totals.floor[0].numpy())
    return GroupTotals(forecast, counts, notes), means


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
