"""scikit-learn's random forest, stored as tensors."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from metercast.datamodules.batch import Batch, Dimensions, InputSpec
from metercast.datamodules.windows.loaders import Shuffle
from metercast.datamodules.windows.windows import Windows
from metercast.lightning_modules.arguments import require, require_sizes
from metercast.lightning_modules.forecaster import Forecaster
from metercast.lightning_modules.models.published import BUILDING_LOAD
from metercast.lightning_modules.networks.baselines import Forest

ROWS_PER_CHUNK = 4096


class RandomForest(Forecaster):
    """scikit-learn's random forest on the inputs of the linear regression.

    Args:
        trees: The number of trees.
        depth: Their greatest depth.
        feature_share: The share of the inputs that each split tries.
        most_windows: Grow each forest on at most this many windows, evenly spread, or on all with null.
    """

    source = BUILDING_LOAD
    fitted_by = "trees"
    reads_covariates = "all"

    def __init__(
        self,
        trees: int = 100,
        depth: int = 10,
        feature_share: float = 0.2,
        most_windows: int | None = 20_000,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        require_sizes(trees=trees, depth=depth, most_windows=1 if most_windows is None else most_windows)
        require(0 < feature_share <= 1, "feature_share", "above 0 and at most 1")
        self.trees, self.depth = trees, depth
        self.feature_share, self.most_windows = feature_share, most_windows

    def input_spec(self, steps_per_day: int) -> InputSpec:
        return replace(super().input_spec(steps_per_day), covariates=steps_per_day)

    def build_network(self, dimensions: Dimensions) -> nn.Module:
        return Forest(dimensions)

    def solve(self, network: nn.Module, windows: Windows) -> None:
        from sklearn.ensemble import RandomForestRegressor  # Slow to import, and not needed to forecast.

        assert isinstance(network, Forest)
        features, target = self._examples(network, windows)
        forest = RandomForestRegressor(
            self.trees,
            max_depth=self.depth,
            max_features=float(self.feature_share),
            random_state=network.seed,
            n_jobs=torch.get_num_threads(),
        )
        network.load_state_dict(as_tensors(forest.fit(features.numpy(), target.squeeze(1).numpy())))

    def _examples(self, network: Forest, windows: Windows) -> tuple[Tensor, Tensor]:
        """Return features and targets. Windows with a gap are left out, or filled if most have one."""
        channels = windows.group.rows.shape[1]
        most = max(1, self.most_windows // channels) if self.most_windows else len(windows)
        parts = []
        for batch in sampled_batches(windows, most, ROWS_PER_CHUNK / channels, network.seed):
            tensors = (network.features(batch), batch.target, batch.target_mask)
            parts.append([tensor.flatten(0, 1) for tensor in tensors])
        features, target, mask = map(torch.cat, zip(*parts, strict=True))
        whole = mask.all(dim=1)
        kept = whole if 2 * whole.sum() >= len(whole) else mask.any(dim=1)
        filled = torch.where(mask, target, target.sum(dim=1, keepdim=True) / mask.sum(dim=1, keepdim=True))
        return features[kept], filled[kept]


def sampled_batches(windows: Windows, most: int, per_batch: float, seed: int) -> Iterator[Batch]:
    """Yield a random sample of at most so many windows, in their order."""
    count = min(len(windows), most)
    positions = np.sort(Shuffle(len(windows), seed).take(0, count))
    for chunk in np.array_split(positions, min(count, math.ceil(count / per_batch))):
        yield windows.cut(chunk).batch


def as_tensors(forest: Any) -> dict[str, Tensor]:
    """Return scikit-learn's forest as the state of a Forest."""
    trees = [estimator.tree_ for estimator in forest.estimators_]
    left, right, feature, threshold, value = (
        np.concatenate([getattr(tree, name) for tree in trees])
        for name in ("children_left", "children_right", "feature", "threshold", "value")
    )
    return trees_as_tensors(
        [tree.node_count for tree in trees], left, right, feature, threshold, value[..., 0]
    )


def trees_as_tensors(
    sizes: list[int],
    left: np.ndarray,
    right: np.ndarray,
    feature: np.ndarray,
    threshold: np.ndarray,
    value: np.ndarray,
) -> dict[str, Tensor]:
    """The arrays have the nodes of one tree after another. A leaf's `left` is negative."""
    roots, is_leaf = np.cumsum([0, *sizes[:-1]]), left < 0
    branches = np.stack([left, right], axis=1) + roots.repeat(sizes)[:, None]
    # Rounded down, so that float32 inputs fall on the same side as they do of the float64 threshold.
    single = threshold.astype(np.float32)
    state = {
        "roots": roots,
        "branches": np.where(is_leaf[:, None], np.arange(len(left))[:, None], branches),
        "feature": np.maximum(feature, 0),
        "threshold": np.where(single > threshold, np.nextafter(single, np.float32(-np.inf)), single),
        "leaf": np.maximum(np.cumsum(is_leaf) - 1, 0),
        "forecasts": value[is_leaf],
    }
    return {name: torch.from_numpy(array) for name, array in state.items()}
