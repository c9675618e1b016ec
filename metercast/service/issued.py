"""The recent forecasts of an archive in memory, so that a page of a large fleet reads no file."""

import numpy as np
import pandas as pd

from metercast.datamodules.errors import InputError
from metercast.datamodules.panel.panel import take_rows, take_steps
from metercast.datamodules.panel.timegrid import DAY
from metercast.forecasting.outcomes import outcomes, step_of
from metercast.monitoring.monitor import Review
from metercast.monitoring.scorecard import in_service
from metercast.scoring.group_load import total_load
from metercast.storage.archive import Archive
from metercast.storage.issues import ForecastMetadata

MOST_DAYS, FEWEST_DAYS = 35, 7
MOST_CELLS = 10**7
"""A fleet that would have more than this many series by steps gets fewer days."""
FIGURES = ("forecast", "low", "high", "mean")


class RecentForecasts:
    """For each series and step, the latest forecast in service. Rows are those of the Review's roster."""

    def __init__(self, archive: Archive, review: Review) -> None:
        self._archive, self._panel, self._roster = archive, review.panel, review.roster
        panel, rows, self.origin = review.panel, len(review.roster), review.issues[-1].origin
        self.days = int(np.clip(MOST_CELLS // (rows * panel.grid.steps_per_day), FEWEST_DAYS, MOST_DAYS))
        self._issues = [issue for issue in review.issues if issue.origin >= self.origin - self.days * DAY]
        first = step_of(self.origin, panel) - self.days * panel.grid.steps_per_day
        self.steps = range(first, max(step_of(issue.end, panel) for issue in self._issues))
        self._figures = np.full((rows, len(self.steps), len(FIGURES)), np.nan, np.float32)
        self._meters = len(review.roster.meters)
        self._total_readings = np.full((rows - self._meters, len(self.steps)), np.nan, np.float32)
        self._issue_of = np.full(rows, -1)
        self.members: dict[int, np.ndarray] = {}
        """The rows of each total's meters."""
        for outcome, serves, _ in in_service(outcomes(archive, self._issues, panel)):
            issued, at = outcome.forecast, review.roster.rows_of(outcome)
            steps = slice(outcome.origin - first, outcome.origin - first + issued.issue.steps)
            has_band = len(issued.issue.quantiles) > 1
            low, high = (
                issued.quantiles[..., end] if has_band else issued.values * np.nan for end in (0, -1)
            )
            means = issued.values if issued.means is None else issued.means
            self._figures[at[serves], steps] = np.stack([issued.values, low, high, means], -1)[serves]
            self._issue_of[at[serves]] = self._issues.index(issued.issue)
            totals = issued.meters + np.flatnonzero(serves[issued.meters :])
            self._total_readings[at[totals] - self._meters, steps] = outcome.actual[totals]
            members = np.split(at[issued.members.indices], issued.members.indptr[1:-1])
            self.members |= {int(at[total]): members[total - issued.meters] for total in totals}

    @property
    def fleet_row(self) -> int | None:
        """The row of a total that has all the meters of the latest forecast, or of the only meter."""
        meters = self.current_rows[self.current_rows < self._meters]
        if len(meters) == 1:
            return int(meters[0])
        totals = self.current_rows[self.current_rows >= self._meters].tolist()
        return next((row for row in totals if np.isin(meters, self.members[row]).all()), None)

    @property
    def current_rows(self) -> np.ndarray:
        """The rows whose latest forecast reaches beyond the archive's latest origin."""
        is_current = np.array([*(issue.end > self.origin for issue in self._issues), False])
        return np.flatnonzero(is_current[self._issue_of])

    def latest_issue(self, row: int | None) -> ForecastMetadata | None:
        """Return the latest issue of a row, or without one that of the fleet."""
        number = self._issue_of.max() if row is None else self._issue_of[row]
        return self._issues[number] if number >= 0 else None

    def mean_sums(self) -> np.ndarray:
        """Return the sum of each row's means from the latest origin on, or NaN."""
        ahead = self._figures[:, step_of(self.origin, self._panel) - self.steps.start :, -1]
        return np.where(np.isnan(ahead).all(axis=1), np.nan, np.nansum(ahead, axis=1))

    def curves(self, row: int | None) -> pd.DataFrame:
        """Return the FIGURES and `actual` of a row by time. Without a row, add up the meters' means."""
        panel, times = self._panel, self._panel.grid.times(np.array(self.steps))
        if row is None:
            means = pd.DataFrame(self._figures[: self._meters, :, -1]).sum(min_count=1).to_numpy()
            actual = total_load(panel, list(self._roster.meters.index), self.steps)
            table = pd.DataFrame({"forecast": means, "mean": means, "actual": actual}, times)
            return table.assign(low=np.nan, high=np.nan)
        if row >= self._meters:
            actual = self._total_readings[row - self._meters]
        else:
            readings = take_rows(
                panel.load, pd.Index(panel.series).get_indexer([self._roster.meters.index[row]])
            )
            actual = take_steps(readings, self.steps.start, self.steps.stop)[0]
        return pd.DataFrame(self._figures[row], times, list(FIGURES)).assign(actual=actual)

    def table(self, rows: np.ndarray) -> pd.DataFrame:
        """Return the latest forecast of each of these rows, in the archive's own columns."""
        names, tables = self._roster.meters.index.append(self._roster.totals), []
        for number in np.unique(self._issue_of[rows]):
            chosen, table = rows[self._issue_of[rows] == number], self._archive.table(self._issues[number])
            if table is None:
                raise InputError("The archive's file of this forecast is damaged.")
            meters, totals = names[chosen[chosen < self._meters]], names[chosen[chosen >= self._meters]]
            is_total = table["kind"] == "total"
            tables.append(
                table[np.where(is_total, table["series"].isin(totals), table["series"].isin(meters))]
            )
        return pd.concat(tables)
