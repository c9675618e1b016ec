"""Which models train together as stacked weights."""

from torch import nn

from datamodules.datamodule import LoadDataModule

LARGEST_STACKED_NETWORK = 300_000
"""In parameters. A larger one keeps the processor busy by itself."""
VALUES_PER_STACK = 2**21
"""Of inputs and weights together. It bounds the memory of a step, however many models there are."""


def form_teams(networks: nn.ModuleList, data: LoadDataModule, stackable: bool) -> list[range]:
    count, dimensions = len(networks), data.dimensions(0)
    parameters = sum(each.numel() for each in networks[0].parameters())
    size = 1
    if stackable and parameters <= LARGEST_STACKED_NETWORK and data.settings.strategy == "local":
        covariates = dimensions.past_features > dimensions.calendar_features
        per_window = dimensions.lookback * (1 + covariates * dimensions.past_features)
        per_window += dimensions.horizon * (1 + dimensions.future_features)
        size = max(1, VALUES_PER_STACK // (parameters + data.batch_size * per_window))
    return [range(first, min(first + size, count)) for first in range(0, count, size)]
