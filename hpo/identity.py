"""What the trials of one search share, so that a continued search can be held to it."""

import hashlib
import json
from typing import Any

import numpy as np

from datamodules.datamodule import LoadDataModule
from datamodules.errors import InputError
from experiments.config import layer_from
from experiments.lightning_cli import Job
from experiments.trainers import MACHINE_SETTINGS
from hpo.search import Search

PLACES = ("data.path", "data.cache", "data.covariates", "data.holidays", "data.meters", "plugin", "init_from")
"""They may differ between machines. The readings themselves are compared."""
RANGE = "the range of "


def identity_of(search: Search, job: Job, data: LoadDataModule) -> dict[str, Any]:
    layer, panel = layer_from(job.config), data.panel
    layer.take([*PLACES, *search.space.parameters, *(f"trainer.{name}" for name in MACHINE_SETTINGS)])
    digest = hashlib.blake2b(repr((panel.series, panel.grid.label(0))).encode(), digest_size=8)
    for values in (panel.load, *(covariate.values for covariate in panel.covariates)):
        for row in values:
            digest.update(np.nan_to_num(row).tobytes())
    identity = {
        "the metric": search.space.score,
        **{f"{RANGE}{name}": entry for name, entry in search.space.written.items()},
        "model": layer.model,
        "the trainer's settings": layer.section("trainer"),
        **{key: value for key, value in layer.values.items() if not key.startswith("trainer.")},
        "the data's checksum": digest.hexdigest(),
    }
    return json.loads(json.dumps(identity, default=str))


def check_unchanged(earlier: dict[str, Any], now: dict[str, Any]) -> None:
    # A setting that a later version adds is missing from the earlier record, and has its default.
    for name in {**earlier, **now}:
        if (name in earlier or name.startswith(RANGE)) and earlier.get(name) != now.get(name):
            raise InputError(
                f"This search was started differently: {name} was {earlier.get(name)}, not {now.get(name)}. "
                "Restore that, or start a new search with another --output."
            )
