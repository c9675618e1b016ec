"""The forecasts of the meters, or those of the totals, in one form for the figures of their periods."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from metercast.datamodules.windows.windowed import WindowedData
from metercast.forecasting.group_table import GroupTotals, last_days
from metercast.forecasting.prediction import Prediction
from metercast.lightning_modules.forecasts.forecast import Forecast


@dataclass(frozen=True)
class Curves:
    """Each array has a row per name, and is in the unit of the readings."""

    kind: Literal["meter", "total"]
    names: np.ndarray
    forecast: Forecast
    steps: int
    exports: np.ndarray
    """Whether the meter, or one of the total's, has fed into the grid."""
    last_days: np.ndarray
    simulated: WindowedData | None
    sizes: np.ndarray
    """A row is so many times its series in `simulated`: a total is simulated as its average meter."""
    deviation_of_customers: np.ndarray | None = None
    """A new customer may differ from its reference for good, which no past error shows."""

    @classmethod
    def of_meters(cls, prediction: Prediction) -> "Curves":
        data, names = prediction.data, np.array(prediction.data.panel.series, dtype=object)
        steps, sizes = int(data.wanted.lengths[0]), np.ones(len(names))
        return cls(
            "meter", names, prediction.forecast, steps, data.floors() < 0, last_days(data), data, sizes
        )

    @classmethod
    def of_totals(cls, groups: GroupTotals, steps: int) -> "Curves":
        return cls(
            "total",
            np.array(groups.names, dtype=object),
            groups.forecast,
            steps,
            exports=groups.sums.totals.exporters[0].numpy() > 0,
            last_days=groups.sums.last_days[0].float().numpy(),
            simulated=groups.averages.data,
            sizes=groups.averages.sizes.numpy(),
            deviation_of_customers=groups.sums.variance_of_customers[0, :, :steps].sqrt().numpy(),
        )

    @property
    def point(self) -> np.ndarray:
        """[rows, steps]"""
        return self.forecast.values[0, :, : self.steps].numpy()

    @property
    def mean(self) -> np.ndarray:
        means = self.forecast.means
        return means.values[0, :, : self.steps].numpy() if means else self.point

    @property
    def quantiles(self) -> np.ndarray:
        """[rows, steps, levels]"""
        return self.forecast.quantiles[0, :, : self.steps].numpy()
