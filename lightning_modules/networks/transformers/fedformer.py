"""The Fourier blocks of Zhou et al., "FEDformer: Frequency Enhanced Decomposed Transformer"."""

import torch
from torch import Tensor, nn

from metercast.lightning_modules.networks.transformers.attention import Attention, LayerSettings


class Modes(nn.Module):
    """A random choice of frequencies, made once. Steps are the last dimension but one."""

    chosen: Tensor

    def __init__(self, steps: int, modes: int) -> None:
        super().__init__()
        self.steps = steps
        self.register_buffer("chosen", torch.randperm(steps // 2 + 1)[:modes].sort().values)

    def forward(self, values: Tensor) -> Tensor:
        return torch.fft.rfft(values.float(), dim=-2, norm="ortho")[..., self.chosen, :]

    def inverse(self, modes: Tensor) -> Tensor:
        spectrum = modes.new_zeros(*modes.shape[:-2], self.steps // 2 + 1, modes.shape[-1])
        spectrum = spectrum.index_copy(-2, self.chosen, modes)
        return torch.fft.irfft(spectrum, n=self.steps, dim=-2, norm="ortho")


class FrequencyBlock(nn.Module):
    """FEB-f: a learned complex matrix for each head and chosen frequency."""

    def __init__(self, settings: LayerSettings, steps: int, modes: int) -> None:
        super().__init__()
        self.heads, width = settings.heads, settings.d_model // settings.heads
        self.input, self.output = (nn.Linear(settings.d_model, settings.d_model) for _ in range(2))
        self.modes = Modes(steps, modes)
        # Real and imaginary parts, as fused optimisers take no complex tensors.
        self.kernel = nn.Parameter(torch.randn(self.heads, len(self.modes.chosen), width, width, 2) / width)

    def forward(self, tokens: Tensor) -> Tensor:
        modes = self.modes(self.input(tokens).unflatten(-1, (self.heads, -1)).transpose(1, 2))
        mixed = torch.einsum("whmi,hmio->whmo", modes, torch.view_as_complex(self.kernel))
        return self.output(self.modes.inverse(mixed).transpose(1, 2).flatten(2))


class FrequencyAttention(Attention):
    """FEA-f: attention among the chosen frequencies, with tanh in place of softmax."""

    def __init__(self, settings: LayerSettings, steps: int, memory_steps: int, modes: int) -> None:
        super().__init__(settings)
        self.query_modes, self.memory_modes = Modes(steps, modes), Modes(memory_steps, modes)

    def mix(self, queries: Tensor, keys: Tensor, values: Tensor, causal: bool) -> Tensor:
        scores = self.query_modes(queries) @ self.memory_modes(keys).transpose(2, 3)
        scores = scores / queries.shape[-1] ** 0.5
        # Part by part, as the complex tanh has poles.
        weights = torch.complex(scores.real.tanh(), scores.imag.tanh())
        return self.query_modes.inverse(weights @ self.memory_modes(values) / scores.shape[-1] ** 0.5)
