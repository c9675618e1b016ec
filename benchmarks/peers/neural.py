"""neuralforecast's models at their defaults, but for SETTINGS. It runs in the peers' environment."""

import time
from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np
from neuralforecast import NeuralForecast, models
from pytorch_lightning import Callback

from benchmarks.peers.exchange import HORIZON, LOOKBACK, SHARES_OF_THE_BUDGET, Fleet, measure

WORKDAY = "calendar_6"
# At the defaults a step takes seconds on a CPU, mostly to copy all windows of 32 series, and the budget
# allows only dozens. The whole calendar would do the same.
FEWER_COPIES = {"batch_size": 8, "step_size": 11}
SETTINGS: dict[str, dict[str, Any]] = {
    "NHITS": {**FEWER_COPIES, "windows_batch_size": 256, "futr_exog_list": [WORKDAY]},
    "TiDE": {**FEWER_COPIES, "windows_batch_size": 256, "num_lr_decays": 3},
    "PatchTST": {**FEWER_COPIES, "windows_batch_size": 32, "learning_rate": 1e-3},
}
Moments = list[tuple[float, dict[str, Any]]]
KEPT: Moments = []
"""Outside the callback, as neuralforecast trains copies of a model and its callbacks."""


class Clock(Callback):
    def __init__(self, seconds: float) -> None:
        self.seconds, self.started = seconds, time.perf_counter()

    def on_train_batch_end(self, trainer: Any, module: Any, *_: Any) -> None:
        spent, shares = time.perf_counter() - self.started, (*SHARES_OF_THE_BUDGET, 1)
        if spent >= shares[len(KEPT)] * self.seconds or trainer.global_step == trainer.max_steps:
            KEPT.append((spent, deepcopy(module.state_dict())))
            trainer.should_stop = len(KEPT) == len(shares)


class Neural:
    def __init__(self, name: str, fleet: Fleet) -> None:
        self.name, self.fleet, self.settings = name, fleet, SETTINGS[name]

    def fit(self, seconds: float) -> list[tuple[float, Callable[[], None]]]:
        kind, frame = getattr(models, self.name), self._frame(0, self.fleet.validation_start)
        quiet: dict[str, Any] = dict.fromkeys(
            ("logger", "enable_progress_bar", "enable_model_summary", "enable_checkpointing"), False
        )
        quiet["inference_windows_batch_size"] = 1024  # NHITS would cut all windows at once.
        model = kind(h=HORIZON, input_size=LOOKBACK, callbacks=[Clock(seconds)], **self.settings, **quiet)
        self.forecaster = NeuralForecast([model], freq=1)
        self.forecaster.fit(frame)
        return [(spent, partial(self._restore, state)) for spent, state in KEPT]

    def _frame(self, start: int, stop: int) -> Any:
        """Any further column would be copied into every window."""
        return self.fleet.frame(start, stop)[
            ["unique_id", "ds", "y", "available_mask", *self.settings.get("futr_exog_list", ())]
        ]

    def _restore(self, state: dict[str, Any]) -> None:
        self.forecaster.models[0].load_state_dict(state)

    def forecast(self, origins: np.ndarray) -> np.ndarray:
        frame = self._frame(origins[0] - LOOKBACK, origins[-1] + HORIZON)
        table = self.forecaster.cross_validation(
            frame, n_windows=len(origins), step_size=int(origins[1] - origins[0]), use_fitted=True
        )
        assert (table["cutoff"].to_numpy().reshape(-1, len(origins), HORIZON)[..., 0] + 1 == origins).all()
        return table[self.name].to_numpy().reshape(-1, len(origins), HORIZON)


if __name__ == "__main__":
    measure(Neural)
