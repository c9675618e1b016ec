"""Post-norm Transformer layers (Vaswani et al.) on fused attention and cheap dropout."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from lightning_modules.networks.dropout import ByteDropout


@dataclass(frozen=True)
class LayerSettings:
    d_model: int
    heads: int
    feedforward: int
    dropout: float
    attention_dropout: float
    """Anything above 0 switches the fused kernel off on a CPU."""


class Attention(nn.Module):
    def __init__(self, settings: LayerSettings) -> None:
        super().__init__()
        self.heads, self.dropout = settings.heads, settings.attention_dropout
        self.projections = nn.Linear(settings.d_model, 3 * settings.d_model)  # queries, keys, values
        self.output = nn.Linear(settings.d_model, settings.d_model)
        nn.init.zeros_(self.projections.bias)
        nn.init.zeros_(self.output.bias)

    def forward(self, tokens: Tensor, memory: Tensor | None = None, causal: bool = False) -> Tensor:
        """Self-attention over [windows, steps, d_model], or cross-attention to `memory`."""
        source = tokens if memory is None else memory
        weights, biases = self.projections.weight.chunk(3), self.projections.bias.chunk(3)
        # Three products, as splitting one large result would cost a copy of it in the backward pass.
        queries, keys, values = (
            functional.linear(inputs, weight, bias).unflatten(-1, (self.heads, -1)).transpose(1, 2)
            for inputs, weight, bias in zip((tokens, source, source), weights, biases, strict=True)
        )
        attended = functional.scaled_dot_product_attention(
            queries, keys, values, dropout_p=self.dropout if self.training else 0.0, is_causal=causal
        )
        return self.output(attended.transpose(1, 2).flatten(2))


class AddAndNorm(nn.Module):
    def __init__(self, settings: LayerSettings) -> None:
        super().__init__()
        self.dropout, self.norm = ByteDropout(settings.dropout), nn.LayerNorm(settings.d_model)

    def forward(self, tokens: Tensor, update: Tensor) -> Tensor:
        return self.norm(tokens + self.dropout(update))


class EncoderLayer(nn.Module):
    def __init__(self, settings: LayerSettings) -> None:
        super().__init__()
        self.attention, self.after_attention = Attention(settings), AddAndNorm(settings)
        self.feedforward, self.after_feedforward = _feedforward(settings), AddAndNorm(settings)

    def forward(self, tokens: Tensor) -> Tensor:
        tokens = self.after_attention(tokens, self.attention(tokens))
        return self.after_feedforward(tokens, self.feedforward(tokens))


class DecoderLayer(nn.Module):
    def __init__(self, settings: LayerSettings) -> None:
        super().__init__()
        self.attention, self.after_attention = Attention(settings), AddAndNorm(settings)
        self.cross_attention, self.after_cross_attention = Attention(settings), AddAndNorm(settings)
        self.feedforward, self.after_feedforward = _feedforward(settings), AddAndNorm(settings)

    def forward(self, tokens: Tensor, memory: Tensor, causal: bool) -> Tensor:
        tokens = self.after_attention(tokens, self.attention(tokens, causal=causal))
        tokens = self.after_cross_attention(tokens, self.cross_attention(tokens, memory))
        return self.after_feedforward(tokens, self.feedforward(tokens))


def sinusoids(steps: int, width: int) -> Tensor:
    """Positional encodings [steps, width]: sines in the even columns, cosines in the odd ones."""
    column = torch.arange(width)
    angles = torch.arange(steps)[:, None] / 10_000 ** (column // 2 * 2 / width)
    return torch.where(column % 2 == 0, angles.sin(), angles.cos())


def _feedforward(settings: LayerSettings) -> nn.Module:
    return nn.Sequential(
        nn.Linear(settings.d_model, settings.feedforward),
        nn.ReLU(),
        ByteDropout(settings.dropout),
        nn.Linear(settings.feedforward, settings.d_model),
    )
