"""What a user must know of a long-range forecast: whose weather it has, and which seasons it cannot know."""

import numpy as np

from metercast.datamodules.errors import list_names
from metercast.datamodules.messages import Message, count
from metercast.datamodules.notes import Note
from metercast.datamodules.screening.findings import Finding
from metercast.long_range.origin import Origin

ENOUGH_YEARS = 10
MOST_PLACES_DESCRIBED = 20


def unseen_season_findings(origin: Origin) -> list[Finding]:
    rows = np.flatnonzero([origin.has_unseen_seasons(row) for row in range(len(origin.panel.series))])
    reason = (
        "It has no readings from some seasons of the horizon, so their heating, cooling and holidays cannot "
        "be known. The forecast carries on the seasons that it has seen, with a wider interval."
    )
    return [Finding(rows, "short", reason)] if len(rows) else []


def unseen_season_notes(origin: Origin) -> list[Note]:
    """Say it among the notes too, as the status `short` alone does not tell what cannot be known."""
    series = np.array(origin.panel.series, dtype=object)
    return [
        Note(
            "unseen_seasons",
            f"{list_names(series[found.rows], 5)}: {found.reason}",
            tuple(series[found.rows]),
        )
        for found in unseen_season_findings(origin)
    ]


def weather_notes(origin: Origin) -> list[Note]:
    """Say which weather the horizon was given, for a sample of the meters."""
    series, uses = origin.panel.series, dict[tuple[int, int] | None, list[str]]()
    for row in range(0, len(series), -(-len(series) // MOST_PLACES_DESCRIBED)):
        uses.setdefault(origin.weather_in_use(row), []).append(series[row])
    notes = []
    for use, meters in uses.items():
        whose = f"{list_names(meters, 5)}: " if len(uses) > 1 else ""
        notes.append(
            Note("long_range_weather", whose + _describe(use, origin), tuple(meters) if whose else ())
        )
    return notes


def _describe(use: tuple[int, int] | None, origin: Origin) -> Message:
    if use is None:
        return Message(
            "The forecast follows the calendar alone, as it has no temperature for a whole past year "
            "or for the horizon. {data.location} or {data.covariates} adds the weather."
        )
    given, years = use
    if given >= origin.horizon_days or not years:
        return Message("The given weather is used as it is, so the intervals leave out its uncertainty.")
    first = (
        f"The weather is given or forecast for {count(given, 'day')}. The rest of the horizon"
        if given
        else "The horizon"
    )
    text = Message.of(f"{first} runs over the weather of {count(years, 'past year')}.")
    if years < ENOUGH_YEARS:
        text += Message(" So few may miss a hard winter or a heat wave. {data.location} gives 30.")
    return text
