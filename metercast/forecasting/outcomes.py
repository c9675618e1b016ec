"""Issued forecasts beside the readings that came after them. This module needs no torch."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np
import pandas as pd
from scipy import sparse

from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message
from metercast.datamodules.panel.gaps import fill_from_past
from metercast.datamodules.panel.panel import Panel, take_rows, take_steps
from metercast.datamodules.panel.persistence import repeat_last
from metercast.storage.archive import Archive
from metercast.storage.issues import ForecastMetadata, IssuedForecast

MOST_UNREAD_SHARE = 0.1
"""Meters without a reading count in a total as they were forecast, up to this share of its load."""
WEEKS_TO_FILL_A_RULE = 4


def step_of(time: pd.Timestamp, panel: Panel) -> int:
    step, remainder = divmod(time - panel.grid.start, panel.grid.resolution)
    if remainder:
        raise InputError(
            Message(
                "The readings start at {start}, which is no step of the archive's forecasts. "
                "Check {data.stamps} and {data.timezone}.",
                start=panel.grid.label(0),
            )
        )
    return int(step)


@dataclass(frozen=True)
class Outcome:
    """A forecast and its readings. The arrays have the forecast's rows, with NaN for what is unknown."""

    forecast: IssuedForecast
    panel: Panel
    rows: np.ndarray
    """The Panel's row of each of the forecast's meters, or -1."""
    counts: np.ndarray
    """Whether each row is the one that counts, among the model's issues for this origin."""
    stop: int
    """The first step whose readings are not to be known."""
    elsewhere: np.ndarray | float = 0.0
    """The `sums_for_totals` of any meters that were left out of the forecast, as other pieces have them."""

    @cached_property
    def origin(self) -> int:
        return step_of(self.forecast.issue.origin, self.panel)

    @cached_property
    def actual(self) -> np.ndarray:
        """[rows, steps], and NaN also where nothing was forecast."""
        actual = self._readings(self.origin, self.origin + self.forecast.issue.steps)
        return self._with_totals(np.where(np.isnan(self._meters), np.nan, actual))

    def rule(self, lag: int) -> np.ndarray:
        """Return what repeating the last `lag` known steps would have forecast. Earlier weeks fill gaps."""
        issue, week = self.forecast.issue, self.panel.grid.steps_per_week
        cutoff = step_of(issue.cutoff, self.panel)
        past = self._readings(cutoff - lag, cutoff)
        if len(gappy := np.flatnonzero(np.isnan(past).any(axis=1))):
            longer = self._readings(cutoff - lag - WEEKS_TO_FILL_A_RULE * week, cutoff, gappy)
            past[gappy] = fill_from_past(longer, week)[:, -lag:]
        repeated = repeat_last(past, lag, self.origin - cutoff + issue.steps)[:, -issue.steps :]
        # A total's rule gets the stand-ins of its actual, so that they add no error to either.
        is_unread = np.isnan(self.actual[: self.forecast.meters])
        return self._with_totals(np.where(is_unread, np.nan, repeated))

    @property
    def _meters(self) -> np.ndarray:
        return self.forecast.values[: self.forecast.meters]

    def _readings(self, start: int, stop: int, chosen: slice | np.ndarray = slice(None)) -> np.ndarray:
        known = self.panel.load[:, max(start, 0) : max(min(stop, self.stop), 0)]
        return take_steps(take_rows(known, self.rows[chosen]), min(start, 0), stop - max(start, 0))

    def _with_totals(self, load: np.ndarray) -> np.ndarray:
        if not self.forecast.members.shape[0]:
            return load
        sums, unread, whole, read = (
            sums_for_totals(self.forecast.members, self._meters, load) + self.elsewhere
        )
        is_known = (unread <= MOST_UNREAD_SHARE * whole) & (read > 0)
        return np.vstack([load, np.where(is_known, sums, np.nan).astype(np.float32)])


def sums_for_totals(members: sparse.csr_array, forecast: np.ndarray, load: np.ndarray) -> np.ndarray:
    """Return [4, totals, steps]: the load, the forecast of the unread meters and of all, and those read."""
    forecast, is_unread = np.nan_to_num(forecast), np.isnan(load)
    terms = (np.where(is_unread, forecast, load), np.abs(forecast * is_unread), np.abs(forecast), ~is_unread)
    return np.stack([members @ term for term in terms])


def outcomes(
    archive: Archive, issues: Sequence[ForecastMetadata], panel: Panel, stop: int | None = None
) -> Iterator[Outcome]:
    """Yield an Outcome for each of the issues, which are in the order of `by_precedence`."""
    return outcomes_of(archive.read(issues), panel, panel.steps if stop is None else stop)


def outcomes_of(forecasts: Iterable[IssuedForecast], panel: Panel, stop: int) -> Iterator[Outcome]:
    series = pd.Index(panel.series)
    for _, alike in groupby(forecasts, lambda forecast: (forecast.issue.origin, forecast.issue.model)):
        earlier: list[IssuedForecast] = []
        for forecast in alike:
            rows = series.get_indexer(forecast.names[: forecast.meters])
            yield Outcome(forecast, panel, rows, ~is_among(forecast, earlier), stop)
            earlier.append(forecast)


def is_among(forecast: IssuedForecast, others: Sequence[IssuedForecast]) -> np.ndarray:
    """Tell which rows any of the others has too. A total and a meter may have the same name."""
    found, meters = np.zeros(len(forecast.names), dtype=bool), forecast.meters
    for other in others:
        found[:meters] |= forecast.names[:meters].isin(other.names[: other.meters])
        found[meters:] |= forecast.names[meters:].isin(other.names[other.meters :])
    return found


def by_precedence(issues: Iterable[ForecastMetadata]) -> list[ForecastMetadata]:
    """Sort by origin, then by which model entered the archive first, and then by which reissue counts.

    That is the last one that was made before its period was over. A later one could know the weather.
    """
    issues = sorted(issues, key=lambda issue: issue.issued)
    seniority = {model: rank for rank, model in enumerate(dict.fromkeys(issue.model for issue in issues))}

    def precedence(issue: ForecastMetadata) -> tuple[pd.Timestamp, int, bool, int]:
        is_late = issue.issued.tz_localize(None) >= issue.end
        return issue.origin, seniority[issue.model], is_late, issue.issued.value * (1 if is_late else -1)

    return sorted(issues, key=precedence)
