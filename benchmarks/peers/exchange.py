"""What passes between metercast's environment and the peers'. It needs only NumPy and pandas."""

import argparse
import json
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np
import pandas as pd

HORIZON, LOOKBACK = 24, 336
SHARES_OF_THE_BUDGET = (1 / 8, 1 / 4, 1 / 2)
PROBED_ORIGINS = 40
LONGEST_BACKTEST = 90
"""Seconds. A longer one is estimated from the probed origins."""


@dataclass(frozen=True)
class Fleet:
    load: np.ndarray
    """[meters, steps], standardised and with gaps filled from the past, as metercast's networks get it."""
    observed: np.ndarray
    calendar: np.ndarray
    """[steps, features]: metercast's own."""
    validation_start: int
    origins: np.ndarray
    """All of the test part."""
    stride: int

    @classmethod
    def read(cls, path: Path) -> "Fleet":
        with np.load(path) as stored:
            return cls(**{name: array if array.ndim else int(array) for name, array in stored.items()})  # type: ignore[arg-type]

    @property
    def features(self) -> list[str]:
        return [f"calendar_{number}" for number in range(self.calendar.shape[1])]

    def frame(self, start: int, stop: int) -> pd.DataFrame:
        """In the long layout of Nixtla's libraries."""
        meters = len(self.load)
        columns = {
            "unique_id": np.arange(meters).repeat(stop - start),
            "ds": np.tile(np.arange(start, stop), meters),
            "y": self.load[:, start:stop].ravel(),
            "available_mask": self.observed[:, start:stop].ravel().astype(np.float32),
        }
        return pd.DataFrame(
            columns | dict(zip(self.features, np.tile(self.calendar[start:stop].T, meters), strict=True))
        )


class Peer(Protocol):
    def fit(self, seconds: float) -> list[tuple[float, Callable[[], None]]]:
        """Some moments of the training, its end last: their seconds, and what restores the model of each."""

    def forecast(self, origins: np.ndarray) -> np.ndarray:
        """[meters, origins, horizon], for evenly spaced origins."""


def measure(make: Callable[[str, Fleet], Peer]) -> None:
    """Writes NAME.json, and the forecasts of each moment as NAME.npy."""
    parser = argparse.ArgumentParser()
    for name, kind in (("name", str), ("folder", Path), ("budget", float)):
        parser.add_argument(name, type=kind)
    options = parser.parse_args()
    fleet = Fleet.read(options.folder / "fleet.npz")
    peer, forecasts = make(options.name, fleet), []
    moments = peer.fit(options.budget)
    fit_memory = _take_peak_mb()
    for _, restore in moments:
        restore()
        forecasts.append(peer.forecast(fleet.origins[:: fleet.stride]))
    _take_peak_mb()
    seconds = _timed(peer, fleet.origins[:PROBED_ORIGINS]) * len(fleet.origins) / PROBED_ORIGINS
    if not (estimated := seconds > LONGEST_BACKTEST):
        seconds = _timed(peer, fleet.origins)
    result = {
        "seconds": [each for each, _ in moments],
        "fit_mb": fit_memory,
        "backtest_seconds": seconds,
        "backtest_mb": None if estimated else _take_peak_mb(),
        "estimated": estimated,
    }
    np.save(options.folder / f"{options.name}.npy", np.stack(forecasts))
    (options.folder / f"{options.name}.raw.json").write_text(json.dumps(result))


def _timed(peer: Peer, origins: np.ndarray) -> float:
    started = time.perf_counter()
    peer.forecast(origins)
    return time.perf_counter() - started


def _take_peak_mb() -> float:
    """The largest resident size since the last call, on Linux."""
    peak = int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 1024
    Path("/proc/self/clear_refs").write_text("5")
    return peak
