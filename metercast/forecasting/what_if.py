"""Forecasts under other covariates than the given ones."""

import re
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from metercast.datamodules.covariates.names import find_name
from metercast.datamodules.errors import InputError, list_names, suggest
from metercast.datamodules.messages import Message
from metercast.datamodules.notes import Note
from metercast.datamodules.panel.gaps import fill_from_past
from metercast.datamodules.panel.panel import Covariate, Panel, take_steps
from metercast.datamodules.screening.findings import Finding
from metercast.datamodules.settings import DataSettings
from metercast.datamodules.windows.weather_findings import covariate_checks
from metercast.datamodules.windows.windowed import WindowedData
from metercast.lightning_modules.forecaster import Forecaster
from metercast.lightning_modules.forecasts.temperature import temperature_units

CHANGE = re.compile(r"\s*(.+?)\s*([-+*=])\s*([-+]?\d{1,12}(?:\.\d+)?)\s*(?:,|$)")
EVERY_TEMPERATURE = "temperature"
MOST_UNKNOWN = 0.05


@dataclass(frozen=True)
class Change:
    """What is done to a covariate from the last reading on."""

    name: str
    operator: str
    amount: float

    def __call__(self, values: np.ndarray) -> np.ndarray:
        factor, offset = {"+": (1, 1), "-": (1, -1), "*": (self.amount, 0), "=": (0, 1)}[self.operator]
        return values * factor + offset * self.amount


def parse_changes(text: str | None) -> list[Change]:
    if text is not None and (not text or CHANGE.sub("", text)):
        example = "temperature+5, or like 'temperature-3,wind*2,cloud=0'"
        problem = Message("{option.what_if} '{text}' is no change of a covariate. ", text=text)
        raise InputError(problem + f"Write it like {example}.")
    return [Change(name, operator, float(amount)) for name, operator, amount in CHANGE.findall(text or "")]


def on_other_data(model: Forecaster, panel: Panel, settings: DataSettings | None = None) -> Forecaster:
    """Return the model, with its weights and its scales, on a changed Panel."""
    data, other = model.windowed_data, copy(model)
    trained_on = replace(data.trained_on, settings=settings or data.settings)
    other.windowed_data = WindowedData(panel, data.split, trained_on, data.spec, data.wanted)
    other.windowed_data.move_to(model.device)
    return other


def covariates_as_read(model: Forecaster) -> dict[str, Covariate]:
    """Return those that can move the forecast, with the values that it reads up to the horizon's end."""
    data, found = model.windowed_data, {}
    cutoff = int(data.wanted.cutoffs[0])
    for norm in covariate_checks(data.panel, data.preparation) if model.uses_covariates() else ():
        covariate = norm.covariate
        values = take_steps(covariate.values, 0, cutoff + data.span)
        values[:, cutoff:] = covariate.over_horizon(cutoff, data.span, data.timing.delay_steps)
        if model.simulates and np.isnan(values[:, cutoff:]).mean() > MOST_UNKNOWN:
            problem = f"The {covariate.name} of this horizon comes from past years, so it cannot be varied. "
            raise InputError(problem + Message("Give {data.covariates} its course over the whole horizon."))
        values = fill_from_past(values, data.panel.grid.steps_per_day)
        found[covariate.name] = replace(covariate, values=values, issues=())
    return found


def with_covariates(panel: Panel, changed: Sequence[Covariate]) -> Panel:
    by_name = {covariate.name: covariate for covariate in changed}
    return replace(panel, covariates=tuple(by_name.get(own.name, own) for own in panel.covariates))


def suppose(model: Forecaster, changes: Sequence[Change]) -> tuple[Forecaster, list[Finding], list[Note]]:
    """Return the model under these changes, what leaves the range that it has seen, and what was changed."""
    data, covariates, notes = model.windowed_data, covariates_as_read(model), []
    cutoff, end = int(data.wanted.cutoffs[0]), int(data.wanted.origins[0] + data.wanted.lengths[0])
    changed, degrees = dict[str, Covariate](), temperature_units(data)
    for change in changes:
        names = _names_for(change, model, covariates)
        for name in names:
            values = changed.get(name, covariates[name]).values.copy()
            values[:, cutoff:] = change(values[:, cutoff:])
            changed[name] = replace(covariates[name], values=values)
        unit = degrees.get(names[0]) or covariates[names[0]].measure.unit
        amount = f"{change.operator} {change.amount:g}{f' {unit}' if unit and change.operator != '*' else ''}"
        text = f"What if: {list_names(names, 4)} {amount}, from {data.panel.grid.label(cutoff)} on."
        notes.append(Note("what_if", text))
    panel, findings = with_covariates(data.panel, list(changed.values())), []
    for norm in covariate_checks(panel, data.preparation):
        values, low, high = norm.covariate.values[:, cutoff:end], norm.stats.low, norm.stats.high
        outside = (values < low) | (values > high)
        if norm.covariate.name in changed and outside.any():
            extreme = values[outside][np.abs(values[outside] - (low + high) / 2).argmax()]
            reason = Message("{option.what_if} ") + (
                f"takes {norm.covariate.name} to {extreme:.4g}, outside the range that the model "
                f"has seen, {low:.4g} to {high:.4g}. The forecast there is a guess."
            )
            rows = np.flatnonzero(np.broadcast_to(outside.any(axis=1), len(panel.series)))
            findings.append(Finding(rows, "suspect", reason))
    return on_other_data(model, panel), findings, notes


def _names_for(change: Change, model: Forecaster, covariates: dict[str, Covariate]) -> list[str]:
    known = [name for name, covariate in covariates.items() if covariate.known_ahead]
    if not known and model.reads_covariates == "all":
        remedy = "Give it with {data.location} or {data.covariates}, and to a checkpoint's {command.fit} too."
        raise InputError(Message("{option.what_if} has nothing to change, as no weather is read. " + remedy))
    if not known or model.reads_covariates != "all":
        raise InputError(
            Message(
                "{option.what_if} has nothing to change, as this {name} reads no covariate over the "
                "horizon. Give {data.covariates} to a model that does, in {command.fit} too.",
                name=type(model).__name__,
            )
        )
    if name := find_name(change.name, known):
        return [name]
    if change.name.lower() == EVERY_TEMPERATURE and (names := list(temperature_units(model.windowed_data))):
        return names
    problem = f" names '{change.name}', which the model does not read over the horizon. "
    raise InputError(Message("{option.what_if}") + problem + suggest(change.name, known))
