"""Train a Blend: each member as a run of its own would, and then their weights on the validation part."""

import shutil
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback
from lightning.pytorch.loggers import Logger

from datamodules import ranks
from datamodules.datamodule import LoadDataModule
from evaluation.blending import best_weights
from evaluation.forecast import Forecast
from experiments.checkpoints import Checkpoint, read_checkpoint
from experiments.run_folder import RunFolder
from experiments.terminal import say
from experiments.training import complete_trainer_settings, train
from experiments.watching import watch_forecasts
from lightning_modules.blend import Blend
from lightning_modules.forecaster import Forecaster
from lightning_modules.networks.blend import Weighted
from lightning_modules.neural import NeuralForecaster

MOST_POINTS = 2 * 10**7
MEMBERS = ".members"


def train_blend(
    blend: Forecaster,
    data: LoadDataModule,
    given: dict[str, Any],
    folder: RunFolder,
    loggers: Sequence[Logger],
    description: dict[str, Any],
    resumed: Checkpoint | None,
    callbacks: Sequence[Callback],
) -> tuple[int, float]:
    """As `train`."""
    assert isinstance(blend, Blend)
    if not resumed:
        _remove_members(folder)
    members = partial(_train_members, blend, data, given, folder, loggers, description, callbacks)
    _, seconds = train(blend, data, given, folder, loggers, description, resumed, fit_otherwise=members)
    _remove_members(folder)
    return int(weighted(blend)[0].budgets.max()), seconds


def _train_members(
    blend: Blend,
    data: LoadDataModule,
    given: dict[str, Any],
    folder: RunFolder,
    loggers: Sequence[Logger],
    description: dict[str, Any],
    callbacks: Sequence[Callback],
) -> float:
    """Each goes on from its own folder. Returns the seconds that an interrupted run had spent on them."""
    errors, ready, earlier = [], [], 0.0
    most = min(blend.fewest_calibration_windows, max(1, MOST_POINTS // (data.horizon * len(blend.networks))))
    for number, member in enumerate(blend.new_members()):
        say(f"Member {number + 1}: {type(member).__name__}")
        own_data, own_folder = (
            data.for_member(member.reach, member.batch_size),
            RunFolder(folder.path / MEMBERS / str(number + 1), folder.last),
        )
        member.build(own_data)
        resumed = ranks.from_first(
            read_checkpoint(own_folder.last) if ranks.is_first() and own_folder.last.exists() else None
        )
        settings = given | complete_trainer_settings(member, own_data, given)
        steps, _ = train(member, own_data, settings, own_folder, loggers, description, resumed, callbacks)
        earlier += resumed.fit_seconds if resumed else 0.0
        best_steps = ranks.from_first(
            read_checkpoint(own_folder.last).best_steps if ranks.is_first() else None
        )
        if isinstance(member, NeuralForecaster):
            loggers, callbacks = (), ()  # A log and a pruner follow one curve.
        for model, network in enumerate(weighted(blend)):
            network.members[number].load_state_dict(member.networks[model].state_dict())
            network.best_steps[number] = best_steps[model] if best_steps else 0
            network.budgets[number] = (
                steps if "max_time" in given else max(steps, settings.get("max_steps") or 0)
            )
        rows, own_errors = _validation_errors(member, own_data, given, most)
        errors.append(own_errors)
        ready.append(member.ready.cpu())
    _weigh(blend, data, rows, np.stack(errors, axis=-1), torch.stack(ready, dim=1).numpy())
    say("Weights: " + ", ".join(f"{name} {weight:.2f}" for name, weight in blend.weights()))
    return earlier


def _remove_members(folder: RunFolder) -> None:
    if ranks.is_first():
        shutil.rmtree(folder.path / MEMBERS, ignore_errors=True)


def weighted(blend: Blend) -> list[Weighted]:
    return [network for network in blend.networks if isinstance(network, Weighted)]


def _validation_errors(
    member: Forecaster, data: LoadDataModule, given: dict[str, Any], most: int
) -> tuple[np.ndarray, np.ndarray]:
    """The Panel's row and the scaled error of each observed point."""
    rows, errors = [np.zeros(0, np.int32)], [np.zeros(0)]

    def note(forecast: Forecast) -> None:
        own = forecast.rows[..., None].expand_as(forecast.observed)[forecast.observed].int().numpy()
        rows.append(own)
        errors.append(
            (forecast.scored_values - forecast.actual)[forecast.observed].numpy() / data.deviation[own]
        )

    if len(loader := data.thinned_validation(most)):
        watch_forecasts(member, loader, given, note)
    return np.concatenate(rows), np.nan_to_num(np.concatenate(errors))


def _weigh(
    blend: Blend, data: LoadDataModule, rows: np.ndarray, errors: np.ndarray, ready: np.ndarray
) -> None:
    """A member whose training diverged gets no weight."""
    model_of = np.full(len(data.panel.series), -1)
    for model, group in enumerate(data.groups[:-1]):
        model_of[group.rows] = model
    order = np.argsort(model_of[rows], kind="stable")
    own = np.split(errors[order], np.searchsorted(model_of[rows][order], np.arange(1, len(ready))))
    for model, network in enumerate(weighted(blend)):
        weights = np.zeros(errors.shape[1])
        if ready[model].any():
            weights[ready[model]] = best_weights(own[model][:, ready[model]])
        network.weights.copy_(torch.from_numpy(weights))
    blend.ready.copy_(torch.from_numpy(ready.any(axis=1)))
