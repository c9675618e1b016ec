"""Join covariates to the load: from the given files, from a checkpoint's copy, and from its own files."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from metercast.datamodules.covariates.files import CovariateReader
from metercast.datamodules.covariates.layers import stack_covariates
from metercast.datamodules.covariates.matching import Expected, describe_columns, match_covariates
from metercast.datamodules.covariates.names import find_name
from metercast.datamodules.covariates.place.naming import beneath
from metercast.datamodules.covariates.place.weather import lacks_weather
from metercast.datamodules.covariates.stations import assign_by_name
from metercast.datamodules.errors import InputError, list_names, suggest
from metercast.datamodules.loading.place import Site, weather_of
from metercast.datamodules.loading.schema import TrainingSchema
from metercast.datamodules.messages import Message
from metercast.datamodules.notes import Note, silenced
from metercast.datamodules.panel.panel import NOT_USED, Covariate, Panel, rows_of, take_steps
from metercast.datamodules.readers.stores.scan import is_there
from metercast.datamodules.screening.weather.check import ForecastSteps
from metercast.datamodules.settings import SourceSettings


@dataclass(frozen=True)
class ChosenLoad:
    """The chosen meters' load, and what a covariate file needs to know of the export that it came from."""

    panel: Panel
    fleet: tuple[str, ...]
    """All meters of the export, as a covariate file may name some that were not chosen."""
    site: Site


@dataclass(frozen=True)
class Layers:
    """The covariates from beside the load. Of several with one name, a later one wins."""

    own: tuple[Covariate, ...]
    weather: tuple[Covariate, ...]
    """That of the location."""
    series: tuple[str, ...]
    """The meter that each row was read for."""
    fleet: tuple[str, ...]
    notes: tuple[Note, ...]
    sources: tuple[str, ...]
    columns: tuple[tuple[str, str], ...]
    files: tuple[str, ...]
    plan: Mapping[str, Any] | None
    labels: frozenset[str]
    """All that could name a meter in the files."""
    degrees: Mapping[str, str] = field(default_factory=dict)
    """The unit of each temperature of the air, once that is judged for a whole fleet."""

    def for_rows(self, rows: np.ndarray) -> "Layers":
        own, weather = (tuple(layer.for_rows(rows) for layer in part) for part in (self.own, self.weather))
        return replace(self, own=own, weather=weather, series=tuple(self.series[row] for row in rows))

    def joined_to(self, panel: Panel, schema: TrainingSchema) -> Panel:
        """Return a Panel, which has a meter for each row, with these over its own covariates."""
        notes, trained = [*self.notes], schema.covariates
        own = assign_by_name([*panel.covariates, *self.own], self.fleet, self.series, trained, notes)
        under = beneath(self.weather, own, trained, len(panel.series))
        stacked = stack_covariates(match_covariates([*under, *own], trained or {}, notes), notes, panel.grid)
        return replace(
            panel,
            covariates=tuple(replace(one, degrees=self.degrees.get(one.name)) for one in stacked),
            sources=(*panel.sources, *self.sources),
            columns=tuple(dict.fromkeys([*panel.columns, *self.columns])),
            covariate_files=self.files,
            plan=self.plan,
        ).noting(*dict.fromkeys(notes))


def is_covered(panel: Panel, expected: Mapping[str, Expected], steps: ForecastSteps) -> bool:
    """Tell whether the model's covariates have no gap in these steps. Past ones end at the cutoff."""
    found, cutoff = {covariate.name: covariate for covariate in panel.covariates}, steps.cutoff
    for name, trained in expected.items():
        covariate = found.get(name)
        if not covariate or covariate.per_series != trained.per_series:
            return False
        if np.isnan(take_steps(covariate.values, min(steps.first, cutoff), cutoff)).any():
            return False
        if (
            trained.known_ahead
            and np.isnan(covariate.over_horizon(cutoff, steps.stop - cutoff, steps.delay)).any()
        ):
            return False
    return True


def layers_in_turn(
    load: ChosenLoad, settings: SourceSettings, schema: TrainingSchema, steps: ForecastSteps | None = None
) -> Iterator[Layers]:
    """Yield the given covariates, then those over a checkpoint's copy, then those over its own files.

    A forecast stops at the first that cover the `steps` that it reads, so that no further file is opened.
    The weather of a location lies beneath them all.
    """
    settings = load.site.applied_to(settings)
    panel, copy, expected = load.panel, schema.copy, schema.covariates or {}
    fleet = replace(panel, series=load.fleet)
    reader = CovariateReader(fleet, settings, (*expected,))

    opened: list[str] = []

    def read(paths: list[str]) -> list[Covariate]:
        opened.extend(paths)
        return [covariate.for_rows(rows_of(panel.series, load.fleet)) for covariate in reader.read(paths)]

    def layers(*own: Covariate) -> Layers:
        return Layers(
            own,
            (*weather,),
            panel.series,
            load.fleet,
            notes=(*weather_notes, *reader.notes),
            sources=(*reader.sources,),
            columns=(*reader.columns,),
            files=(*opened,),
            plan=reader.plan,
            labels=frozenset(reader.labels),
        )

    inherited = [path for path in settings.covariates or () if path in settings.inherited]
    given = read([path for path in settings.covariates or () if path not in inherited])
    weather, weather_notes = weather_of(load.site, panel, settings, schema.covariates, steps)
    yield layers(*given)
    if not (inherited or copy.has_frames):
        return
    copied = copy.covariates_for(panel)
    if all(map(copy.stands_for, inherited)):
        yield layers(*copied, *given)
    gone = gone_files(settings)
    # With nothing else to go on, a file that is gone is read too, for the error that names it.
    reread = read([path for path in inherited if path not in gone or not (given or copied)])
    yield layers(*(copied if gone or copy.has_frames else ()), *reread, *given)


def gone_files(settings: SourceSettings) -> list[str]:
    """Return the covariate files that only a checkpoint names, and that no longer exist."""
    inherited = (path for path in settings.covariates or () if path in settings.inherited)
    with silenced():  # The copy has already said why a table cannot be reached.
        return [path for path in inherited if not is_there(path)]


def with_checked_covariates(
    panel: Panel, settings: SourceSettings, schema: TrainingSchema, steps: ForecastSteps | None = None
) -> Panel:
    """Keep a trained model's covariates, refuse any that is absent or empty, and mark the past ones."""
    if schema.covariates is not None:
        panel = _only_covariates(panel, schema.covariates)
        if not (steps and is_covered(panel, schema.covariates, steps)):
            panel = panel.noting(*map(_gone_note, gone_files(settings)))
    past = _past_covariates(panel, settings)
    lacking = defaultdict(list)
    for covariate in panel.covariates:
        empty = np.isnan(covariate.values[:, : panel.steps]).all(axis=1)
        if empty.all() and not (lacks_weather(panel) or panel.is_piece):
            raise InputError(
                f"The covariate '{covariate.name}' has no value between {panel.grid.label(0)} and "
                f"{panel.grid.label(panel.steps)}. Give it for the load's period too, or fit without it."
            )
        if empty.any() and (not empty.all() or (panel.is_piece and covariate.per_series)):
            lacking[tuple(np.array(panel.series)[empty].tolist())].append(covariate.name)
    for meters, names in lacking.items():
        text = f"No file gives {list_names(names, 10)} for {list_names(meters, 10)}: the average stands in."
        panel = panel.noting(Note("covariate_lacking", text, meters))
    covariates = (
        replace(covariate, known_ahead=covariate.name not in past) for covariate in panel.covariates
    )
    return replace(panel, covariates=tuple(covariates))


def _only_covariates(panel: Panel, expected: Mapping[str, Expected]) -> Panel:
    kept = tuple(covariate for covariate in panel.covariates if covariate.name in expected)
    if unused := [covariate.name for covariate in panel.covariates if covariate.name not in expected]:
        text = f"The model was trained without {list_names(unused, 10)}, and does not read them."
        panel = panel.noting(Note("covariate_unused", text, level="warning"))
    return replace(panel, covariates=kept, columns=(*((name, NOT_USED) for name in unused), *panel.columns))


def _gone_note(path: str) -> Note:
    outcome = "so the others and any copy in the checkpoint must do"
    return Note("side_file_gone", f"The checkpoint's covariate file {path} is gone, {outcome}.")


def _past_covariates(panel: Panel, settings: SourceSettings) -> set[str]:
    owners = {name: own.name for own in panel.covariates for name in (own.name, *own.columns)}
    names = list(owners)
    for name in settings.named_covariates:
        if not find_name(name, names):
            remedy = suggest(name, names) if names else Message("Check its spelling with {command.inspect}.")
            raise InputError(f"No file has a covariate column '{name}'. " + describe_columns(panel) + remedy)
    past = {find_name(name, names) for name in settings.past_covariates or ()}
    if both := past & {find_name(name, names) for name in settings.future_covariates or ()}:
        raise InputError(f"{list_names(both)} is listed as both a past and a future covariate. Choose one.")
    return {owners[name] for name in past if name}
