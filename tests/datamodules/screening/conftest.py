import numpy as np
import pandas as pd
import pytest

from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.panel.timegrid import TimeGrid


@pytest.fixture
def load():
    """Ten weeks of an office, from about 8 to 17."""
    hours = np.arange(10 * 168)
    shape = 11 + 3 * np.sin(2 * np.pi * hours / 24) + 2 * (hours % 168 < 120)
    return (shape + np.random.default_rng(0).normal(0, 0.3, len(hours))).astype(np.float32)


@pytest.fixture
def panel_of():
    def make(*rows, step="1h"):
        grid = TimeGrid(pd.Timestamp("2024-01-01"), pd.Timedelta(step), None)
        return Panel(np.array(rows, dtype=np.float32), tuple(map(str, range(len(rows)))), grid)

    return make
