"""Start a model's networks from those of another run."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from datamodules.datamodule import LoadDataModule
from datamodules.errors import InputError
from datamodules.panel import rows_of
from datamodules.preparation import Preparation
from lightning_modules.forecaster import Forecaster


def take_over_weights(
    model: Forecaster, data: LoadDataModule, source: Preparation, state: dict[str, Tensor]
) -> None:
    """Each network starts from the one that served most of its series, with their rows of its tables."""
    tables = _tables_of_series(model, data)
    theirs = [tuple(source.series[row] for row in group) for group in source.grouping.groups]
    owner = {name: number for number, names in enumerate(theirs) for name in names}
    for network, group in zip(model.networks, data.preparation.grouping.groups, strict=True):
        names = tuple(data.preparation.series[row] for row in group)
        votes = [owner[name] for name in names if name in owner]
        if not votes and len(theirs) > 1:
            raise InputError(
                f"None of the models in --init_from knows the meter {names[0]}. Start from a global "
                "checkpoint."
            )
        number = int(np.bincount(votes).argmax()) if votes else 0
        # The last row of a table, -1, is the one for unseen series.
        rows = torch.from_numpy(np.append(rows_of(names, theirs[number]), -1))
        prefix = f"networks.{number}."
        weights = {name.removeprefix(prefix): each for name, each in state.items() if name.startswith(prefix)}
        try:
            own = network.state_dict()
            network.load_state_dict(
                {
                    name: _rows(each, rows, len(own[name])) if name in tables else each
                    for name, each in weights.items()
                }
            )
        except (RuntimeError, IndexError):
            raise InputError(
                "The weights of --init_from do not fit the model's settings. Leave out the --model.* "
                "flags that change its size or its parts."
            ) from None
    model.ready.fill_(True)


def _rows(table: Tensor, rows: Tensor, wanted: int) -> Tensor:
    """The model of a large fleet may have only the last row."""
    return table[rows] if len(table) > 1 and wanted > 1 else table[[-1] * wanted]


def _tables_of_series(model: Forecaster, data: LoadDataModule) -> set[str]:
    """The tensors that grow with the number of series."""
    dimensions = data.dimensions(0)
    small, large = (model.assemble(replace(dimensions, series=count)).state_dict() for count in (1, 2))
    return {name for name, each in small.items() if each.shape != large[name].shape}
