"""Pretrained Chronos models."""

import importlib
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor, nn

from metercast.datamodules.batch import Batch, Dimensions, InputSpec
from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message
from metercast.lightning_modules.arguments import require_sizes
from metercast.lightning_modules.forecaster import Forecaster


class Chronos(Forecaster):
    """A pretrained Chronos-2, Chronos-3 or Chronos-Bolt, untrained. It needs `pip install ".[chronos]"`.

    Args:
        name: A model on huggingface.co, such as amazon/chronos-bolt-small, or a folder that holds one.
        revision: The commit or tag to download. The latest by default.
        context: Read at least this many steps, whatever the lookback.
    """

    source = "Ansari et al."
    fitted_by = "pretraining"
    has_external_weights = True
    reads_covariates = "all"
    batch_size = 16
    fewest_calibration_windows = 1000

    def __init__(
        self, name: str = "amazon/chronos-2", revision: str | None = None, context: int = 1, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        require_sizes(context=context)
        self.name, self.revision, self.context = name, revision, context

    def input_spec(self, steps_per_day: int) -> InputSpec:
        return replace(super().input_spec(steps_per_day), history=self.context, calendar=1)

    def parameter_count(self) -> int:
        return sum(weight.numel() for weight in _load(self.name, self.revision).model.parameters())

    def share_of_median(self) -> float:
        return 1.0

    def labels(self) -> dict[str, str]:
        return {"pretrained": f"{self.name} may have seen public data sets, and so these very readings."}

    def build_network(self, dimensions: Dimensions) -> nn.Module:
        network = ChronosNetwork(_load(self.name, self.revision), dimensions, self.network_quantiles)
        if network.is_bolt and (dimensions.past_features > dimensions.calendar_features):
            raise InputError(
                Message(
                    "{name} reads no covariates. Leave them out, or use {model.name:amazon/chronos-2}.",
                    name=self.name,
                )
            )
        return network


class ChronosNetwork(nn.Module):
    """Runs a Chronos pipeline. That is no submodule, so its weights stay out of checkpoints."""

    def __init__(self, pipeline: Any, dimensions: Dimensions, quantiles: Sequence[float]) -> None:
        super().__init__()
        self.pipeline, self.dimensions = pipeline, dimensions
        self.is_bolt = "Bolt" in type(pipeline).__name__
        # By default Chronos-3 shows each window the others, some of which lie later. And 0 is no floor here.
        is_third = "Chronos3" in type(pipeline).__name__
        self.options = {"cross_learning": False, "clip_nonnegative": False} if is_third else {}
        # Calibration takes a quantile the rest of the way beyond those that the model knows.
        lowest, highest = pipeline.quantiles[0], pipeline.quantiles[-1]
        self.levels = [min(max(level, lowest), highest) for level in (0.5, *quantiles)]

    def forward(self, batch: Batch) -> Tensor:
        self.pipeline.model.to(batch.past_load.device)
        # Chronos handles gaps itself.
        load = torch.where(batch.past_mask, batch.past_load, torch.nan).cpu()
        inputs = load.flatten(0, 1) if self.is_bolt else self._with_covariates(load, batch.to(load.device))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "We recommend keeping prediction length")
            quantiles, _ = self.pipeline.predict_quantiles(
                inputs, self.dimensions.horizon, self.levels, **self.options
            )
        return quantiles.unflatten(0, load.shape[:2]) if self.is_bolt else torch.stack(quantiles)

    def _with_covariates(self, load: Tensor, batch: Batch) -> list[dict[str, Tensor | dict[str, Tensor]]]:
        def named(steps: Tensor) -> dict[str, Tensor]:
            columns = range(self.dimensions.calendar_features, steps.shape[-1])
            return {f"{column:06d}": steps[:, column] for column in columns}

        return [
            {"target": target, "past_covariates": named(past), "future_covariates": named(future)}
            for target, past, future in zip(load, batch.past_covariates, batch.future_covariates, strict=True)
        ]


@lru_cache(maxsize=1)
def _load(name: str, revision: str | None) -> Any:
    try:
        chronos = importlib.import_module("chronos")
    except ImportError:
        remedy = 'Install it in a checkout with: pip install ".[chronos]"'
        raise InputError(f"Chronos is an extra. {remedy}") from None
    importlib.import_module("transformers.utils.logging").disable_progress_bar()
    try:
        pipeline = chronos.BaseChronosPipeline.from_pretrained(
            name, revision=revision, trust_remote_code=False
        )
    except (OSError, ValueError, ImportError) as error:
        reason = " ".join(str(error).split())[:160]
        raise InputError(
            Message(
                "Cannot load {name} ({reason}). Check {model.name} and the connection to huggingface.co, "
                "or give a folder that holds the model.",
                name=name,
                reason=reason,
            )
        ) from None
    if not isinstance(
        pipeline, chronos.Chronos2Pipeline | chronos.Chronos3Pipeline | chronos.ChronosBoltPipeline
    ):
        raise InputError(
            Message(
                "{name} is no Chronos-2, Chronos-3 or Chronos-Bolt. Use {model.name:amazon/chronos-2}.",
                name=name,
            )
        )
    return pipeline
