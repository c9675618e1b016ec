"""Lim et al., "Temporal Fusion Transformers for Interpretable Multi-horizon Time Series Forecasting".

The one static variable is the series.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from metercast.datamodules.batch import Batch, Dimensions
from metercast.lightning_modules.networks.parts import ByteDropout, past_steps, recur, with_some_unseen


class GateAddNorm(nn.Module):
    def __init__(self, inputs: int, outputs: int, dropout: float) -> None:
        super().__init__()
        self.gate = nn.Sequential(ByteDropout(dropout), nn.Linear(inputs, 2 * outputs), nn.GLU())
        self.norm = nn.LayerNorm(outputs)

    def forward(self, update: Tensor, skip: Tensor) -> Tensor:
        return self.norm(skip + self.gate(update))


class GatedResidual(nn.Module):
    def __init__(
        self, inputs: int, width: int, outputs: int, dropout: float, has_context: bool = False
    ) -> None:
        super().__init__()
        self.input, self.hidden = nn.Linear(inputs, width), nn.Linear(width, width)
        self.context = nn.Linear(width, width, bias=False) if has_context else None
        self.skip = nn.Identity() if inputs == outputs else nn.Linear(inputs, outputs)
        self.output = GateAddNorm(width, outputs, dropout)

    def forward(self, values: Tensor, context: Tensor | None = None) -> Tensor:
        hidden = self.input(values) if self.context is None else self.input(values) + self.context(context)
        return self.output(self.hidden(functional.elu(hidden)), self.skip(values))


class VariableSelection(nn.Module):
    """Embeds each column of [windows, steps, variables], and mixes them by weights that differ by step."""

    def __init__(self, variables: int, width: int, dropout: float) -> None:
        super().__init__()
        self.slopes = nn.Parameter(torch.empty(variables, width).uniform_(-1, 1))
        self.offsets = nn.Parameter(torch.empty(variables, width).uniform_(-1, 1))
        self.scores = GatedResidual(variables * width, width, variables, dropout, has_context=True)
        self.each = nn.ModuleList(GatedResidual(width, width, width, dropout) for _ in range(variables))

    def forward(self, steps: Tensor, context: Tensor) -> Tensor:
        embedded = steps[..., None] * self.slopes + self.offsets  # [windows, steps, variables, width]
        weights = self.scores(embedded.flatten(2), context).softmax(dim=-1)
        variables = embedded.unbind(2)
        processed = [network(variable) for network, variable in zip(self.each, variables, strict=True)]
        return (weights[..., None] * torch.stack(processed, dim=2)).sum(dim=2)


class InterpretableAttention(nn.Module):
    """The heads share their values and are averaged. The last `steps` tokens attend, each up to itself."""

    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.queries, self.keys = nn.Linear(width, width), nn.Linear(width, width)
        self.values, self.output = nn.Linear(width, width // heads), nn.Linear(width // heads, width)

    def forward(self, tokens: Tensor, steps: int) -> Tensor:
        queries = self.queries(tokens[:, -steps:]).unflatten(-1, (self.heads, -1)).transpose(1, 2)
        keys = self.keys(tokens).unflatten(-1, (self.heads, -1)).transpose(1, 2)
        position = torch.arange(tokens.shape[1], device=tokens.device)
        values = self.values(tokens)[:, None].expand_as(keys)
        causal = position <= position[-steps:, None]
        attended = functional.scaled_dot_product_attention(queries, keys, values, causal)
        return self.output(attended.mean(dim=1))


class TemporalFusion(nn.Module):
    def __init__(self, dimensions: Dimensions, width: int, heads: int, dropout: float) -> None:
        super().__init__()
        self.series, self.horizon = dimensions.series, dimensions.horizon
        self.embedding = nn.Embedding(dimensions.series + 1, width)
        self.static = GatedResidual(width, width, width, dropout)
        self.contexts = nn.ModuleList(GatedResidual(width, width, width, dropout) for _ in range(4))
        past_variables = dimensions.channels + dimensions.past_features
        self.past_selection = VariableSelection(past_variables, width, dropout)
        self.future_selection = VariableSelection(dimensions.future_features, width, dropout)
        self.encoder, self.decoder = (nn.LSTM(width, width, batch_first=True) for _ in range(2))
        self.enrichment = GatedResidual(width, width, width, dropout, has_context=True)
        self.attention = InterpretableAttention(width, heads)
        self.feedforward = GatedResidual(width, width, width, dropout)
        self.after_lstm, self.after_attention, self.after_all = (
            GateAddNorm(width, width, dropout) for _ in range(3)
        )
        self.head = nn.Linear(width, dimensions.channels)

    def forward(self, batch: Batch) -> Tensor:
        series = with_some_unseen(batch.series, self.series) if self.training else batch.series
        static = self.static(self.embedding(series).mean(dim=1))
        selecting, enriching, hidden, cell = (network(static) for network in self.contexts)

        past = self.past_selection(past_steps(batch), selecting[:, None])
        future = self.future_selection(batch.future_covariates, selecting[:, None])
        encoded, state = recur(self.encoder, past, (hidden[None], cell[None]))
        decoded, _ = recur(self.decoder, future, state)
        local = self.after_lstm(torch.cat([encoded, decoded], dim=1), torch.cat([past, future], dim=1))

        enriched = self.enrichment(local, enriching[:, None])  # [windows, lookback + horizon, width]
        attended = self.after_attention(self.attention(enriched, self.horizon), enriched[:, -self.horizon :])
        fused = self.after_all(self.feedforward(attended), local[:, -self.horizon :])
        return self.head(fused).transpose(1, 2)
