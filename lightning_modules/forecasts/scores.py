"""The definition of every score, for `test` and `monitor` alike. This module needs no torch.

Errors become terms, terms are added up, and a score is a ratio of two sums. So no score depends on the batch
size or on the order of the forecasts. The functions on forecasts take NumPy arrays as well as tensors.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

Array = TypeVar("Array", bound=Any)

POINT_SUMS = ("points", "absolute", "squared", "signed", "actual", "zero_actuals", "relative")
QUANTILE_SUMS = ("quantile_points", "pinball", "coverable", "above", "below")
SCALED_SUMS = {
    "scaled_points": ("points", 0),
    "scaled_absolute": ("absolute", 1),
    "scaled_squared": ("squared", 2),
}
"""The plain sum behind each scaled one, and the power of the meter's deviation that divides it."""
AVERAGED_OVER_METERS = ("mape", "nmae", "mase", "cv_rmse")
"""A fleet's other scores pool all of its points."""
DEFINITIONS: dict[str, Callable[[Mapping[str, Any]], Any]] = {
    "points": lambda sums: np.asarray(sums["points"]).astype(np.int64),
    "mae": lambda sums: ratio(sums["absolute"], sums["points"]),
    "rmse": lambda sums: np.sqrt(ratio(sums["squared"], sums["points"])),
    "mae_scaled": lambda sums: ratio(sums["scaled_absolute"], sums["scaled_points"]),
    "mse_scaled": lambda sums: ratio(sums["scaled_squared"], sums["scaled_points"]),
    "mape": lambda sums: ratio(sums["relative"], sums["points"] - sums["zero_actuals"]),
    "nmae": lambda sums: ratio(sums["absolute"], sums["actual"]),
    "pinball": lambda sums: ratio(sums["pinball"], sums["quantile_points"]),
    "coverage": lambda sums: ratio(sums["coverable"] - sums["above"] - sums["below"], sums["coverable"]),
    "mase": lambda sums: ratio(sums["absolute"], sums["points"] * sums["naive_error"]),
    "cv_rmse": lambda sums: ratio(np.sqrt(sums["squared"] * sums["points"]), sums["signed_actual"]),
    "bias": lambda sums: ratio(sums["signed"], sums["points"]),
    "peak_mae": lambda sums: ratio(sums["peak_absolute"], sums["peaks"]),
    "peak_hour_mae": lambda sums: ratio(sums["peak_hours"], sums["peaks"]),
}


def point_terms(forecast: Array, actual: Array, is_scored: Array) -> dict[str, Array]:
    """Return what each point adds to the POINT_SUMS. Both loads must be 0 where they are not scored."""
    signed, size, is_zero = forecast - actual, abs(actual), actual == 0
    error = abs(signed)
    relative = error * ~is_zero / (size + is_zero)
    terms = (is_scored, error, error * error, signed, size, is_scored & is_zero, relative)
    return dict(zip(POINT_SUMS, terms, strict=True))


def quantile_terms(
    quantiles: Array, actual: Array, is_scored: Array, levels: Sequence[float]
) -> dict[str, Array]:
    """Return what each of [..., steps] adds to the QUANTILE_SUMS. `quantiles` has the levels last.

    A forecast whose interval has no width at any step is of a constant load. It does not count for coverage.
    """
    lowest, highest = quantiles[..., 0], quantiles[..., -1]
    coverable = is_scored & ((highest > lowest) & is_scored).any(-1)[..., None]
    loss = pinball(quantiles, actual, levels) * is_scored
    terms = (is_scored, loss, coverable, coverable & (actual > highest), coverable & (actual < lowest))
    return dict(zip(QUANTILE_SUMS, terms, strict=True))


def pinball(quantiles: Array, actual: Array, levels: Sequence[float]) -> Any:
    """Return the pinball loss, averaged over the levels, which are the last dimension of `quantiles`."""
    misses = ((actual - quantiles[..., column], level) for column, level in enumerate(levels))
    return sum(abs(miss) + (2 * level - 1) * miss for miss, level in misses) / (2 * len(levels))


def scaled_sums(sums: Mapping[str, Array], inverse_deviation: Array) -> dict[str, Array]:
    """Return the SCALED_SUMS that these sums allow. `inverse_deviation` is 0 for a meter that is left out."""
    return {
        name: sums[plain] * (inverse_deviation**power if power else inverse_deviation > 0)
        for name, (plain, power) in SCALED_SUMS.items()
        if plain in sums
    }


def scores_from(sums: Mapping[str, Any], names: Sequence[str] = tuple(DEFINITIONS)) -> dict[str, Any]:
    """Return the scores of these names. One that is undefined is NaN."""
    return {name: DEFINITIONS[name](sums) for name in names}


def ratio(numerator: Any, denominator: Any) -> Any:
    return numerator / np.where(denominator > 0, denominator, np.nan)
