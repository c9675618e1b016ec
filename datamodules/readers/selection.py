"""The meters and the period that the flags choose."""

from collections.abc import Collection

from datamodules.errors import InputError, list_names, suggest
from datamodules.panel import Panel
from datamodules.settings import SourceSettings


def select_period(panel: Panel, settings: SourceSettings) -> Panel:
    if not settings.start and not settings.end:
        return panel
    first = max(0, panel.grid.first_step_from(settings.start, "--data.start")) if settings.start else 0
    stop = max(0, panel.grid.first_step_from(settings.end, "--data.end")) if settings.end else panel.steps
    if not panel.observed[:, first:stop].any():
        raise InputError(
            f"No readings lie between --data.start and --data.end. The data run from {panel.grid.label(0)} "
            f"to {panel.grid.label(panel.steps - 1)}."
        )
    left_out = int(panel.observed.sum() - panel.observed[:, first:stop].sum())
    notes = [f"Left out {left_out:,} readings before --data.start or from --data.end on."] if left_out else []
    return panel.between(first, stop).trimmed().noting(*notes)


def select_series(panel: Panel, settings: SourceSettings, trained: Collection[str]) -> Panel:
    """A meter that a model was `trained` on may be chosen although the files lack it."""
    for name in settings.series or ():
        if name not in panel.series and name not in trained:
            raise InputError(
                f"The data have no meter '{name}' (--data.series). {suggest(name, panel.series)}"
            )
    excluded = set(settings.exclude or ())
    chosen = panel.series if settings.series is None else tuple(dict.fromkeys(settings.series))
    notes = []
    if present := [name for name in chosen if name in excluded]:
        notes.append(f"Left out by --data.exclude: {list_names(present, 10)}.")
    if unknown := sorted(excluded.difference(panel.series)):
        notes.append(f"--data.exclude names {list_names(unknown, 10)}, which the data do not have.")
    return panel.with_series(tuple(name for name in chosen if name not in excluded)).noting(*notes)
