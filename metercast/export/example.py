"""The example that goes with an exported model. Models are handed on, so it holds no reading."""

from collections.abc import Mapping

import torch
from torch import Tensor

from metercast.export.graph import Graph

MOST_WINDOWS = 8
NOISE = 0.2


def invented_inputs(graph: Graph, real: Mapping[str, Tensor], calendar_features: int) -> dict[str, Tensor]:
    """Return inputs with the meters and the calendar of the real ones, and invented load and covariates.

    The load is a daily wave around its mean, and each covariate is its mean. The model holds those anyway.
    """
    inputs = {name: real[name][:MOST_WINDOWS].clone() for name in ("meter", "week_slot", "lead")}
    meter, (_, channels, steps) = inputs["meter"], real["load"].shape
    time_of_day = inputs["week_slot"][:, None, :steps] % graph.day / graph.day
    noise = torch.randn(len(meter), channels, steps, generator=torch.Generator().manual_seed(0))
    wave = NOISE * noise - torch.cos(2 * torch.pi * time_of_day)
    load = graph.mean[meter].nan_to_num(1.0) + graph.deviation[meter].nan_to_num(0.5) * wave
    inputs["load"] = torch.maximum(load, graph.floor[meter][..., None].float())
    inputs["observed"] = torch.ones_like(load, dtype=torch.bool)
    for name in ("past_covariates", "future_covariates"):
        inputs[name] = values = real[name][:MOST_WINDOWS].clone()
        means = graph.feature_mean[meter][..., calendar_features : values.shape[-1]]
        values[..., calendar_features:] = means.nan_to_num(0.0)
    return {name: inputs[name] for name in real}
