"""The second architecture: the network forecasts twice, and a Combiner weighs both beside the regression."""

from collections.abc import Sequence
from dataclasses import replace
from statistics import NormalDist

import torch
from torch import Tensor, nn
from torch.nn import functional

from metercast.datamodules.batch import EXPLAINED_DAYS, Batch, Dimensions, RegressionRow
from metercast.lightning_modules.networks.day_transformer.clock import OneClock
from metercast.lightning_modules.networks.day_transformer.combiner import Combiner
from metercast.lightning_modules.networks.day_transformer.days import HOURS, LEVELS, MEDIAN, in_float32
from metercast.lightning_modules.networks.day_transformer.points import Points
from metercast.lightning_modules.networks.day_transformer.windows import DaysOfWindows, interpolation

DOUBT_OF_NEW_DAYS = 0.15
"""The deviation of a new name's effect, as a share of what the meter's other named days suggest."""


class WithLongMemory(nn.Module):
    """A window without a regression keeps the forecast of the network, which must give all LEVELS."""

    between_levels: Tensor
    normal: Tensor

    def __init__(self, network: nn.Module, dimensions: Dimensions, levels: Sequence[float]) -> None:
        super().__init__()
        self.network, self.combiner, self.dimensions = network, Combiner(), dimensions
        self.register_buffer("between_levels", interpolation([0.5, *levels]), persistent=False)
        self.register_buffer("normal", torch.tensor([*map(NormalDist().inv_cdf, LEVELS)]), persistent=False)

    def forward(self, batch: Batch, return_mean: bool = False) -> Tensor:
        with in_float32(batch.past_load):
            quantiles, mean, adjusted = self.forecasts(batch)
            if adjusted is not None:
                quantiles, mean = self._combined(quantiles, mean, adjusted, batch)
            values = quantiles @ self.between_levels
        values = torch.cat([values, mean[..., None]], dim=-1) if return_mean else values
        return values if values.shape[-1] > 1 else values[..., 0]

    def forecasts(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor | None]:
        """Return the network's quantiles and mean, and its adjusted quantiles if there is a regression.

        For those it forecasts the load less what the regression explains, which is then added again.
        """
        day, lookback = self.dimensions.steps_per_day, batch.past_load.shape[-1]
        clock = OneClock(batch, day)
        outputs, adjusted = clock.run(self.network, batch, return_mean=True), None
        if batch.explained is not None:
            hourly = batch.explained.float() / batch.scale.nan_to_num(1.0).clamp(min=1e-20)
            explained = functional.interpolate(hourly, hourly.shape[-1] // HOURS * day, mode="linear")
            explained = functional.pad(explained, (lookback - EXPLAINED_DAYS * day, 0))
            rest = replace(batch, past_load=batch.past_load - explained[..., :lookback])
            # Without the path for further covariates, whose effect has been taken off.
            network = next(part for part in self.network.modules() if isinstance(part, DaysOfWindows))
            ahead = explained[..., lookback : lookback + batch.horizon, None]
            adjusted = clock.run(network, rest, with_weather=False)[..., 1:] + ahead
        return outputs[..., 1:-1], outputs[..., -1], adjusted

    def _combined(
        self, quantiles: Tensor, mean: Tensor, adjusted: Tensor, batch: Batch
    ) -> tuple[Tensor, Tensor]:
        assert batch.regression is not None
        points = Points.of(quantiles, adjusted, batch, self.dimensions)
        changes, of_mean = self.combiner(points)
        changes = changes * points.unit[..., None]
        median = changes[..., MEDIAN, None]
        steps = torch.arange(batch.horizon, device=mean.device)
        hours = steps * HOURS // self.dimensions.steps_per_day
        further = (_further_error(batch.regression[..., hours]) / batch.scale)[..., None]
        distances = torch.hypot(changes - median, further * self.normal) * self.normal.sign()
        combined = quantiles[..., MEDIAN, None] + median + distances
        is_finite = combined.isfinite().flatten(2).all(dim=-1, keepdim=True)
        serves = (batch.regression[..., RegressionRow.DAYS, :1] > 0) & is_finite
        combined_mean = torch.where(serves, mean + of_mean * points.unit, mean)
        return torch.where(serves[..., None], combined, quantiles), combined_mean


def _further_error(regression: Tensor) -> Tensor:
    """Return the deviation of what the corpus cannot teach: a weather forecast's error, and a new name."""
    rows = regression.unbind(-2)
    doubt = DOUBT_OF_NEW_DAYS * rows[RegressionRow.NEW_DAY].clamp(0, 1).sqrt()
    return torch.hypot(rows[RegressionRow.WEATHER_ERROR], doubt * rows[RegressionRow.SPECIAL])
