"""Quantiles at any level, read off the few levels that a model is calibrated for.

The forecast is the median. A straight line joins it to the calibrated quantiles, and goes on beyond them.
Along that line a level lies where Student's t distribution puts it, moved by what validation showed.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor

DEFAULT_LEVELS = (0.1, 0.9)
TAIL_LEVELS = (0.005, 0.025, 0.05, 0.1, 0.2, 0.35, 0.65, 0.8, 0.9, 0.95, 0.975, 0.995)
"""The levels at which validation measures the shape of the errors."""
DEGREES_OF_FREEDOM = 4
"""Errors of load forecasts have far heavier tails than a normal distribution."""
MOST_TAIL_FACTOR = 3.0


def calibrated_levels(fitted: Sequence[float]) -> tuple[float, ...]:
    """Return the levels to calibrate. A model without an interval of its own gets the default one."""
    return tuple(fitted) if set(fitted) - {0.5} else DEFAULT_LEVELS


@dataclass(frozen=True)
class Interpolation:
    """Turns quantiles at some levels into those at others. A level that is in both keeps its values."""

    columns: Tensor
    """[2, wanted]: the known columns below and above each wanted level. Column 0 is the forecast."""
    shares: Tensor
    """[wanted]: how far each lies from the first towards the second."""

    @classmethod
    def of(
        cls, known: Sequence[float], wanted: Sequence[float], tail_factors: Tensor | None = None
    ) -> "Interpolation":
        """`tail_factors` stretch the t distribution at the TAIL_LEVELS."""
        knots, columns = _knots(known)
        factors = np.ones(len(TAIL_LEVELS)) if tail_factors is None else tail_factors.numpy()
        places = _places(np.array(wanted), knots, factors)
        above = np.searchsorted(_t(knots), places).clip(1, len(knots) - 1)
        low, high = _t(knots[above - 1]), _t(knots[above])
        shares = torch.tensor((places - low) / (high - low), dtype=torch.float32)
        return cls(torch.from_numpy(np.stack([columns[above - 1], columns[above]])), shares)

    def __call__(self, forecast: Tensor, quantiles: Tensor) -> Tensor:
        known = torch.cat([forecast[..., None].to(quantiles), quantiles], dim=-1)
        return torch.lerp(known[..., self.columns[0]], known[..., self.columns[1]], self.shares.to(known))


def fit_tail_factors(errors: Tensor, offsets: Tensor, levels: Sequence[float]) -> Tensor:
    """Return the factors that fit `errors` [points]. The quantiles lay at `offsets` [points, levels]."""
    knots, columns = _knots(levels)
    line = np.column_stack([np.zeros(len(errors)), offsets.numpy()])[:, columns]
    above = (line < errors.numpy()[:, None]).sum(axis=1).clip(1, len(knots) - 1)
    low, high = line[np.arange(len(line)), above - 1], line[np.arange(len(line)), above]
    shares = (errors.numpy() - low) / np.maximum(high - low, 1e-9)
    places = _t(knots)[above - 1] + shares * np.diff(_t(knots))[above - 1]
    factors = np.quantile(places, TAIL_LEVELS) / _t(np.array(TAIL_LEVELS))
    return torch.tensor(factors.clip(1 / MOST_TAIL_FACTOR, MOST_TAIL_FACTOR), dtype=torch.float32)


def _t(levels: np.ndarray) -> np.ndarray:
    return np.where(levels == 0.5, 0, stdtrit(DEGREES_OF_FREEDOM, levels.clip(1e-12, 1 - 1e-12)))


def _knots(levels: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """Return the levels with the median among them, and their columns after the forecast's."""
    knots, columns = np.unique([0.5, *levels], return_index=True)
    return knots, columns


def _places(wanted: np.ndarray, knots: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Return where each level lies on the scale of the t distribution. The places rise with the levels."""
    levels = np.union1d(TAIL_LEVELS, knots)
    places = _t(levels) * np.interp(levels, TAIL_LEVELS, factors)
    # No measured level may pass a calibrated one, which stays where it is.
    bounds = np.concatenate([[-np.inf], _t(knots), [np.inf]])
    lowest, highest = (np.searchsorted(knots, levels, side) for side in ("right", "left"))
    places = np.maximum.accumulate(places.clip(bounds[lowest], bounds[highest + 1]))
    beyond = _t(wanted) - _t(wanted.clip(levels[0], levels[-1]))
    return np.asarray(np.interp(_t(wanted), _t(levels), places) + beyond)
