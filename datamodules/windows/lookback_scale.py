"""How a window's load is standardised. Batches and exported models share this, so ONNX must express it."""

import torch
from torch import Tensor


def filled_before_first_reading(past: Tensor) -> Tensor:
    """Put the mean of a lookback in place of its NaN, which it has only before a meter's first reading."""
    known = ~past.isnan()
    mean = torch.where(known, past, 0).sum(dim=-1, keepdim=True) / known.sum(dim=-1, keepdim=True)
    return torch.where(known, past, mean)


def offset_and_scale(past: Tensor, mean: Tensor, deviation: Tensor) -> tuple[Tensor, Tensor]:
    """Return the training's mean and deviation. A meter without those is scaled by its own lookback."""
    shifted = past - past[..., :1]  # So that a constant load has a deviation of exactly 0.
    centre = shifted.mean(dim=-1, keepdim=True)
    own_deviation = (shifted - centre).square().mean(dim=-1, keepdim=True).sqrt()
    unscaled = deviation.isnan()
    return torch.where(unscaled, past[..., :1] + centre, mean), torch.where(
        unscaled, own_deviation, deviation
    )
