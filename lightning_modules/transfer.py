"""Hand what one run's networks learned to those of another, whose groups of series may differ."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message
from metercast.datamodules.panel.panel import rows_of
from metercast.datamodules.preparation.preparation import Preparation
from metercast.lightning_modules.forecaster import Forecaster

FINE_TUNING_SHARE = 0.25
"""Fine-tuning takes this share of the usual steps, and of the source's learning rate."""


def take_over_weights(model: Forecaster, source: Preparation, state: Mapping[str, Tensor]) -> None:
    """Start each network from the one that served most of its series, with their rows of its tables."""
    tables, preparation = _tables_of_series(model), model.trained_on.preparation
    earlier = [tuple(source.series[row] for row in group) for group in source.grouping.groups]
    owner = {name: number for number, names in enumerate(earlier) for name in names}
    for network, group in zip(model.networks, preparation.grouping.groups, strict=True):
        names = tuple(preparation.series[row] for row in group)
        votes = [owner[name] for name in names if name in owner]
        if not votes and len(earlier) > 1:
            problem = Message(
                "None of the models in {option.init_from} knows the meter {name}.", name=names[0]
            )
            raise InputError(problem + " Start from a global checkpoint.")
        number = int(np.bincount(votes).argmax()) if votes else 0
        # The last row of a table, -1, is the one for unseen series.
        rows = torch.from_numpy(np.append(rows_of(names, earlier[number]), -1))
        prefix = f"networks.{number}."
        weights = {name.removeprefix(prefix): state[name] for name in state if name.startswith(prefix)}
        try:
            fresh = network.state_dict()
            for name in tables & weights.keys():
                weights[name] = _rows(weights[name], rows, len(fresh[name]))
            network.load_state_dict(weights)
        except (RuntimeError, IndexError):
            raise InputError(
                Message(
                    "The weights of {option.init_from} do not fit the model's settings. Leave out those "
                    "that change its size or its parts."
                )
            ) from None
    model.ready.fill_(True)


def _rows(table: Tensor, rows: Tensor, wanted: int) -> Tensor:
    """Take rows of a table of series. A large fleet's table may have only the row for unseen series."""
    return table[rows] if len(table) > 1 and wanted > 1 else table[[-1] * wanted]


def _tables_of_series(model: Forecaster) -> set[str]:
    """Return the names of the tensors that grow with the number of series."""
    dimensions = model.windowed_data.dimensions(0)
    small, large = (model.assemble(replace(dimensions, series=count)).state_dict() for count in (1, 2))
    return {name for name, tensor in small.items() if tensor.shape != large[name].shape}


def handed_down(values: Sequence[Any], earlier: Preparation, now: Preparation) -> list[np.ndarray]:
    """Return for each new model the values of the earlier models that served its meters, or else of all."""
    groups = zip(earlier.grouping.groups, values, strict=True)
    by_name = {earlier.series[row]: value for group, value in groups for row in group}
    return [
        np.array([by_name[now.series[row]] for row in group if now.series[row] in by_name] or values)
        for group in now.grouping.groups
    ]
