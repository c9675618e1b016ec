"""Give each meter its own weather where a file has several stations: by its name, or from its past."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from metercast.datamodules.covariates.layers import ending_together, stack_covariates
from metercast.datamodules.covariates.matching import Expected, match_covariates
from metercast.datamodules.covariates.names import quantity_in, split_unit
from metercast.datamodules.covariates.station_choice import choose_stations
from metercast.datamodules.covariates.temperature import NOT_OUTDOOR, NOT_THE_AIR, air_temperatures_in
from metercast.datamodules.errors import list_names
from metercast.datamodules.notes import Note
from metercast.datamodules.panel.panel import Covariate, Panel, rows_of, take_steps
from metercast.datamodules.panel.quantities import DEGREES, Measure
from metercast.datamodules.readers.parsing import headers

SEPARATORS = re.compile(r"[ _./:()\[\]-]+")
VARIANTS = "min max mean avg average forecast feels apparent normal"
"""Words that make a column another variable, and not another station."""
METERS_NAMED = 5


def assign_by_name(
    covariates: Sequence[Covariate],
    fleet: Sequence[str],
    series: Sequence[str],
    trained: Mapping[str, Expected] | None,
    notes: list[Note],
) -> list[Covariate]:
    """Turn weather columns such as temperature_north and temperature_south into one covariate per meter.

    A meter without a column gets the plain `temperature`, or else the mean of the others. The result has
    rows for the chosen `series` of the `fleet`. A `trained` model gets its covariates as in training.
    """
    meters = {_spaced(name): row for row, name in enumerate(fleet)}
    wanted = {_spaced(split_unit(name)[0]) for name, known in (trained or {}).items() if known.per_series}
    shared = {
        covariate.name: _spaced(split_unit(covariate.name)[0])
        for covariate in covariates
        if covariate.measure.quantity and not covariate.per_series
    }
    owners: dict[str, dict[str, int]] = defaultdict(dict)
    for name, spaced in shared.items():
        if (found := _stem_and_meter(spaced, meters)) and (trained is None or found[0] in wanted):
            owners[found[0]][name] = meters[found[1]]
    assigned = list(covariates)
    for stem, rows in owners.items():
        family = [name for name, spaced in shared.items() if name in rows or _is_station_of(spaced, stem)]
        # Stations 1 to 11 are not zones 1 to 20, so numbers count only if they match one to one.
        is_numbered = all(fleet[row].isdigit() for row in rows.values())
        is_matched = {*rows.values()} == {*range(len(fleet))} and len(family) == len(rows)
        is_alone = len(family) == len(fleet) == 1
        if trained is None and (is_alone or (is_numbered and not is_matched)):
            continue
        layers = [covariate for covariate in assigned if covariate.name in family]
        own = _per_meter(layers, rows, [name for name in family if shared[name] == stem], len(fleet), notes)
        own = replace(
            own.for_rows(rows_of(series, fleet)), name=stem.replace(" ", "_"), columns=tuple(family)
        )
        assigned = [
            own if covariate is layers[-1] else covariate
            for covariate in assigned
            if covariate.name not in family or covariate is layers[-1]
        ]
        pairs = (f"{name} serves {fleet[row]}" for name, row in rows.items())
        text = f"Each meter has its own {own.name}: {list_names(pairs, METERS_NAMED)}."
        notes.append(Note("weather_assigned", text))
    return assigned


def meters_named(labels: Iterable[str], fleet: Iterable[str]) -> set[str]:
    """Return the meters whose name is one of these labels or columns, or begins or ends one."""
    parts = set()
    for words in (_spaced(label).split() for label in labels):
        parts |= {" ".join(part) for at in range(len(words) + 1) for part in (words[:at], words[at:])}
    return {name for name in fleet if _spaced(name) in parts} if parts else set()


def with_chosen_stations(panel: Panel, stop: int, named: Sequence[str] = ()) -> Panel:
    """Replace several stations' temperatures by one per meter, chosen from its load before the step `stop`.

    This is for models that read one temperature, and would otherwise take the mean of all stations.
    Temperatures that the user has `named` are left as they are.
    """
    units = air_temperatures_in(panel, stop=stop) if len(panel.covariates) > 1 and not named else {}
    stations = [
        replace(covariate, measure=Measure("temperature", units[covariate.name]))
        for covariate in panel.covariates
        if covariate.name in units and not covariate.per_series
    ]
    if len(stations) < 2 or len(stations) < len(units) or any(station.issues for station in stations):
        return panel
    names, unit = [station.name for station in stations], units[stations[0].name]
    stations = [station if units[station.name] == unit else station.in_unit(unit) for station in stations]
    temperatures = np.vstack([take_steps(station.values, 0, stop) for station in stations])
    chosen = choose_stations(panel.load[:, :stop], temperatures, panel.grid)
    if chosen is None or (chosen.all() and not panel.is_piece):
        return panel
    own = replace(_mean_of(stations, chosen), name="temperature", columns=tuple(names))
    choices = (
        f"{meter} ({list_names(np.array(names)[row], 3)})"
        for meter, row in zip(panel.series[:METERS_NAMED], chosen, strict=False)
    )
    more = f", and so on for all {len(panel.series):,}" if len(panel.series) > METERS_NAMED else ""
    text = f"Each meter reads the temperatures that best explain its past load: {list_names(choices)}{more}."
    others = (covariate for covariate in panel.covariates if covariate.name not in {*names, own.name})
    panel = replace(panel, covariates=(own, *others), given_covariates=panel.covariates)
    return panel.noting(Note("stations_chosen", text))


def _spaced(name: str) -> str:
    return SEPARATORS.sub(" ", name.casefold()).strip()


def _stem_and_meter(name: str, meters: Collection[str]) -> tuple[str, str] | None:
    """Split a name such as "temperature north" or "north temperature". The longest meter's name wins."""
    words = name.split()
    for length in range(1, len(words)):
        for stem, meter in ((words[:length], words[length:]), (words[-length:], words[:-length])):
            if " ".join(meter) in meters and quantity_in(" ".join(stem)):
                return " ".join(stem), " ".join(meter)
    return None


def _is_station_of(name: str, stem: str) -> bool:
    """Tell whether a name is the stem, alone or with a word that could be a station's."""
    rest = f" {name} ".removeprefix(f" {stem} ").removesuffix(f" {stem} ")
    return rest != f" {name} " and not headers.mentions(rest, VARIANTS, NOT_THE_AIR, NOT_OUTDOOR)


def _per_meter(
    layers: list[Covariate], rows: dict[str, int], plain: list[str], meters: int, notes: list[Note]
) -> Covariate:
    """Join columns that each serve the meter in `rows`, and a `plain` one that serves the rest."""
    matched = match_covariates(layers, {}, notes)
    names = {layer.name: match.name for layer, match in zip(layers, matched, strict=True)}
    columns = list(stack_covariates(matched, notes))
    if unit := next(filter(None, (column.measure.unit for column in columns)), None):
        columns = [c.in_unit(unit) if c.measure.unit in DEGREES and unit in DEGREES else c for c in columns]
    positions = {column.name: at for at, column in enumerate(columns)}
    chosen = np.zeros((meters, len(columns)), bool)
    chosen[:, positions[names[plain[0]]] if plain else slice(None)] = True
    for name, row in rows.items():
        chosen[row] = np.arange(len(columns)) == positions[names[name]]
    own = _mean_of(columns, chosen)
    return replace(own, measure=replace(own.measure, unit=unit))


def _mean_of(columns: list[Covariate], chosen: np.ndarray) -> Covariate:
    """Return for each meter the mean of the columns that it has chosen. `chosen` is bool [meters, columns].

    Issued forecasts cannot be averaged, so a meter gets those of its first column.
    """
    steps = max(column.values.shape[1] for column in columns)
    values = np.vstack([take_steps(column.values, 0, steps) for column in columns])
    issues = tuple(
        replace(part, rows=np.where(chosen.argmax(axis=1) == at, part.rows[0], -1))
        for at, column in enumerate(columns)
        for part in column.issues
    )
    earlier = [column.earlier for column in columns if column.earlier is not None]
    return replace(
        columns[0],
        values=_means(chosen, values),
        earlier=_means(chosen, np.vstack(ending_together(earlier))) if len(earlier) == len(columns) else None,
        per_series=True,
        issues=issues,
    )


def _means(chosen: np.ndarray, values: np.ndarray) -> np.ndarray:
    choices, rows = np.unique(chosen.astype(np.float32), axis=0, return_inverse=True)
    counts = choices @ ~np.isnan(values)
    return np.asarray((choices @ np.nan_to_num(values)) / np.where(counts > 0, counts, np.nan), np.float32)[
        rows
    ]
