"""The file that tells how to feed an exported model."""

from collections.abc import Mapping

import numpy as np

from metercast.datamodules.panel.calendar import CONTEXTUAL, MEANINGS
from metercast.datamodules.panel.timegrid import MINUTE
from metercast.datamodules.windows.windowed import WindowedData
from metercast.export.graph import Graph

FORMAT_VERSION = 1
TENSORS = {
    "meter": (
        "The meter's position in `meters`, or -1 for another. 0 for a multivariate model, whose channels "
        "are `meters`."
    ),
    "load": (
        "The steps before the cutoff, in `unit`. A gap holds the latest reading at the same time of the "
        "week, or else the latest reading. NaN only before the first."
    ),
    "observed": "Where `load` is a reading.",
    "past_covariates": "`columns` before the cutoff, in their own units. A gap holds the day before.",
    "future_covariates": "`columns` over the steps from the cutoff on.",
    "week_slot": (
        "For each step of `load` and of `future_covariates`: day * steps_per_day + the step of the local "
        "day, where Monday is day 0 and a holiday is day 7. Unless the checkpoint has calendar_version 1, a "
        "working Saturday is day 3 and Sunday day 4, a Thursday off is day 5, and another weekday off day 6."
    ),
    "lead": "The steps from the cutoff to the first one to forecast: 0 without a delay or an issue time.",
    "forecast": (
        "In `unit`. NaN where `predict` would fall back on a simple rule. With an issue time, keep as many "
        "steps as the day has."
    ),
    "quantiles": "The same at each of `quantile_levels`.",
}


def describe(
    graph: Graph,
    data: WindowedData,
    name: str,
    inputs: Mapping[str, np.ndarray],
    outputs: Mapping[str, np.ndarray],
) -> dict[str, object]:
    panel, settings, columns = data.panel, data.settings, [feature.name for feature in graph.features]

    def tensor(key: str, example: np.ndarray) -> dict[str, object]:
        shape = ["windows", *example.shape[1:]]
        entry = {"name": key, "dtype": example.dtype.name, "shape": shape, "meaning": TENSORS[key]}
        return {**entry, **({"columns": columns[: example.shape[-1]]} if key.endswith("covariates") else {})}

    return {
        "format_version": FORMAT_VERSION,
        "model": name,
        "strategy": settings.strategy,
        "unit": panel.unit,
        "resolution_minutes": panel.grid.resolution / MINUTE,
        "steps_per_day": panel.grid.steps_per_day,
        "timezone": panel.grid.timezone,
        "country": settings.country,
        "own_holidays": list(panel.holidays),
        "issue_time": settings.issue_time,
        "delay": settings.delay,
        "quantile_levels": list(graph.levels),
        "serves_other_meters": graph.serves_others,
        "inputs": [tensor(key, example) for key, example in inputs.items()],
        "outputs": [tensor(key, example) for key, example in outputs.items()],
        "calendar": {column: MEANINGS[column] for column in columns[: data.calendar_features]},
        **({"middle_year": data.preparation.middle_year} if columns[0] == CONTEXTUAL[0] else {}),
        "example_origin": panel.grid.label(int(data.wanted.origins[0])),
        "meters": graph.meters,
    }
