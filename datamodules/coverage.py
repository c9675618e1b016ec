"""Whether the covariates that a forecast needs reach over its horizon."""

from collections import defaultdict

import numpy as np

from datamodules.errors import InputError, list_names
from datamodules.panel import Covariate, Panel, take_steps
from datamodules.preparation import Preparation


def check_horizon_covered(
    panel: Panel, preparation: Preparation, origin: int, horizon: int, delay: int
) -> list[str]:
    """Refuses a covariate with no value there, and returns a note on each with some missing."""
    uncovered, gappy = [], defaultdict(list)
    for covariate, _ in preparation.scaled_covariates(panel):
        if not covariate.known_ahead:
            continue
        missing = np.isnan(_over_horizon(covariate, origin, horizon, delay))
        if missing.all():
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
        raise InputError(
            f"The model needs {list_names((each.name for each in uncovered), 12)} from "
            f"{panel.grid.label(origin)} to {panel.grid.label(origin + horizon - 1)}, where the data have "
            f"none{issued}. Add a file with their forecast as --data.covariates, or choose an earlier "
            "--origin."
        )
    return [
        f"The horizon lacks {list_names(names, 12)} at {where}. The latest earlier day's values stand in."
        for where, names in gappy.items()
    ]


def _over_horizon(covariate: Covariate, origin: int, horizon: int, delay: int) -> np.ndarray:
    if not covariate.issues:
        return take_steps(covariate.values, origin, origin + horizon)
    return covariate.seen_from(np.arange(len(covariate.values))[None], np.array([origin]), horizon, delay)[0]
