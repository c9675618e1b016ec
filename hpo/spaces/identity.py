"""What the trials of one search share, so that a continued search can be held to it."""

import hashlib
import json
from typing import Any, TypeAlias

import numpy as np

from metercast.config.layers import layer_from
from metercast.config.options import SearchOptions
from metercast.config.run_config import RunConfig
from metercast.datamodules.errors import InputError
from metercast.datamodules.settings import Trait, settings_with
from metercast.datamodules.windows.windowed import WindowedData
from metercast.hpo.spaces.search import Search
from metercast.training.trainers import MACHINE_SETTINGS

PLACES = (*(f"data.{name}" for name in settings_with(Trait.PLACE)), "plugin", "init_from")
"""The settings that may differ between machines. The readings themselves are compared instead."""
RANGE = "the range of "
Identity: TypeAlias = dict[str, Any]
"""What the trials of a search share, by the words that name each fact in a message."""


def identity_of(search: Search[SearchOptions], config: RunConfig, data: WindowedData) -> Identity:
    layer, panel = layer_from(config.to_plain()), data.panel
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


def check_unchanged(earlier: Identity, now: Identity) -> None:
    # A setting that only one of the records has was added or deleted by a later release.
    for name in {**earlier, **now}:
        if ((name in earlier and name in now) or name.startswith(RANGE)) and earlier.get(name) != now.get(
            name
        ):
            raise InputError(
                f"This search was started differently: {name} was {earlier.get(name)}, not {now.get(name)}. "
                "Restore that, or start a new search with another --output."
            )
