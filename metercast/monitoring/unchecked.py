"""Notes on what a review could not check, so that "no alerts" is never a false calm."""

from collections.abc import Iterator

import numpy as np

from metercast.datamodules.errors import list_names
from metercast.datamodules.messages import Message, count
from metercast.datamodules.notes import Note
from metercast.datamodules.panel.panel import Panel
from metercast.monitoring import drift
from metercast.monitoring.alerts import describe_length
from metercast.monitoring.scorecard import Scorecard

FEWEST_DAYS_FOR_FAULTS = 14
"""It takes two of each weekday to tell a fault from a habit, such as a closed weekend."""


def unchecked_notes(panel: Panel, card: Scorecard | None, has_a_band: np.ndarray) -> Iterator[Note]:
    """`has_a_band` tells for each of the card's meters whether its usual error is known."""
    if panel.steps < FEWEST_DAYS_FOR_FAULTS * panel.grid.steps_per_day:
        text = Message(
            "The readings cover only {length}, so a dead or stuck meter may go unnoticed. Give {data.path} "
            "nine weeks or more.",
            length=describe_length(panel.steps, panel.grid),
        )
        yield Note("unchecked_faults", text, level="warning")
    if not card:
        yield Note("unchecked_errors", "No forecast has a reading yet, so no error was checked.")
        return
    names, is_scored = card.roster.meters.index, card.per_series["points"].to_numpy() > 0
    if unscored := tuple(names[~is_scored & card.roster.meters["until"].notna()]):
        text = Message("No sound reading meets a forecast of {names}.", names=list_names(unscored, 10))
        yield Note("unchecked_meters", text, unscored, "warning")
    if unbanded := tuple(names[is_scored & ~has_a_band]):
        text = Message(
            "The usual error of {meters} is not known yet, so no day can be out of their band: {names}.",
            meters=count(len(unbanded), "meter"),
            names=list_names(unbanded, 10),
        )
        yield Note("unchecked_bands", text, unbanded)
    has_backtest = card.by_day["backtest_points"].any()
    if len(card.days) < (needed := drift.FEWEST_DAYS if has_backtest else 2 * drift.WINDOW_DAYS):
        yield Note("unchecked_drift", f"Drift is checked once {needed} days are scored.")
