"""Train a Blend: each member as a run of its own would, and then their weights on the validation part."""

import shutil
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from datamodules import ranks
from datamodules.datamodule import LoadDataModule
from evaluation.blending import best_weights
from evaluation.forecast import Forecast
from experiments.checkpoints import read_for_all_ranks
from experiments.run_folder import RunFolder
from experiments.terminal import say
from experiments.training import Training, complete_trainer_settings, train
from experiments.watching import watch_forecasts
from lightning_modules.blend import Blend
from lightning_modules.forecaster import Forecaster
from lightning_modules.networks.blend import Weighted
from lightning_modules.neural import NeuralForecaster

MOST_POINTS = 2 * 10**7


def train_blend(blend: Blend, training: Training) -> tuple[int, float]:
    """As `train`."""
    if not training.resumed:
        _remove_members(training.folder)
    _, seconds = train(blend, training, fit_otherwise=partial(_train_members, blend, training))
    _remove_members(training.folder)
    return int(weighted(blend)[0].budgets.max()), seconds


def _train_members(blend: Blend, training: Training) -> float:
    """Each goes on from its own folder. Returns the seconds that an interrupted run had spent on them."""
    data, given = training.data, training.given
    errors, ready, earlier = [], [], 0.0
    most = min(blend.fewest_calibration_windows, max(1, MOST_POINTS // (data.horizon * len(blend.networks))))
    for number, member in enumerate(blend.new_members()):
        say(f"Member {number + 1}: {type(member).__name__}")
        own_data, folder = data.for_member(member.reach, member.batch_size), training.folder.member(number)
        member.build(own_data)
        resumed = read_for_all_ranks(folder.last) if ranks.from_first(folder.last.exists()) else None
        settings = given | complete_trainer_settings(member, own_data, given)
        steps, _ = train(
            member, replace(training, data=own_data, given=settings, folder=folder, resumed=resumed)
        )
        earlier += resumed.fit_seconds if resumed else 0.0
        best_steps = None
        if isinstance(member, NeuralForecaster):
            best_steps = (
                resumed.best_steps if resumed and resumed.finished else member.selection.best_step.tolist()
            )
            training = replace(training, loggers=(), callbacks=())  # A log and a pruner follow one curve.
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
        shutil.rmtree(folder.members, ignore_errors=True)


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
