"""scikit-learn's histogram gradient boosting, stored as tensors."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from metercast.datamodules.batch import Dimensions, InputSpec
from metercast.datamodules.windows.windows import Windows
from metercast.lightning_modules import private_api
from metercast.lightning_modules.arguments import require, require_sizes
from metercast.lightning_modules.forecaster import Forecaster
from metercast.lightning_modules.models.random_forest import sampled_batches, trees_as_tensors
from metercast.lightning_modules.networks.boosted_trees import DAYS, BoostedTrees

POINTS_PER_CHUNK = 2**15


class GradientBoosting(Forecaster):
    """Boosted trees on like days, recent changes, the calendar and the covariates, for all steps at once.

    Args:
        trees: The number of trees.
        depth: Their greatest depth. Each has up to 63 leaves.
        learning_rate: The share of each tree that is added.
        most_points: Grow each model on about this many targets, from windows that are drawn at random.
    """

    source = "scikit-learn, on metercast's features"
    fitted_by = "trees"
    reads_covariates = "all"
    mixes_channels = False
    fewest_calibration_windows = 5000

    def __init__(
        self,
        trees: int = 200,
        depth: int = 8,
        learning_rate: float = 0.1,
        most_points: int = 400_000,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        require_sizes(trees=trees, depth=depth, most_points=most_points)
        require(0 < learning_rate <= 1, "learning_rate", "above 0 and at most 1")
        self.trees, self.depth, self.learning_rate, self.most_points = (
            trees,
            depth,
            learning_rate,
            most_points,
        )

    def input_spec(self, steps_per_day: int) -> InputSpec:
        return replace(super().input_spec(steps_per_day), history=DAYS * steps_per_day, scoring_batches=1)

    def share_of_median(self) -> float:
        return 1.0

    def build_network(self, dimensions: Dimensions) -> nn.Module:
        return BoostedTrees(dimensions)

    def solve(self, network: nn.Module, windows: Windows) -> None:
        from sklearn.ensemble import HistGradientBoostingRegressor  # Slow to import, and not needed later.

        assert isinstance(network, BoostedTrees)
        per_window = windows.group.rows.shape[1] * network.dimensions.horizon
        most, parts = -(-self.most_points // per_window), []
        for batch in sampled_batches(windows, most, POINTS_PER_CHUNK / per_window, network.seed):
            rows, usual, spread = network.describe(batch)
            columns = rows, (batch.target - usual) / spread, spread.expand_as(usual)
            parts.append([column[batch.target_mask] for column in columns])
        features, change, weight = (torch.cat(column).numpy() for column in zip(*parts, strict=True))
        booster = HistGradientBoostingRegressor(
            "absolute_error",
            learning_rate=self.learning_rate,
            max_iter=self.trees,
            max_depth=self.depth,
            max_leaf_nodes=63,
            early_stopping=False,
            random_state=network.seed,
        )
        network.load_state_dict(as_tensors(booster.fit(features, change, sample_weight=weight)))


def as_tensors(booster: Any) -> dict[str, Tensor]:
    """Return the booster as a Forest, whose forecast is the mean of its trees."""
    start, trees = private_api.boosted_trees(booster)
    nodes = np.concatenate(trees)
    left = np.where(nodes["is_leaf"], -1, nodes["left"].astype(np.int64))
    values = start + len(trees) * nodes["value"][:, None]
    columns = left, nodes["right"].astype(np.int64), nodes["feature_idx"], nodes["num_threshold"], values
    return trees_as_tensors([len(tree) for tree in trees], *columns)
