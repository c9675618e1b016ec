"""One pass over an archive, which adds its errors up by series, by day, by lead time and by model."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np
import pandas as pd

from metercast.datamodules.panel.panel import Panel, take_rows
from metercast.datamodules.panel.scaling import without_outgrown
from metercast.datamodules.progress import ProgressBar
from metercast.forecasting.outcomes import Outcome, is_among, outcomes, step_of
from metercast.monitoring.challengers import Challenge
from metercast.monitoring.sums import SUMS, overall, pooled, scores_by_row, terms
from metercast.storage.archive import Archive
from metercast.storage.issues import ForecastMetadata

BY_STEP = ("points", "absolute", "signed", "coverable", "above", "below", "week_points", "week_absolute")
BY_DAY = (*BY_STEP, "actual", "week_own", "backtest_points", "backtest_absolute")
WITHOUT_READINGS = ("fallback", "none")
OVER_THE_ISSUES = {"scale": "first", "status": "last", "until": "max", "had_readings": "any"}
ISSUES_AT_ONCE = 20


@dataclass(frozen=True)
class ArchivedMeters:
    """Every series that was ever forecast. Its rows are the meters, and then the totals."""

    meters: pd.DataFrame
    """By name: the first `scale`, the last `status`, `until` when it is forecast, and `had_readings`."""
    totals: pd.Index

    @classmethod
    def of(cls, archive: Archive, issues: Sequence[ForecastMetadata]) -> "ArchivedMeters":
        recent, totals = list[pd.DataFrame](), dict[str, None]()
        for issue, facts in zip(issues, archive.series(issues), strict=True):
            table = facts.select(["series", "scale", "status"]).to_pandas().set_index("series")
            meters = table.iloc[: facts["members"].null_count]
            until = pd.Series(issue.end, meters.index).where(meters["status"] != "none")
            recent.append(meters.assign(until=until, had_readings=~meters["status"].isin(WITHOUT_READINGS)))
            if len(recent) > ISSUES_AT_ONCE or issue is issues[-1]:
                recent = [pd.concat(recent).groupby(level=0, sort=False).agg(OVER_THE_ISSUES)]
            totals |= dict.fromkeys(table.index[len(meters) :])
        return cls(recent[0], pd.Index(totals))

    def __len__(self) -> int:
        return len(self.meters) + len(self.totals)

    def rows_of(self, outcome: Outcome) -> np.ndarray:
        names, count = outcome.forecast.names, outcome.forecast.meters
        totals = len(self.meters) + self.totals.get_indexer(names[count:])
        return np.append(self.meters.index.get_indexer(names[:count]), totals)


@dataclass(frozen=True)
class Actuals:
    """The readings of an archive's meters, and the steps in which to look for their faults."""

    panel: Panel
    roster: ArchivedMeters
    steps: range

    @cached_property
    def panel_rows(self) -> np.ndarray:
        """The Panel's row of each of the roster's meters, or -1."""
        return np.asarray(pd.Index(self.panel.series).get_indexer(self.roster.meters.index))


def in_service(
    issued: Iterator[Outcome],
) -> Iterator[tuple[Outcome, np.ndarray, list[tuple[Outcome, np.ndarray]]]]:
    """Yield each Outcome with the rows for which it is in service, and its origin's earlier ones."""
    for _, together in groupby(issued, lambda outcome: outcome.forecast.issue.origin):
        earlier: list[tuple[Outcome, np.ndarray]] = []
        for outcome in together:
            serves = ~is_among(outcome.forecast, [other.forecast for other, _ in earlier])
            yield outcome, serves, earlier
            earlier.append((outcome, serves))


class Scorecard:
    """The errors of the forecasts in service, and of their challengers."""

    def __init__(
        self, archive: Archive, issues: Sequence[ForecastMetadata], roster: ArchivedMeters, panel: Panel
    ) -> None:
        """`issues` are by precedence, and some of their steps lie within the Panel."""
        self.archive, self.issues, self.roster, self.panel = archive, issues, roster, panel
        first, last = step_of(issues[0].origin, panel), max(step_of(issue.end, panel) for issue in issues)
        self.steps = range(max(first, 0), min(last, panel.steps))
        self._day_of, self.days = panel.grid.clock(np.array(self.steps)).normalize().factorize()
        self.panel_rows = Actuals(panel, roster, self.steps).panel_rows
        self.meters = slice(len(roster.meters))
        self.scale = self._scales()
        self.by_day = {name: np.zeros((len(roster), len(self.days)), np.float32) for name in BY_DAY}
        self.challenges: dict[tuple[str, str], Challenge] = {}
        self._columns = ["windows", *SUMS]
        self._served = np.zeros((len(roster), len(self._columns)))
        self._by_model: dict[str, np.ndarray] = defaultdict(lambda: np.zeros_like(self._served))
        # For the meters without a scale, for those with one, and for their scaled errors.
        self._by_step = {name: np.zeros((3, max(issue.steps for issue in issues))) for name in BY_STEP}
        with closing(ProgressBar("Forecasts scored", len(issues))) as progress:
            for outcome, serves, earlier in in_service(outcomes(archive, issues, panel)):
                self._add(outcome, serves)
                for champion, served in earlier:
                    self._compare(champion, served, outcome)
                progress.advance()

    @cached_property
    def sums(self) -> pd.DataFrame:
        return pd.DataFrame(self._served, columns=self._columns)

    @cached_property
    def overall(self) -> dict[str, float]:
        return overall(self.sums[self.meters], self.scale)

    @cached_property
    def per_series(self) -> pd.DataFrame:
        return scores_by_row(self.sums[self.meters], self.scale).set_axis(self.roster.meters.index)

    @cached_property
    def per_total(self) -> pd.DataFrame:
        scores = scores_by_row(self.sums[self.meters.stop :], np.full(len(self.roster.totals), np.nan))
        return scores.set_axis(self.roster.totals).drop(
            columns=["mae_scaled", "mse_scaled", "mae_of_backtest"]
        )

    @cached_property
    def per_day(self) -> pd.DataFrame:
        sums = {name: values[self.meters] for name, values in self.by_day.items()}
        return pd.DataFrame(pooled(sums, self.scale), self.days)

    @cached_property
    def per_step(self) -> pd.DataFrame:
        plain = pooled({name: sums[:2] for name, sums in self._by_step.items()}, np.ones(2))
        scaled = {name: sums[[1 if name.endswith("points") else 2]] for name, sums in self._by_step.items()}
        return pd.DataFrame(
            plain | {name: scores for name, scores in pooled(scaled, np.ones(1)).items() if "scaled" in name}
        )

    @cached_property
    def per_model(self) -> dict[str, dict[str, float]]:
        """Each model's scores on all of its own forecasts, in service or not."""
        tables = {
            model: pd.DataFrame(sums[self.meters], columns=self._columns)
            for model, sums in self._by_model.items()
        }
        return {model: overall(table, self.scale) for model, table in tables.items()}

    @cached_property
    def share_scored(self) -> np.ndarray:
        """[meters, days]: the share of a day's steps that are scored, however many forecasts cover each."""
        lengths = {issue.origin: issue.steps for issue in reversed(self.issues)}
        forecasts = np.zeros(len(self.steps))
        for origin, length in lengths.items():
            start = step_of(origin, self.panel) - self.steps.start
            forecasts[max(start, 0) : start + length] += 1
        depth = np.bincount(self._day_of, forecasts) / np.maximum(np.bincount(self._day_of, forecasts > 0), 1)
        whole_day = np.maximum(depth, 1).astype(np.float32) * self.panel.grid.steps_per_day
        return np.asarray(self.by_day["points"][self.meters] / whole_day)

    @property
    def metric(self) -> str:
        """The score that ranks: the scaled one, unless no meter has a scale."""
        return "mae" if np.isnan(self.overall["mae_scaled"]) else "mae_scaled"

    def day_start(self, day: int) -> int:
        """Return the Panel's step at which a scored day starts, or at which the last one ends."""
        return self.steps.start + int(np.searchsorted(self._day_of, day))

    def _scales(self) -> np.ndarray:
        scale, rows = np.full(len(self.panel.series), np.nan), self.panel_rows
        scale[rows[rows >= 0]] = self.roster.meters["scale"].to_numpy()[rows >= 0]
        load = self.panel.load[:, self.steps.start : self.steps.stop]
        return take_rows(without_outgrown(scale, load, self.panel.grid.steps_per_day), rows)

    def _add(self, outcome: Outcome, serves: np.ndarray) -> None:
        start = outcome.origin - self.steps.start
        inside = slice(max(0, -start), min(outcome.forecast.issue.steps, len(self.steps) - start))
        rows, found = self.roster.rows_of(outcome), terms(outcome)
        sums = np.zeros((len(rows), len(self._columns)))
        for name, term in found.items():
            sums[:, self._columns.index(name)] = term.sum(axis=1, dtype=np.float64)
        sums[:, 0] = found["points"].any(axis=1)
        self._by_model[outcome.forecast.issue.model][rows[outcome.counts]] += sums[outcome.counts]
        self._served[rows[serves]] += sums[serves]
        days, starts = np.unique(self._day_of[start + inside.start : start + inside.stop], return_index=True)
        for name in found.keys() & BY_DAY:
            by_day = np.add.reduceat(found[name][:, inside], starts, axis=1)
            self.by_day[name][rows[serves], days[0] : days[-1] + 1] += by_day[serves]
        meters = outcome.forecast.meters
        scale = self.scale[rows[:meters]]
        weights = np.stack([np.isnan(scale), ~np.isnan(scale), np.nan_to_num(1 / scale)]) * serves[:meters]
        for name in found.keys() & BY_STEP:
            self._by_step[name][:, : outcome.forecast.issue.steps] += weights @ found[name][:meters]

    def _compare(self, champion: Outcome, served: np.ndarray, challenger: Outcome) -> None:
        pair = (champion.forecast.issue.model, challenger.forecast.issue.model)
        if pair[0] != pair[1]:
            steps, errors = min(champion.forecast.issue.steps, challenger.forecast.issue.steps), []
            for outcome, chosen in ((champion, served), (challenger, challenger.counts)):
                errors.append(np.full((len(self.roster), steps), np.nan, dtype=np.float32))
                missed = np.abs(outcome.forecast.values - outcome.actual)[chosen, :steps]
                errors[-1][self.roster.rows_of(outcome)[chosen]] = missed
            challenge = self.challenges.setdefault(pair, Challenge(*pair, self.scale))
            challenge.add(champion.forecast.issue, np.stack(errors)[:, self.meters])
