import pytest
import torch

from metercast.lightning_modules.forecasts.finishing import RawForecast
from metercast.lightning_modules.forecasts.intervals import IntervalRule


@pytest.mark.parametrize(("days", "expected"), [(2, [6, 14]), (12, [8, 12]), (14, [8, 12])])
def test_a_calibration_narrows_a_known_distribution_only_for_a_long_history(days, expected):
    steps = torch.arange(14 * 24)[None, None]
    raw = RawForecast(
        outputs=torch.tensor([10.0, 6, 14]).expand(1, 1, 24, 3),
        trim=lambda values: values,
        floor=torch.zeros(1, 1),
        past=steps.sin(),
        observed=steps >= (14 - days) * 24,
        offset=torch.full((1, 1, 1), 10.0),
        scale=torch.ones(1, 1, 1),
        day=24,
        knows_distribution=True,
    )
    halving = IntervalRule((0.1, 0.9), torch.zeros(24, 2), None, torch.full((1, 1, 2), 0.5))
    assert raw.intervals(halving).values[0, 0].tolist() == [expected] * 24
