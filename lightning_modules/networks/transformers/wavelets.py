"""The wavelet blocks of Zhou et al.'s FEDformer, on Legendre multiwavelets.

The paper shares the Fourier blocks between the scales. Here each scale has its own, as their lengths differ.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional

SCALES, MOST_POLYNOMIALS, NODES = 3, 8, 4096


def _legendre(points: Tensor, order: int) -> Tensor:
    """Return [order, points]: the polynomials that are orthonormal from 0 to 1."""
    degrees = torch.arange(order, dtype=points.dtype)[:, None]
    return torch.special.legendre_polynomial_p(2 * points - 1, degrees) * (2 * degrees + 1).sqrt()


class Multiwavelets(nn.Module):
    """Turns each pair of steps into a smooth part and a detail, without loss."""

    filters: Tensor
    """Orthogonal. Its first half makes a polynomial over both steps from those of each."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.order = order = math.gcd(width, MOST_POLYNOMIALS)
        points = (torch.arange(NODES, dtype=torch.float64) + 0.5) / NODES
        halves = [_legendre((points + half) / 2, order) @ _legendre(points, order).T for half in (0, 1)]
        basis, triangle = torch.linalg.qr(torch.cat(halves, dim=1).T, mode="complete")
        signs = functional.pad(triangle.diagonal().sign(), (0, order), value=1)
        self.register_buffer("filters", (basis * signs).T.float())

    def split(self, tokens: Tensor) -> tuple[Tensor, Tensor]:
        """Take [windows, steps, width], and return two tensors with half of the steps, rounded up."""
        tokens = torch.cat([tokens, tokens[:, -1:]], dim=1) if tokens.shape[1] % 2 else tokens
        pairs = torch.cat([tokens[:, at::2].unflatten(-1, (-1, self.order)) for at in (0, 1)], dim=-1)
        smooth, detail = (pairs @ self.filters.T).chunk(2, dim=-1)
        return smooth.flatten(2), detail.flatten(2)

    def join(self, smooth: Tensor, detail: Tensor, steps: int) -> Tensor:
        parts = torch.cat([part.unflatten(-1, (-1, self.order)) for part in (smooth, detail)], dim=-1)
        pairs = torch.stack((parts @ self.filters).chunk(2, dim=-1), dim=2)
        return pairs.flatten(3).flatten(1, 2)[:, :steps]


class WaveletBlock(nn.Module):
    """FEB-w on one sequence, or FEA-w on a sequence and its memory. Each call handles one scale.

    Args:
        fourier: Makes the Fourier block for sequences of the given lengths.
    """

    def __init__(
        self, fourier: Callable[..., nn.Module], width: int, *steps: int, scales: int = SCALES
    ) -> None:
        super().__init__()
        self.wavelets, halves = Multiwavelets(width), [math.ceil(count / 2) for count in steps]
        self.detail_to_detail, self.smooth_to_detail, self.detail_to_smooth = (
            fourier(*halves) for _ in range(3)
        )
        if scales > 1:
            self.coarser: nn.Module = WaveletBlock(fourier, width, *halves, scales=scales - 1)
        else:
            self.coarser = fourier(*halves) if len(steps) > 1 else nn.Linear(width, width)

    def forward(self, *sequences: Tensor) -> Tensor:
        smooth, detail = zip(*map(self.wavelets.split, sequences), strict=True)
        return self.wavelets.join(
            self.coarser(*smooth) + self.detail_to_smooth(*detail),
            self.detail_to_detail(*detail) + self.smooth_to_detail(*smooth),
            sequences[0].shape[1],
        )
