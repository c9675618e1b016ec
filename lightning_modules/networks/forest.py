"""A fitted random forest as tensors, so that a checkpoint holds no pickled object."""

from typing import Any

import torch
from torch import Tensor, nn

from datamodules.batch import Batch, Dimensions
from lightning_modules.networks.regression import FlatInputs


class Forest(FlatInputs):
    """The nodes of all trees in one table. A leaf is its own child."""

    roots: Tensor
    branches: Tensor
    """[nodes, 2]"""
    feature: Tensor
    threshold: Tensor
    leaf: Tensor
    """For each node, its row of `forecasts`."""

    def __init__(self, dimensions: Dimensions) -> None:
        super().__init__(dimensions)
        self.seed = int(torch.randint(2**31, ()))
        for name in ("roots", "branches", "feature", "leaf"):
            self.register_buffer(name, torch.zeros(0, dtype=torch.int32))
        self.register_buffer("threshold", torch.zeros(0))
        self.forecasts = nn.Parameter(torch.zeros(0, dimensions.horizon), requires_grad=False)
        self.register_load_state_dict_pre_hook(_resize)

    def forward(self, batch: Batch) -> Tensor:
        features = self.features(batch)
        rows = features.flatten(0, 1)
        nodes = self.roots.expand(len(rows), -1)  # [rows, trees]
        while True:
            goes_right = rows.gather(1, self.feature[nodes].long()) > self.threshold[nodes]
            nodes, before = self.branches[nodes, goes_right.int()], nodes
            if torch.equal(nodes, before):
                break
        return nn.functional.embedding_bag(self.leaf[nodes], self.forecasts).unflatten(0, features.shape[:2])


def _resize(forest: nn.Module, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """The size of the trees is known only once they are grown."""
    for name, tensor in forest.state_dict(keep_vars=True).items():
        if prefix + name in state:
            tensor.data = tensor.new_empty(state[prefix + name].shape)
