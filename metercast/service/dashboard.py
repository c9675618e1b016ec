"""What the pages show of an archive. It follows from the files alone, so all copies of the service agree."""

import threading
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from metercast.datamodules.errors import InputError
from metercast.datamodules.panel.timegrid import DAY
from metercast.datamodules.readers.cache import fingerprint
from metercast.forecasting.outcomes import outcomes, step_of
from metercast.monitoring.monitor import Review, review
from metercast.monitoring.results import describe_comparisons, describe_period, totals_table, verdicts
from metercast.monitoring.scorecard import Scorecard, in_service
from metercast.monitoring.sums import ratio
from metercast.scoring.group_load import total_load
from metercast.service.charts import ACCENT, MUTED, chart, load_chart, trace
from metercast.storage.archive import Archive

DAYS_DRAWN, DAYS_IN_VIEW, DAYS_OF_A_CURRENT_ALERT = 35, 7, 7
MOST_ALERTS, MOST_WORST, MOST_TOTALS, MOST_MATCHES, MOST_ORIGINS = 30, 10, 20, 20, 14
Facts = dict[str, Any]


class Dashboard:
    def __init__(self, archive: Archive, given: Mapping[str, object]) -> None:
        self.archive, self.given = archive, given
        self._latest: tuple[object, Review] | None = None
        self._scoring = threading.Lock()

    @property
    def review(self) -> Review:
        """The archive's scores, which are worked out again only when it or the actuals have changed."""
        with self._scoring:
            state = (self.archive.names(), fingerprint(str(self.given["path"])))
            if not self._latest or self._latest[0] != state:
                self._latest = None  # A large fleet's scores need not be in memory twice.
                self._latest = (state, review(self.archive, self.given))
            return self._latest[1]

    def overview(self) -> Facts:
        found = self.review
        card, day = found.card, _last_whole_day(found.card)
        sums = {name: values[card.meters, day] for name, values in card.by_day.items()}
        total = {name: values.sum(dtype=np.float64) for name, values in sums.items()}
        meters = pd.DataFrame(index=card.roster.meters.index).assign(
            mae=ratio(sums["absolute"], sums["points"]),
            share=ratio(sums["absolute"], sums["actual"]),
            usual=card.per_series["nmae"],
            mae_scaled=lambda table: table["mae"] / card.scale,
        )
        worst = meters.dropna(subset="mae").sort_values(["mae_scaled", "share"], ascending=False)
        is_current = (
            found.alerts["end"].dt.tz_localize(None) > card.days[day] - (DAYS_OF_A_CURRENT_ALERT - 1) * DAY
        )
        errors = [
            trace(label, card.days, card.per_day[f"{card.metric}{suffix}"], colour)
            for label, suffix, colour in (
                ("repeating last week", "_of_week", MUTED),
                ("as issued", "", ACCENT),
            )
        ]
        return {
            "day": card.days[day],
            "unit": card.panel.unit,
            "error": ratio(total["absolute"], total["actual"]),
            "rule": ratio(total["week_absolute"] * total["absolute"], total["week_own"] * total["actual"]),
            "bias": ratio(total["signed"], total["actual"]),
            "coverage": 1 - ratio(total["above"] + total["below"], total["coverable"]),
            "current": found.alerts[is_current],
            "earlier": found.alerts[~is_current],
            "most_alerts": MOST_ALERTS,
            "worst": worst.head(MOST_WORST).reset_index(names="name").to_dict("records"),
            "fleet": _fleet_chart(found, day),
            "errors": chart(errors, "Scaled error" if card.metric == "mae_scaled" else card.panel.unit),
            "sentences": [
                f"{describe_period(card)}.",
                *verdicts(card),
                *describe_comparisons(found.comparisons),
            ],
            "totals": totals_table(card)[: 1 + MOST_TOTALS],
            "remarks": list(map(str, found.notes)),
        }

    def search(self, text: str) -> Facts:
        roster = self.review.card.roster
        matches = [
            {"name": name, "is_total": names is roster.totals}
            for names in (roster.totals, roster.meters.index)
            for name in sorted(name for name in names if text.casefold() in name.casefold())
        ]
        return {"matches": matches[:MOST_MATCHES], "more": max(0, len(matches) - MOST_MATCHES), "text": text}

    def series(self, name: str, is_total: bool) -> Facts:
        found = self.review
        card = found.card
        if name not in (table := card.per_total if is_total else card.per_series).index:
            raise InputError(f"The archive has no {'total' if is_total else 'meter'} called '{name}'.")
        row = table.index.get_loc(name) + is_total * card.meters.stop
        issued = _as_issued(
            found, np.array([row]), found.issues[-1].origin - DAYS_DRAWN * DAY, found.issues[-1].end
        )
        actual = issued["actual"]
        if not is_total and len(issued):
            steps = range(issued["step"].iloc[0], issued["step"].iloc[-1] + 1)
            actual = pd.Series(total_load(card.panel, [name], steps), issued.index)
        drawn = load_chart(actual, issued, card.panel.unit)
        if len(issued):
            view = [max(issued.index[0], issued.index[-1] - DAYS_IN_VIEW * DAY), issued.index[-1]]
            drawn["layout"]["xaxis"] |= {
                "range": [f"{time:%Y-%m-%d %H:%M}" for time in view],
                "rangeslider": {"thickness": 0.1},
            }
        origins = {issue.grid.label(0): issue.grid.times(np.zeros(1, int))[0] for issue in found.issues}
        return {
            "scores": table.loc[name],
            "unit": card.panel.unit,
            "status": None if is_total else card.roster.meters["status"][name],
            "alerts": found.alerts[found.alerts["series"].eq(name) & (not is_total)],
            "chart": drawn if len(issued) else None,
            "origins": dict(reversed(list(origins.items())[-MOST_ORIGINS:])),
        }


def _last_whole_day(card: Scorecard) -> int:
    """Return the last scored day, or the one before it if the readings end within it."""
    shares = card.share_scored.max(axis=0)
    days = np.flatnonzero(shares)
    return int(days[-2] if len(days) > 1 and shares[days[-1]] < 0.9 * shares[days[-2]] else days[-1])


def _fleet_chart(found: Review, day: int) -> Facts:
    """Draw the largest total over the last days, or else the sum of the meters."""
    card = found.card
    start, stop = (
        card.panel.grid.start + card.day_start(at) * card.panel.grid.resolution
        for at in (max(0, day - 2), day + 1)
    )
    rows, name = np.arange(card.meters.stop), None
    if len(card.roster.totals):
        largest = int(card.sums["actual"].to_numpy()[card.meters.stop :].argmax())
        rows, name = np.array([card.meters.stop + largest]), card.roster.totals[largest]
    issued = _as_issued(found, rows, start, stop)
    return {"name": name, "chart": load_chart(issued["actual"], issued, card.panel.unit)}


def _as_issued(found: Review, rows: np.ndarray, start: pd.Timestamp, stop: pd.Timestamp) -> pd.DataFrame:
    """Return each step's latest forecast and its reading: of one row, or summed over those with a reading."""
    card, pieces = found.card, []
    issues = [issue for issue in found.issues if issue.end > start and issue.origin < stop]
    for outcome, serves, _ in in_service(outcomes(card.archive, issues, card.panel)):
        forecast, chosen = outcome.forecast, serves & np.isin(card.roster.rows_of(outcome), rows)
        if not chosen.any():
            continue
        actual, values = pd.DataFrame(outcome.actual[chosen]), pd.DataFrame(forecast.values[chosen])
        values = values.where(actual.notna()) if len(rows) > 1 else values
        piece = pd.DataFrame(
            {
                "actual": actual.sum(min_count=1),
                "forecast": values.sum(min_count=1),
                "low": np.nan,
                "high": np.nan,
            }
        )
        if len(rows) == 1 and forecast.quantiles.shape[-1] > 1:
            piece[["low", "high"]] = forecast.quantiles[chosen][0][:, [0, -1]]
        pieces.append(piece.assign(origin=outcome.origin, step=outcome.origin + piece.index))
    if not pieces:
        return pd.DataFrame(
            columns=["actual", "forecast", "low", "high"], index=pd.DatetimeIndex([]), dtype=float
        )
    table = (
        pd.concat(pieces)
        .groupby(["step", "origin"])
        .sum(min_count=1)
        .groupby("step")
        .tail(1)
        .droplevel("origin")
    )
    steps = np.arange(
        max(table.index[0], step_of(start, card.panel)), min(table.index[-1] + 1, step_of(stop, card.panel))
    )
    return table.reindex(steps).assign(step=steps).set_axis(card.panel.grid.times(steps))
