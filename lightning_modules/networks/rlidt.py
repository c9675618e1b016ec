"""The Transformer of the RLIDT paper: an encoder of load and weather, and a decoder of its context.

The paper does not describe the decoder. Ours has a learned query for each forecast step.
"""

import torch
from torch import Tensor, nn

from datamodules.batch import Batch, Dimensions
from lightning_modules.networks.attention import LayerSettings, initialise_as_xavier
from lightning_modules.networks.encoder_decoder import Core, Embedding
from lightning_modules.networks.steps import past_steps


class ContextTransformer(nn.Module):
    def __init__(self, dimensions: Dimensions, layers: int, settings: LayerSettings, calendar: bool) -> None:
        super().__init__()
        self.columns = slice(0 if calendar else dimensions.calendar_features, None)
        inputs = dimensions.channels + dimensions.past_features - self.columns.start
        self.embedding = Embedding(inputs, dimensions.lookback, settings)
        self.core = Core(layers, settings, causal=False)
        self.head = nn.Linear(settings.d_model, dimensions.channels)
        initialise_as_xavier(self)
        self.queries = nn.Parameter(torch.randn(dimensions.horizon, settings.d_model))

    def forward(self, batch: Batch) -> Tensor:
        context = self.core.encode(self.embedding(past_steps(batch, self.columns)))
        # Each query starts from the last step's context, so that it need not learn to find it.
        return self.head(self.core.decode(context[:, -1:] + self.queries, context)).transpose(1, 2)
