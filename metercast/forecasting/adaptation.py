"""Intervals that follow the errors of the forecasts that were issued before.

This is adaptive conformal inference (Gibbs and Candès, 2021), by meter and quantile. It moves the logarithm
of a quantile's distance from the forecast, and old errors fade, so it needs no state but the archive.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch

from metercast.datamodules.notes import Note
from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.panel.timegrid import DAY
from metercast.forecasting.outcomes import Outcome, by_precedence, outcomes
from metercast.lightning_modules.forecasts.forecast import Forecast
from metercast.lightning_modules.forecasts.intervals import sides
from metercast.storage.archive import Archive
from metercast.storage.issues import ForecastMetadata

RATE = 0.06
"""The step of a factor's logarithm for a day whose misses are one deviation of a single point's too many."""
HALF_LIFE_DAYS, MOST_DAYS, FEWEST_DAYS = 21, 63, 7
LEAST_FACTOR, MOST_FACTOR = 0.5, 3.0


@dataclass(frozen=True)
class Adaptation:
    """What each quantile's distance from the forecast is multiplied by, as [meters or totals, levels]."""

    levels: tuple[float, ...]
    meters: pd.DataFrame
    totals: pd.DataFrame
    days: int

    @classmethod
    def learn(
        cls, archive: Archive, model: str, levels: tuple[float, ...], panel: Panel, cutoff: int
    ) -> "Adaptation | None":
        """Learn from a model's issues, and from the readings before the cutoff."""
        issues = issues_to_learn_from(archive, model, levels, panel, cutoff)
        return cls.of(outcomes(archive, issues, panel, cutoff), levels, panel, cutoff) if issues else None

    @classmethod
    def of(
        cls, found: Iterable[Outcome], levels: tuple[float, ...], panel: Panel, cutoff: int
    ) -> "Adaptation":
        now, origins = panel.grid.start + cutoff * panel.grid.resolution, set()
        wanted, side = np.minimum(levels, 1 - np.array(levels)), sides(levels).numpy()
        meters = totals = pd.DataFrame(columns=range(len(levels)), dtype=float)
        for outcome in found:
            origins.add(outcome.forecast.issue.origin)
            forecast, actual = outcome.forecast, outcome.actual[..., None]
            is_known = ~np.isnan(actual + forecast.quantiles)
            excess = ((((actual - forecast.quantiles) * side > 0) - wanted) * is_known).mean(axis=1)
            weight = 0.5 ** ((now - forecast.issue.origin) / DAY / HALF_LIFE_DAYS)
            steps = pd.DataFrame(weight * excess * outcome.counts[:, None], forecast.names)
            meters = meters.add(steps.iloc[: forecast.meters], fill_value=0)
            totals = totals.add(steps.iloc[forecast.meters :], fill_value=0)
        rates = RATE / np.sqrt(wanted * (1 - wanted))
        factors = (np.exp(rates * sums).clip(LEAST_FACTOR, MOST_FACTOR) for sums in (meters, totals))
        return cls(levels, next(factors), next(factors), len(origins))

    def applied(
        self, forecast: Forecast, factors: pd.DataFrame, names: list[str], floor: np.ndarray
    ) -> Forecast:
        """Return a forecast of one origin, with a channel for each of the names, with adapted intervals."""
        assert forecast.intervals
        scale = torch.tensor(factors.reindex(names).fillna(1).to_numpy(np.float32))[None, :, None]
        centre, before = forecast.values[..., None], forecast.intervals.values
        moved = (before + (before - centre) * (scale - 1)).sort(dim=-1).values
        least = torch.minimum(before, torch.tensor(floor, dtype=before.dtype)[None, :, None, None])
        return replace(forecast, intervals=replace(forecast.intervals, values=torch.maximum(moved, least)))

    @property
    def widening(self) -> np.ndarray:
        """Each meter's mean factor."""
        return np.asarray(self.meters.mean(axis=1))

    @property
    def note(self) -> Note:
        return adaptation_note(self.days, self.widening)


def issues_to_learn_from(
    archive: Archive, model: str, levels: tuple[float, ...], panel: Panel, cutoff: int
) -> list[ForecastMetadata]:
    """Return a model's recent issues for one origin a day, or none if they are too few."""
    now = panel.grid.start + cutoff * panel.grid.resolution
    issues = archive.issues(max(now - MOST_DAYS * DAY, panel.grid.start), now)
    issues = [issue for issue in issues if (issue.model, tuple(issue.quantiles)) == (model, levels)]
    origins = {issue.grid.clock(np.zeros(1, int))[0].date(): issue.origin for issue in issues}
    if not levels or len(origins) < FEWEST_DAYS:
        return []
    return by_precedence(issue for issue in issues if issue.origin in origins.values())


def adaptation_note(days: int, widening: np.ndarray) -> Note:
    low, middle, high = np.quantile(widening if len(widening) else [1], [0, 0.5, 1])
    return Note(
        "intervals_adapted",
        f"Adapted the intervals to the errors of {days} days in the archive: they are {middle:.2f} "
        f"times as wide, and by meter {low:.2f} to {high:.2f} times.",
    )
