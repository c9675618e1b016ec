"""The user's choice of period and meters."""

from collections.abc import Set

from metercast.datamodules.errors import InputError, list_names, suggest
from metercast.datamodules.messages import Message, Setting
from metercast.datamodules.notes import Note
from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.settings import SourceSettings


def select_period(panel: Panel, settings: SourceSettings) -> Panel:
    if not settings.start and not settings.end:
        return panel
    grid = panel.grid
    first = max(0, grid.first_step_from(settings.start, Setting("data.start"))) if settings.start else 0
    stop = max(0, grid.first_step_from(settings.end, Setting("data.end"))) if settings.end else panel.steps
    if not (kept := int(panel.observed[:, first:stop].sum())):
        raise InputError(
            Message(
                "No readings lie between {data.start} and {data.end}. The data run from {first} to {last}.",
                first=grid.label(0),
                last=grid.label(panel.steps - 1),
            )
        )
    if panel.observed.sum() > kept:
        # It gives no count, as most of those in a database are never fetched.
        text = Message("Left out the readings before {data.start} or from {data.end} on.")
        panel = panel.noting(Note("period_chosen", text))
    return panel.between(first, stop).trimmed()


def select_meters(panel: Panel, settings: SourceSettings, trained: Set[str]) -> Panel:
    """Keep the chosen meters. One that a model was `trained` on may be chosen although the files lack it."""
    known = {*panel.series, *trained, *(panel.likes if trained else ())}
    if unknown := [name for name in settings.series or () if name not in known]:
        problem = Message("The data have no meter '{name}' ({data.series}). ", name=unknown[0])
        raise InputError(problem + suggest(unknown[0], panel.series))
    excluded = set(settings.exclude or ())
    chosen = panel.series if settings.series is None else tuple(dict.fromkeys(settings.series))
    if present := tuple(name for name in chosen if name in excluded):
        text = Message("Left out by {data.exclude}: {names}.", names=list_names(present, 10))
        panel = panel.noting(Note("meters_excluded", text, present))
    if absent := sorted(excluded.difference(panel.series)):
        text = Message(
            "{data.exclude} names {names}, which the data do not have.", names=list_names(absent, 10)
        )
        panel = panel.noting(Note("unknown_meters", text))
    return panel.with_series(tuple(name for name in chosen if name not in excluded))


def with_readings(panel: Panel) -> Panel:
    """Return the Panel from its first to its last reading, and refuse one without any."""
    if not panel.is_piece and not panel.observed.any():
        raise InputError(
            Message(
                "The chosen meters have no readings. Check {data.series}, {data.mask} and {data.resolution}."
            )
        )
    return panel.trimmed()
