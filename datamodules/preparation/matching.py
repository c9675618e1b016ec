"""Data for a trained model: in its zone, step and unit, with its meters and its covariates."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from metercast.datamodules.covariates.matching import Expected, describe_columns
from metercast.datamodules.covariates.place.weather import lacks_weather
from metercast.datamodules.errors import InputError, list_names
from metercast.datamodules.loading.schema import TrainingSchema
from metercast.datamodules.loading.steps import read_panel
from metercast.datamodules.messages import Message
from metercast.datamodules.notes import Note
from metercast.datamodules.panel.panel import Panel, rows_of
from metercast.datamodules.panel.scaling import typical_size
from metercast.datamodules.panel.timegrid import HOUR
from metercast.datamodules.panel.units import conversion_factor, parse_unit
from metercast.datamodules.preparation.preparation import NOT_RECORDED, Preparation
from metercast.datamodules.settings import DataSettings

SUSPECT_RATIO = 200
"""A ratio of readings to the training's that is far more than load grows, and less than a unit's prefix."""


def schema_of(preparation: Preparation, with_side_files: bool = True) -> TrainingSchema:
    """Return what a trained model expects. Fine-tuning takes its side files from its own settings."""
    covariates = {
        scale.name: Expected(scale.measure, scale.degrees, scale.per_series, scale.known_ahead)
        for scale in preparation.covariates
    }
    schema = TrainingSchema(
        frozenset(preparation.series), preparation.resolution, covariates, preparation.unit
    )
    return (
        replace(schema, groups=preparation.groups, copy=preparation.side_files) if with_side_files else schema
    )


def read_as_in_training(settings: DataSettings, preparation: Preparation) -> DataSettings:
    """Return settings that read a file by the zone and the plan of the training, unless they name others."""
    return replace(
        settings, timezone=settings.timezone or preparation.timezone, earlier_plan=preparation.plan
    )


def read_for(settings: DataSettings, preparation: Preparation) -> Panel:
    """Read data, and align them to a trained model."""
    panel = read_panel(read_as_in_training(settings, preparation), schema_of(preparation))
    return align(panel, settings, preparation)


def align(panel: Panel, settings: DataSettings, preparation: Preparation) -> Panel:
    """Give the data a trained model's unit, meters and holidays, and refuse data that it would misread.

    A meter of the model that has vanished from the data gets an empty row.
    """
    is_new = panel.stated_unit not in (None, panel.unit, preparation.stated_unit)
    if is_new and preparation.stated_unit != NOT_RECORDED:
        problem = (
            f"The data say that they are in {panel.stated_unit}, but the model takes them for {panel.unit}. "
        )
        raise InputError(
            problem + Message("Add {data.unit:{unit}} to have them converted.", unit=panel.stated_unit)
        )
    panel = _in_the_models_unit(panel, preparation)
    check_covariates_present(panel, preparation)
    preparation.check_matches(panel)
    if not settings.unit and not panel.is_piece:
        _check_magnitude(panel, preparation)
    holidays = dict(sorted({**preparation.holidays, **panel.holidays}.items()))
    panel = replace(panel, unit=panel.unit or preparation.unit, holidays=holidays)
    if panel.is_piece:
        return panel
    present = set(panel.series)
    absent = tuple(name for name in preparation.series if name not in present)
    if preparation.grouping.as_channels:
        needed = [name for name in preparation.trained_series if name not in present]
        if needed and (settings.series is not None or len(needed) == len(preparation.trained_series)):
            unknown = [name for name in panel.series if name not in preparation.series]
            raise InputError(
                (f"The model was not trained on {list_names(unknown, 10)}. " if unknown else "")
                + "A multivariate model reads all of its meters at once, and these are missing: "
                f"{list_names(needed, 10)}. Include them, or train a global model."
            )
    if settings.series is None and len(absent) < len(preparation.series):
        panel = panel.with_series(panel.series + absent)
    return replace(panel, groups=panel.groups or preparation.groups)


def _in_the_models_unit(panel: Panel, preparation: Preparation) -> Panel:
    unit, wanted = panel.unit, preparation.unit
    factor = unit and wanted and conversion_factor(parse_unit(unit), wanted, panel.grid.resolution / HOUR)
    if not factor or unit == wanted:
        return panel
    converted = panel.mapped(f"times {factor}", lambda rows: panel.load[rows] * np.float32(factor))
    # A column such as "Hall [MW]" is the meter that was "Hall [kW]".
    lost = set(preparation.series) - set(panel.series)
    renamed = (wanted.join(name.rsplit(unit, 1)) if unit and wanted else name for name in panel.series)
    series = tuple(new if new in lost else name for name, new in zip(panel.series, renamed, strict=True))
    note = Note("unit_converted", f"Converted the readings from {unit} to the model's {wanted}.")
    return replace(converted, unit=wanted, series=series).noting(note)


def _check_magnitude(panel: Panel, preparation: Preparation) -> None:
    """Refuse a change of unit that no header tells of."""
    names = tuple(preparation.typical_sizes)
    rows = zip(names, rows_of(names, panel.series), strict=True)
    sizes = {name: typical_size(panel.load[row]) for name, row in rows if row >= 0}
    ratios = [size / preparation.typical_sizes[name] for name, size in sizes.items() if size]
    ratio = float(np.median(ratios or 1))
    if not 1 / SUSPECT_RATIO < ratio < SUSPECT_RATIO:
        raise InputError(
            f"The readings are about {ratio:.2g} times those that the model was trained on, as if in another "
            f"unit than {preparation.unit or 'they were'}. "
            + Message("Convert them, or name their unit with {data.unit}.")
        )


def check_covariates_present(panel: Panel, preparation: Preparation) -> None:
    present = {covariate.name for covariate in panel.covariates}
    if missing := [scale.name for scale in preparation.covariates if scale.name not in present]:
        raise InputError(
            f"The model needs the covariates {list_names(missing, 12)}. "
            + describe_columns(panel)
            + Message("Add a file that has them as {data.covariates}.")
        )


def check_horizon_covered(
    panel: Panel, preparation: Preparation, origin: int, horizon: int, delay: int
) -> list[Note]:
    """Refuse a covariate with no value in the horizon, and return a note on each with some missing."""
    uncovered, gappy = [], defaultdict(list)
    for covariate, _ in preparation.scaled_covariates(panel):
        if not covariate.known_ahead:
            continue
        missing = np.isnan(covariate.over_horizon(origin, horizon, delay))
        if missing.all() and not (lacks_weather(panel) or panel.is_piece):
            uncovered.append(covariate)
        elif missing.any():
            steps = origin + np.flatnonzero(missing.any(axis=0))
            first, last = map(panel.grid.label, steps[[0, -1]])
            where = f"{len(steps)} of {horizon} steps, {first} to {last}"
            if not missing.any(axis=1).all():
                where += f", for {list_names(np.array(panel.series)[missing.any(axis=1)], 10)}"
            gappy[where].append(covariate.name)
    if uncovered:
        issued = " issued before the origin" if any(covariate.issues for covariate in uncovered) else ""
        names = [covariate.name for covariate in uncovered]
        period = f"from {panel.grid.label(origin)} to {panel.grid.label(origin + horizon - 1)}"
        causes = (note.message + " " for note in panel.notes if note.kind.startswith("covariate"))
        raise InputError(
            Message.of(
                f"The model needs {list_names(names, 12)} {period}, where the data have none{issued}. ",
                *causes,
                describe_columns(panel),
                Message(
                    "Add a file with their forecast as {data.covariates}, "
                    "or choose an earlier {option.origin}."
                ),
            )
        )
    stand_in = "The latest earlier day's values stand in."
    return [
        Note("covariate_gaps", f"The horizon lacks {list_names(names, 12)} at {where}. {stand_in}")
        for where, names in gappy.items()
    ]
