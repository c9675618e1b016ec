"""Learn from validation errors how far quantiles must lie from the forecast."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

MOST_POINTS = 100_000
DAYS_FOR_HALF_TRUST = 15
"""A meter with so many days of errors gets half of its own factor, on a logarithmic scale."""
MOST_FACTOR = 3.0


def conformal_corrections(scores: Tensor, levels: Sequence[float]) -> Tensor:
    """Return the quantiles of [windows, ..., levels], rounded outwards as in split conformal prediction."""
    counts, wanted = scores.isfinite().sum(dim=0), torch.tensor(levels, dtype=torch.float64)
    exact = (counts + 1) * wanted
    ranks = torch.where(wanted < 0.5, (exact + 1e-9).floor(), (exact - 1e-9).ceil())
    ranks = torch.minimum(ranks.long(), counts).clamp(min=1)
    return scores.sort(dim=0).values.gather(0, ranks[None] - 1)[0].nan_to_num(0.0)  # NaN sorts last.


def best_mixture(candidates: Tensor, errors: Tensor, level: float) -> Tensor:
    """Weigh [points, candidates] of distances for the least pinball loss. Errors count outwards."""
    first_alone = np.eye(candidates.shape[1])[0]
    if level == 0.5 or not len(errors):
        return torch.from_numpy(first_alone).float()
    chosen = np.random.default_rng(0).permutation(len(errors))[:MOST_POINTS]
    distances, beyond = candidates.numpy()[chosen].astype(float), errors.numpy()[chosen].astype(float)
    outer = max(level, 1 - level)

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        excess = beyond - distances @ weights
        slopes = (outer - (excess < 0)) / len(excess)
        return float(slopes @ excess), -slopes @ distances

    bounds = [(0, None)] * len(first_alone)
    found = minimize(loss, first_alone, jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-7).x
    return torch.from_numpy(found).float()


def needed_factors(ratios: Tensor, levels: Sequence[float]) -> Tensor:
    """Return what the distances must be multiplied by. `ratios` [points, levels] are errors over them."""
    outer = [max(level, 1 - level) for level in levels]
    factors = conformal_corrections(ratios.nan_to_num(0.0, 1e9, -1e9), outer)
    return torch.where(torch.tensor(levels) == 0.5, 1, factors.clamp(1 / MOST_FACTOR, MOST_FACTOR))


def factors_by_row(ratios: Tensor, rows: Tensor, days: Tensor, levels: Sequence[float]) -> Tensor:
    """Return [rows, levels]: each meter's own factor, drawn towards the fleet's if it has few `days`."""
    factors = needed_factors(ratios, levels).repeat(len(days), 1)
    present, counts = rows.unique(return_counts=True)
    trust = days / (days + DAYS_FOR_HALF_TRUST)
    for row, own in zip(present.tolist(), ratios[rows.argsort()].split(counts.tolist()), strict=True):
        factors[row] *= (needed_factors(own, levels) / factors[row]) ** trust[row]
    return factors
