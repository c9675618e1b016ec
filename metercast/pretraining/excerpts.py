"""Excerpts of the corpus for the Combiner: a few meters over up to four years, with made-up changes."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from metercast.datamodules.panel.panel import Covariate, Panel
from metercast.datamodules.settings import DataSettings
from metercast.pretraining.augmentation import between, charging, wandering

FEWEST_DAYS, MOST_DAYS, METERS = 120, 1500, 3
HORIZON_DAYS, HORIZON_SHARES = (1, 2, 9), (0.55, 0.3, 0.15)


@dataclass(frozen=True)
class CorpusFleet:
    """A fleet of the corpus as it was read."""

    panel: Panel
    settings: DataSettings
    weight: float

    @property
    def is_long(self) -> bool:
        return self.panel.steps >= FEWEST_DAYS * self.panel.grid.steps_per_day

    def excerpt(self, random: Generator) -> tuple[Panel, DataSettings]:
        def happens(share: float) -> bool:
            return random.random() < share

        panel, day = self.panel, self.panel.grid.steps_per_day
        names = random.choice(panel.series, min(METERS, len(panel.series)), replace=False)
        panel = panel.with_series(tuple(map(str, names)))
        read = np.flatnonzero(panel.observed.any(axis=0))
        # Late ends are likelier, as only they have years before them.
        stop = read[0] + max(FEWEST_DAYS * day, int((read[-1] - read[0]) * random.random() ** 0.35))
        days = between(70, 500, random) if happens(0.12) else MOST_DAYS
        panel = panel.between(max(read[0], stop - int(days * day)), min(stop, panel.steps))
        if happens(0.15):
            panel = replace(panel, covariates=panel.covariates[: random.integers(2)])
        panel = _as_charging(panel, random) if happens(0.06) else panel
        for share, change in ((0.25, _with_forecast_errors), (0.12, _with_driver), (0.08, _with_shutdowns)):
            panel = change(panel, random) if happens(share) else panel
        horizon = day * int(random.choice(HORIZON_DAYS, p=HORIZON_SHARES))
        country = "none" if happens(0.05) else self.settings.country
        return panel, replace(self.settings, lookback=7 * day, horizon=horizon, country=country)


def _as_charging(panel: Panel, random: Generator) -> Panel:
    per_hour = panel.grid.steps_per_day / 24
    rows = [row if np.isnan(row).all() else charging(row, per_hour, random) for row in panel.load]
    return replace(panel, load=np.array(rows, np.float32))


def _with_forecast_errors(panel: Panel, random: Generator) -> Panel:
    def noisy(covariate: Covariate) -> Covariate:
        noise = wandering(covariate.values.shape[1], panel.grid.steps_per_day / 2, random)
        known = covariate.values[~np.isnan(covariate.values)]
        size = between(0.05, 0.25, random) * (known.std() if len(known) else 0)
        return replace(covariate, values=(covariate.values + size * noise).astype(np.float32))

    return replace(panel, covariates=tuple(map(noisy, panel.covariates)))


def _with_driver(panel: Panel, random: Generator) -> Panel:
    """Add a covariate such as a price or a production plan. A third of them have no effect."""
    day = panel.grid.steps_per_day
    values = wandering(panel.steps, between(0.1, 3, random) * day, random)
    if random.random() < 0.5:  # A plan is on or off, for whole shifts.
        values = (values[:: day // 3].repeat(day // 3)[: panel.steps] > random.normal(0, 0.5)) * 2.0
    changes = np.abs(panel.load[:, day:] - panel.load[:, :-day])
    usual = np.nansum(changes, axis=1, keepdims=True) / (~np.isnan(changes)).sum(axis=1, keepdims=True).clip(
        1
    )
    effect = (random.random() > 1 / 3) * between(0.3, 10, random) * usual * (values - values.min())
    effect = effect * (1 + 0.1 * wandering(panel.steps, 20 * day, random))
    driver = Covariate("driver", values[None].astype(np.float32), known_ahead=True)
    return replace(
        panel, load=(panel.load + effect).astype(np.float32), covariates=(*panel.covariates, driver)
    )


def _with_shutdowns(panel: Panel, random: Generator) -> Panel:
    """Let the load fall, or seldom rise, for some days, several times a year, and name those days."""
    dates = panel.grid.clock(np.arange(panel.steps)).to_numpy().astype("datetime64[D]")
    period, length = int(between(60, 365, random)), int(between(1, 15, random))
    is_shut = (dates[-1] - dates).astype(int) % period < length + 10
    is_shut &= (dates[-1] - dates).astype(int) % period >= 10
    base = np.quantile(np.nan_to_num(panel.load, nan=np.inf), 0.03, axis=1, keepdims=True, method="lower")
    base = np.where(np.isfinite(base), base, 0) * random.uniform(0.4, 1)
    factor = random.uniform(0.05, 0.6) if random.random() < 0.8 else random.uniform(1.5, 2.5)
    load = np.where(is_shut, base + factor * (panel.load - base), panel.load)
    return replace(
        panel, load=load.astype(np.float32), holidays=dict.fromkeys(map(str, dates[is_shut]), "Shutdown")
    )
