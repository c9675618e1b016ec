"""Read data for a trained model: in its zone, step and unit, and with a row for each of its meters."""

from dataclasses import replace

import numpy as np

from datamodules.errors import InputError, list_names
from datamodules.panel import Panel, rows_of
from datamodules.preparation import NOT_RECORDED, Preparation
from datamodules.readers.source import Trained, read_panel
from datamodules.scaling import typical_size
from datamodules.settings import DataSettings
from datamodules.timegrid import HOUR
from datamodules.units import conversion_factor, parse_unit

SUSPECT_RATIO = 200
"""Between a file's readings and the training's: far more than load grows, and less than a prefix."""


def as_trained(preparation: Preparation) -> Trained:
    covariates = tuple(each.name for each in preparation.covariates)
    return Trained(frozenset(preparation.series), preparation.resolution, covariates, preparation.unit)


def read_for(settings: DataSettings, preparation: Preparation) -> Panel:
    """A meter of the model that has vanished from the data gets an empty row."""
    panel = read_panel(
        replace(settings, timezone=settings.timezone or preparation.timezone), as_trained(preparation)
    )
    is_new = panel.stated_unit not in (None, panel.unit, preparation.stated_unit)
    if is_new and preparation.stated_unit != NOT_RECORDED:
        raise InputError(
            f"The data say that they are in {panel.stated_unit}, but the model takes them for {panel.unit}. "
            f"Add --data.unit {panel.stated_unit} to have them converted."
        )
    panel = _in_the_models_unit(panel, preparation)
    preparation.check_matches(panel)
    if not settings.unit:
        _check_magnitude(panel, preparation)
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
    holidays = tuple(sorted({*preparation.holidays, *panel.holidays}))
    return replace(
        panel,
        unit=panel.unit or preparation.unit,
        holidays=holidays,
        groups=panel.groups or preparation.groups,
    )


def _in_the_models_unit(panel: Panel, preparation: Preparation) -> Panel:
    own, wanted = panel.unit, preparation.unit
    factor = own and wanted and conversion_factor(parse_unit(own), wanted, panel.grid.resolution / HOUR)
    if not factor or own == wanted:
        return panel
    converted = panel.mapped(f"times {factor}", lambda rows: panel.load[rows] * np.float32(factor))
    # A column such as "Hall [MW]" is the meter that was "Hall [kW]".
    lost = set(preparation.series) - set(panel.series)
    renamed = (wanted.join(name.rsplit(own, 1)) if own and wanted else name for name in panel.series)
    series = tuple(new if new in lost else name for name, new in zip(panel.series, renamed, strict=True))
    return replace(converted, unit=wanted, series=series).noting(
        f"Converted the readings from {own} to the model's {wanted}."
    )


def _check_magnitude(panel: Panel, preparation: Preparation) -> None:
    """A change of unit that no header tells of."""
    names = tuple(preparation.typical_sizes)
    sizes = {
        name: typical_size(panel.load[row])
        for name, row in zip(names, rows_of(names, panel.series), strict=True)
        if row >= 0
    }
    ratio = float(
        np.median([size / preparation.typical_sizes[name] for name, size in sizes.items() if size] or 1)
    )
    if not 1 / SUSPECT_RATIO < ratio < SUSPECT_RATIO:
        raise InputError(
            f"The readings are about {ratio:.2g} times those that the model was trained on, as if in another "
            f"unit than {preparation.unit or 'they were'}. Convert them, or name their unit with --data.unit."
        )
