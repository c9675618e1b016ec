"""Post-norm Transformer layers (Vaswani et al.) on fused attention and cheap dropout, and an embedding."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from metercast.lightning_modules.networks.parts import ByteDropout


@dataclass(frozen=True)
class LayerSettings:
    d_model: int
    heads: int
    feedforward: int
    dropout: float
    attention_dropout: float
    """Anything above 0 switches the fused kernel off on a CPU."""
    activation: type[nn.Module] = nn.ReLU


class Attention(nn.Module):
    def __init__(self, settings: LayerSettings) -> None:
        super().__init__()
        self.heads, self.dropout = settings.heads, settings.attention_dropout
        self.projections = nn.Linear(settings.d_model, 3 * settings.d_model)  # queries, keys, values
        self.output = nn.Linear(settings.d_model, settings.d_model)
        nn.init.zeros_(self.projections.bias)
        nn.init.zeros_(self.output.bias)

    def forward(self, tokens: Tensor, memory: Tensor | None = None, causal: bool = False) -> Tensor:
        """Apply self-attention over [windows, steps, d_model], or cross-attention to `memory`."""
        return self.attend(tokens, *self.keys_and_values(tokens if memory is None else memory), causal)

    def keys_and_values(self, source: Tensor) -> tuple[Tensor, Tensor]:
        return self._project(source, 1), self._project(source, 2)

    def attend(self, tokens: Tensor, keys: Tensor, values: Tensor, causal: bool = False) -> Tensor:
        mixed = self.mix(self._project(tokens, 0), keys, values, causal)
        return self.output(mixed.transpose(1, 2).flatten(2))

    def mix(self, queries: Tensor, keys: Tensor, values: Tensor, causal: bool) -> Tensor:
        """Mix the values; all are [windows, heads, steps, width]. Other attentions replace only this."""
        return functional.scaled_dot_product_attention(
            queries, keys, values, dropout_p=self.dropout if self.training else 0.0, is_causal=causal
        )

    def _project(self, tokens: Tensor, part: int) -> Tensor:
        # Three products, as splitting one large result would cost a copy of it in the backward pass.
        weight, bias = self.projections.weight.chunk(3)[part], self.projections.bias.chunk(3)[part]
        return functional.linear(tokens, weight, bias).unflatten(-1, (self.heads, -1)).transpose(1, 2)


class AddAndNorm(nn.Module):
    def __init__(self, settings: LayerSettings) -> None:
        super().__init__()
        self.dropout, self.norm = ByteDropout(settings.dropout), nn.LayerNorm(settings.d_model)

    def forward(self, tokens: Tensor, update: Tensor) -> Tensor:
        return self.norm(tokens + self.dropout(update))


class EncoderLayer(nn.Module):
    def __init__(self, settings: LayerSettings, attention: Attention | None = None) -> None:
        super().__init__()
        self.attention, self.after_attention = attention or Attention(settings), AddAndNorm(settings)
        self.feedforward, self.after_feedforward = feedforward(settings), AddAndNorm(settings)

    def forward(self, tokens: Tensor) -> Tensor:
        tokens = self.after_attention(tokens, self.attention(tokens))
        return self.after_feedforward(tokens, self.feedforward(tokens))


class DecoderLayer(nn.Module):
    def __init__(self, settings: LayerSettings, attention: Attention | None = None) -> None:
        super().__init__()
        self.attention, self.after_attention = attention or Attention(settings), AddAndNorm(settings)
        self.cross_attention, self.after_cross_attention = Attention(settings), AddAndNorm(settings)
        self.feedforward, self.after_feedforward = feedforward(settings), AddAndNorm(settings)

    def forward(self, tokens: Tensor, memory: Tensor, causal: bool) -> Tensor:
        tokens = self.after_attention(tokens, self.attention(tokens, causal=causal))
        tokens = self.after_cross_attention(tokens, self.cross_attention(tokens, memory))
        return self.after_feedforward(tokens, self.feedforward(tokens))


def sinusoids(steps: int, width: int) -> Tensor:
    """Return positional encodings [steps, width]: sines in the even columns, cosines in the odd ones."""
    column = torch.arange(width)
    angles = torch.arange(steps)[:, None] / 10_000 ** (column // 2 * 2 / width)
    return torch.where(column % 2 == 0, angles.sin(), angles.cos())


def initialise_as_xavier(network: nn.Module) -> None:
    for parameter in network.parameters():
        if parameter.dim() > 1:
            nn.init.xavier_uniform_(parameter)


def feedforward(settings: LayerSettings) -> nn.Module:
    return nn.Sequential(
        nn.Linear(settings.d_model, settings.feedforward),
        settings.activation(),
        ByteDropout(settings.dropout),
        nn.Linear(settings.feedforward, settings.d_model),
    )


class StepConvolution(nn.Conv1d):
    """A convolution over three steps of [windows, steps, width], with the sequence's ends joined."""

    def __init__(self, inputs: int, outputs: int, bias: bool = False) -> None:
        super().__init__(inputs, outputs, 3, padding=1, padding_mode="circular", bias=bias)

    def forward(self, steps: Tensor) -> Tensor:
        return super().forward(steps.transpose(1, 2)).transpose(1, 2)


class StepEmbedding(nn.Module):
    """The input embedding of Informer, which Autoformer and FEDformer use without its positions."""

    positions: Tensor

    def __init__(self, channels: int, covariates: int, positions: int, settings: LayerSettings) -> None:
        """`positions` is the number of steps, or 0 for no positional encoding."""
        super().__init__()
        self.channels = channels
        self.load = StepConvolution(channels, settings.d_model)
        nn.init.kaiming_normal_(self.load.weight)
        self.covariates = nn.Linear(covariates, settings.d_model, bias=False)
        self.dropout = ByteDropout(settings.dropout)
        table = sinusoids(positions, settings.d_model) if positions else torch.zeros(())
        self.register_buffer("positions", table, persistent=False)

    def forward(self, steps: Tensor) -> Tensor:
        load, covariates = steps[..., : self.channels], steps[..., self.channels :]
        return self.dropout(self.load(load) + self.covariates(covariates) + self.positions)
