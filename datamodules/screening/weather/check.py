"""A covariate beside what the training knew of it, and the order in which its checks run."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from hashlib import blake2b

import numpy as np

from metercast.datamodules.covariates.stats import CovariateStats
from metercast.datamodules.messages import Message, Text
from metercast.datamodules.panel.panel import Covariate, Panel, take_steps
from metercast.datamodules.panel.quantities import WEATHER_UNITS
from metercast.datamodules.panel.timegrid import HOUR
from metercast.datamodules.screening.weather import elsewhere, timing
from metercast.datamodules.screening.weather.anomalies import CovariateAnomaly, CovariateWindow
from metercast.datamodules.screening.weather.load_response import LoadResponse
from metercast.datamodules.screening.weather.values import range_anomalies, temperature_anomalies

CONTEXT_DAYS = 14
"""The days whose mean tells another unit from a warm or cold spell, and whose cycle tells the hour."""
MOST_LACKING = 0.25
"""The share of a lookback's or a horizon's values for which the day before may stand in."""
MOST_ISSUE_INTERVALS = 1.5
"""The greatest age of the newest issue, in usual times between issues. A day is always allowed."""


@dataclass(frozen=True)
class ForecastSteps:
    """The steps of a covariate that one forecast reads."""

    first: int
    cutoff: int
    """The first step without a reading."""
    origin: int
    stop: int
    delay: int
    """The steps from the cutoff to the moment at which the forecast is made."""


@dataclass(frozen=True)
class CovariateCheck:
    """A covariate of a Panel, and what the training knew of it."""

    covariate: Covariate
    panel: Panel
    stats: CovariateStats
    degrees: str | None
    """The training's unit, if these are temperatures of the air."""
    means: np.ndarray
    """Each row's mean in training."""
    matters: np.ndarray
    """Whether the networks have learned anything from each row."""

    def in_forecast(self, steps: ForecastSteps) -> Iterator[CovariateAnomaly]:
        """Yield what is wrong with the values that a forecast reads."""
        covariate, cutoff, day = self.covariate, steps.cutoff, self.panel.grid.steps_per_day
        first = max(0, min(steps.first, cutoff - CONTEXT_DAYS * day))
        values, seams = take_steps(covariate.values, first, cutoff), tuple[int, ...]()
        remedy = Message("Give {data.covariates} the recent days too, not only the forecast.")
        yield from self._gaps(values[:, steps.first - first :], steps.first, "lookback", remedy, latest=day)
        if covariate.known_ahead:
            ahead = covariate.over_horizon(cutoff, steps.stop - cutoff, steps.delay)
            remedy = Message("Give {data.covariates} a forecast from the last reading to the horizon's end.")
            yield from self._gaps(ahead, cutoff, "horizon", remedy, latest=ahead.shape[1])
            # The season of the window must be that of its values, which may end long before the horizon.
            given = np.flatnonzero(~np.isnan(ahead).all(axis=0)).max(initial=steps.origin - cutoff) + 1
            values, seams = np.hstack([values, ahead[:, :given]]), (cutoff - first, steps.origin - first)
        if covariate.known_ahead and covariate.issues:
            rows, cutoffs = np.arange(len(values)), np.array([cutoff])
            ages = self.issue_ages(rows, cutoffs, steps.stop - cutoff, steps.delay)[0] * self.matters
            if ages.any():
                problem = f"was last issued at least {ages[ages > 0].min():,.0f} hours before this forecast"
                yield CovariateAnomaly(
                    "age", ages > 0, problem, Message("Give {data.covariates} a newer issue.")
                )
        window = CovariateWindow(values, first, steps.first - first, self.panel.grid, self.stats, seams)
        yield from self._first_of_each_row(self._anomalies(window, cutoff))

    def by_course(self, rows: np.ndarray) -> Iterator[tuple[np.ndarray, "CovariateCheck"]]:
        """Yield those of these meters that have equal values, with a check that knows of no others."""
        alike: dict[bytes, list[int]] = {}
        for row in rows.tolist():
            issued = [part.rows[row % len(part.rows)] for part in self.covariate.issues]
            facts = np.array([self.means[row], self.matters[row], *issued])
            alike.setdefault(
                blake2b(self.covariate.values[row].tobytes() + facts.tobytes()).digest(), []
            ).append(row)
        for meters in map(np.array, alike.values()):
            names, first = tuple(self.panel.series[row] for row in meters), meters[:1]
            panel, covariate = (
                Panel(self.panel.load[meters], names, self.panel.grid),
                self.covariate.for_rows(first),
            )
            yield (
                meters,
                replace(
                    self,
                    covariate=covariate,
                    panel=panel,
                    means=self.means[first],
                    matters=self.matters[first],
                ),
            )

    def by_its_own_past(self, cutoff: int) -> "CovariateCheck":
        """Return the check of one course, with its values before the cutoff in place of a training."""
        stats = CovariateStats.fit(self.covariate, range(cutoff), self.panel.grid)
        return replace(self, stats=stats, means=np.array([stats.mean])) if stats else self

    def in_period(self, steps: range) -> Iterator[CovariateAnomaly]:
        """Yield the first anomaly of each kind in a longer period, such as the training part."""
        context, kinds = CONTEXT_DAYS * self.panel.grid.steps_per_day, set()
        for start in steps[::context]:
            first, stop = max(0, start - context // 2), min(start + context, steps.stop)
            values = take_steps(self.covariate.values, first, stop)
            window = CovariateWindow(values, first, max(0, start - first - 1), self.panel.grid, self.stats)
            for anomaly in self._first_of_each_row(self._anomalies(window, stop)):
                if anomaly.kind not in kinds:
                    kinds.add(anomaly.kind)
                    yield anomaly

    def issue_ages(self, rows: np.ndarray, cutoffs: np.ndarray, horizon: int, delay: int) -> np.ndarray:
        """Return [forecasts, rows]: the age in hours of the newest issue where it is too old, and else 0."""
        grid, series = self.panel.grid, np.broadcast_to(rows, (len(cutoffs), len(rows)))
        ages = cutoffs[:, None] + delay - self.covariate.newest_issue(series, cutoffs, horizon, delay)
        usual = self.stats.issue_interval or grid.steps_per_day
        is_too_old = ages > max(grid.steps_per_day, MOST_ISSUE_INTERVALS * usual)
        return np.asarray(np.where(is_too_old, ages, 0) * (grid.resolution / HOUR))

    def _gaps(
        self, values: np.ndarray, first: int, where: str, remedy: Text, latest: int
    ) -> Iterator[CovariateAnomaly]:
        """Flag the rows that lack too much of these steps, or of the `latest` of them, which count most."""
        missing, usual, grid = np.isnan(values), self.stats.usual_lack, self.panel.grid
        share = np.maximum(missing.mean(axis=1), missing[:, -latest:].mean(axis=1))
        if (rows := self.matters & (share > usual + (1 - usual) * MOST_LACKING)).any():
            steps, counts = first + np.flatnonzero(missing[rows].any(axis=0)), missing[rows].sum(axis=1)
            amount = (
                f"{'at least ' if np.ptp(counts) else ''}{counts.min():,} of the {values.shape[1]:,} steps"
            )
            period = f"from {grid.label(steps[0])} to {grid.label(steps[-1])}"
            problem = f"is missing at {amount} of the {where} that the model reads, {period}"
            yield CovariateAnomaly(where, rows, problem, remedy)

    def _anomalies(self, window: CovariateWindow, cutoff: int) -> Iterator[CovariateAnomaly]:
        """Run the checks, the most specific first. The weather service states its times in UTC."""
        quantity, panel, is_from_file = (
            self.covariate.measure.quantity,
            self.panel,
            not self.covariate.from_place,
        )
        if not self.degrees:
            yield from range_anomalies(window, is_weather=bool(quantity))
            yield from timing.shifted_horizon(window) if is_from_file and quantity == "radiation" else ()
            return
        degree = 1 / WEATHER_UNITS[self.degrees].size
        warmer = (self.means - self.stats.mean) * self.covariate.per_series
        yield from temperature_anomalies(window, self.degrees, warmer)
        if is_from_file:
            load = LoadResponse(panel, range(window.first_step, cutoff))
            yield from timing.shifted_horizon(window)
            yield from timing.shifted_since_training(window, degree)
            yield from timing.shifted_against_load(window, degree, load)
            yield from elsewhere.jump_at_a_seam(window, degree)
            yield from elsewhere.off_latitude(window, self.degrees, load)
        # A checkpoint may have been given another location than that of its training.
        yield from elsewhere.off_season(window, degree, warmer)

    def _first_of_each_row(self, anomalies: Iterable[CovariateAnomaly]) -> Iterator[CovariateAnomaly]:
        open_rows = self.matters
        for anomaly in anomalies:
            if (rows := anomaly.rows & open_rows).any():
                open_rows = open_rows & ~rows
                yield replace(anomaly, rows=rows)
