"""Notes that name each meter or covariate that a model does not treat like the rest."""

from collections import defaultdict

import numpy as np

from metercast.datamodules.errors import MOST_NAMED, list_names
from metercast.datamodules.notes import Note
from metercast.datamodules.panel.panel import Panel, rows_of
from metercast.datamodules.preparation.preparation import Preparation


def describe_exclusions(panel: Panel, preparation: Preparation) -> list[Note]:
    rows = rows_of(panel.series, preparation.series)
    scaler = preparation.scaler.take(rows)
    trained, held_out = set(preparation.trained_series), set(preparation.held_out)
    forecast = (
        "forecast by repeating the last week (train again to include them, or use a global model)"
        if not preparation.grouping.serves_unseen
        else "forecast as unseen meters"
    )
    unscaled = f"Left out of training, mae_scaled and mse_scaled, and {forecast}"
    names_by_reason = defaultdict(list)
    for row, name in enumerate(panel.series):
        if not panel.observed[row].any():
            reason = "Empty (no readings), so left out"
        elif name in trained:
            continue
        elif name in held_out:
            reason = "Held out of training and validation, and scored as unseen"
        elif rows[row] < 0:
            reason = f"Unknown to the model. {unscaled}"
        elif np.isnan(scaler.mean[row]):
            reason = f"Empty in the training part. {unscaled}"
        elif np.isnan(scaler.deviation[row]):
            reason = f"Constant in the training part. {unscaled}"
        else:
            reason = f"Too few readings for a training window. Left out of training, and {forecast}"
        names_by_reason[reason].append(name)
    ignored = "Covariates that are constant or empty in training, so ignored"
    for covariate in preparation.covariates:
        if covariate.is_ignored:
            names_by_reason[ignored].append(covariate.name)
    return [
        Note(
            "left_out",
            f"{reason}: {list_names(names, MOST_NAMED)}.",
            () if reason == ignored else tuple(names),
        )
        for reason, names in names_by_reason.items()
    ]


def describe_clusters(preparation: Preparation) -> list[Note]:
    if preparation.grouping.centres is None:
        return []
    return [
        Note("cluster", f"Cluster {number}: {list_names((preparation.series[row] for row in group), 12)}.")
        for number, group in enumerate(preparation.grouping.groups, start=1)
    ]
