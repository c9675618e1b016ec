"""A weighted mean of other models."""

from collections.abc import Iterator
from copy import copy, deepcopy
from dataclasses import replace
from datetime import timedelta
from itertools import repeat
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Timer
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import SingleDeviceStrategy
from scipy.optimize import minimize
from torch import nn

from metercast.datamodules.batch import Dimensions, InputSpec
from metercast.datamodules.datamodule import LoadDataModule
from metercast.datamodules.errors import InputError, suggest
from metercast.datamodules.messages import Message
from metercast.datamodules.notes import Note, log
from metercast.lightning_modules.arguments import default_arguments, require
from metercast.lightning_modules.calibration import trust_in_validation
from metercast.lightning_modules.catalogue import GENERAL_MODEL, PRETRAINED_MODEL, find_model, models
from metercast.lightning_modules.checkpoints import Checkpoint
from metercast.lightning_modules.forecaster import Forecaster, Refit, StepPlan
from metercast.lightning_modules.networks.ensembles import Weighted
from metercast.lightning_modules.neural import NeuralForecaster
from metercast.lightning_modules.pretrained.weights import LATEST, read_weights
from metercast.lightning_modules.transfer import FINE_TUNING_SHARE, handed_down

MOST_POINTS = 2 * 10**7
LIMITS_OF_MEMBERS = ("max_steps", "max_epochs", "precision", "limit_train_batches")
SETTINGS_OF_MEMBERS: dict[str, dict[str, int]] = {
    "Chronos": {"context": 1024},
    "LinearRegression": {"most_windows": 200_000},
}


class Blend(Forecaster):
    """Trains several models, and weighs their forecasts so as to err least on the validation part.

    Args:
        members: Their names, such as [ProfileMLP,DayTransformer,Chronos]. An entry like {model: ProfileMLP,
            width: 64} has settings of its own. ProfileMLP and the pretrained DayTransformer by default.
        weights: The weights of the default's DayTransformer, if not the newest shipped ones.
        temperature: The covariates that the default's DayTransformer takes for the air's temperature.
    """

    source = "metercast"
    fitted_by = "its members"
    reads_covariates = "all"
    file_arguments = ("weights",)
    batch_size = 512

    def __init__(
        self,
        members: list[str | dict[str, Any]] | None = None,
        weights: str | None = None,
        temperature: list[str] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        wanted = "two models or more, such as [ProfileMLP,LinearRegression]"
        require(members is None or len(members) >= 2, "members", wanted)
        for name, value in (("weights", weights), ("temperature", temperature)):
            require(not (members and value), name, "left out. Put it into the entry of its member")
        members = members or default_members(
            weights or LATEST, **({"temperature": temperature} if temperature else {})
        )
        # A checkpoint names its members, so that a later default cannot change what it means.
        self.hparams.update(members=members, weights=None, temperature=None)
        # No submodules: only their networks are part of this model.
        self._members = [_member(entry) for entry in members]
        self.fewest_calibration_windows = min(member.fewest_calibration_windows for member in self._members)
        self.has_external_weights = any(member.has_external_weights for member in self._members)
        self._distribution_member = next(
            (number for number, member in enumerate(self._members) if member.knows_distribution), None
        )
        self.knows_distribution = self._distribution_member is not None

    def can_be_fine_tuned(self) -> bool:
        return all(member.can_be_fine_tuned() for member in self._members)

    def limitation(self, steps_per_day: int, span: int) -> str | None:
        return next(filter(None, (member.limitation(steps_per_day, span) for member in self._members)), None)

    def notes(self) -> list[Note]:
        return [note for member in self._members for note in self._as_part(member).notes()]

    def labels(self) -> dict[str, str]:
        return {label: why for member in self._members for label, why in member.labels().items()}

    def share_of_median(self) -> float:
        weights = torch.stack([network.weights for network in self._weighted]).mean(dim=0).cpu()
        return float(weights @ torch.tensor([member.share_of_median() for member in self._members]))

    def parameter_count(self) -> int:
        pretrained = [member for member in self._members if member.has_external_weights]
        return super().parameter_count() + sum(member.parameter_count() for member in pretrained)

    def input_spec(self, steps_per_day: int) -> InputSpec:
        specs = [member.input_spec(steps_per_day) for member in self._members]
        covariates = [spec.covariates for spec in specs]
        calendar = [spec.calendar or spec.covariates for spec in specs]
        windows = [spec.scoring_batches * spec.batch_size for spec in specs]
        return replace(
            super().input_spec(steps_per_day),
            history=max(spec.history for spec in specs),
            covariates=max(filter(None, covariates)) if all(covariates) else None,
            calendar=max(filter(None, calendar)) if all(calendar) else None,
            temperature=next((spec.temperature for spec in specs if spec.temperature is not None), None),
            scoring_batches=min(windows) / self.batch_size,
            shares_days=any(spec.shares_days for spec in specs),
            long_memory=any(spec.long_memory for spec in specs),
            longest_span=0
            if self._distribution_member is None
            else specs[self._distribution_member].longest_span,
        )

    def build_network(self, dimensions: Dimensions) -> nn.Module:
        has_covariates = dimensions.past_features > dimensions.calendar_features
        lookback, networks, steps_read = self.trained_on.settings.window[0], [], []
        for member in self._members:
            load, covariates = member.input_spec(dimensions.steps_per_day).steps(lookback, has_covariates)
            networks.append(self._as_part(member).assemble(replace(dimensions, lookback=load)))
            steps_read.append((load, covariates))
        return Weighted(networks, steps_read, dimensions.horizon, self._distribution_member)

    def start_training(self) -> None:
        """Train each member as a run of its own would, and then weigh them on the validation part."""
        errors, ready, data = [], [], self.windowed_data
        affordable = max(1, MOST_POINTS // (data.horizon * len(self.networks)))
        most = min(self.fewest_calibration_windows, affordable)
        for number, member in self._fitting_members():
            log.info(f"Member {number + 1}: {type(member).__name__}")
            plan = (self.member_trainer or self._train_alone)(member, number)
            for network, steps in zip(self._weighted, plan.best_steps or repeat(0), strict=False):
                network.best_steps[number], network.budgets[number] = steps, plan.budget or 0
            rows, member_errors = _validation_errors(member.to(self.trainer.strategy.root_device), most)
            errors.append(member_errors)
            ready.append(member.ready.cpu())
        self._weigh(rows, np.stack(errors, axis=-1), torch.stack(ready, dim=1).numpy())
        means = torch.stack([network.weights for network in self._weighted]).mean(dim=0)
        names = (type(member).__name__ for member in self._members)
        log.info("Weights: " + ", ".join(map("{} {:.2f}".format, names, means.tolist())))

    def repeat_training(self, best: Checkpoint, refit: Refit) -> None:
        def earlier(name: str) -> list[np.ndarray]:
            """Return a stored buffer as [predecessors, members], for each new model."""
            models = range(len(best.preparation.grouping.groups))
            values = [best.weights[f"networks.{model}.{name}"].numpy() for model in models]
            return handed_down(values, best.preparation, self.trained_on.preparation)

        for number, member in self._fitting_members():
            budget = int(earlier("budgets")[0][0, number])
            medians = [int(np.median(steps[:, number])) for steps in earlier("best_steps")]
            refit(member, StepPlan([steps if steps > 0 else budget for steps in medians], budget))
        for network, weights in zip(self._weighted, earlier("weights"), strict=True):
            network.weights.copy_(torch.from_numpy(weights.mean(axis=0)))
            network.weights /= network.weights.sum()
        self.ready.fill_(True)

    @property
    def _weighted(self) -> list[Weighted]:
        return [network for network in self.networks if isinstance(network, Weighted)]

    def _as_part(self, member: Forecaster) -> Forecaster:
        """Return a member as the Blend holds it. It is trained without quantiles, which add no weights."""
        part = copy(member)
        part.trained_on = self.trained_on
        part.quantiles = part.fitted_quantiles = self.network_quantiles if member.knows_distribution else ()
        return part

    def _fitting_members(self) -> Iterator[tuple[int, Forecaster]]:
        """Yield each member with its data, and take its networks over once the caller has trained it."""
        is_fine_tuned = self.ready.any() and self.can_be_fine_tuned()
        for number, member in enumerate(deepcopy(self._members)):
            member.is_member = True
            member.attach(self.windowed_data.for_member(member.input_spec(self.trained_on.steps_per_day)))
            if is_fine_tuned and isinstance(member, NeuralForecaster):
                member.learning_rate *= FINE_TUNING_SHARE
                member.ready.fill_(True)
                for network, own in zip(self._weighted, member.networks, strict=True):
                    own.load_state_dict(network.members[number].state_dict())
            yield number, member
            for network, trained in zip(self._weighted, member.networks, strict=True):
                network.members[number].load_state_dict(trained.state_dict())

    def _train_alone(self, member: Forecaster, number: int) -> StepPlan:
        """Train a member within the limits of the Blend's Trainer, without its callbacks and loggers."""
        outer, device = self.trainer, self.trainer.strategy.root_device
        timers = (callback for callback in outer.callbacks if isinstance(callback, Timer))  # type: ignore[attr-defined]
        seconds = next((timer.time_remaining() for timer in timers), None)
        trainer = Trainer(
            max_time=timedelta(seconds=seconds) if seconds else None,
            strategy=SingleDeviceStrategy(device),  # The member shares its work between the ranks by itself.
            accelerator=device.type,
            plugins=[LightningEnvironment()],
            **{name: getattr(outer, name) for name in LIMITS_OF_MEMBERS},
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=outer.progress_bar_callback is not None and outer.is_global_zero,
        )
        trainer.fit(member, datamodule=LoadDataModule.of(member.windowed_data))
        return StepPlan(member.best_steps or [], max(trainer.global_step, trainer.max_steps))

    def _weigh(self, rows: np.ndarray, errors: np.ndarray, ready: np.ndarray) -> None:
        """Choose each model's weights by the errors of its own rows. A member that diverged gets none."""
        model_of = np.full(len(self.windowed_data.panel.series), -1)
        for model, group in enumerate(self.windowed_data.groups[:-1]):
            model_of[group.rows] = model
        order = np.argsort(model_of[rows], kind="stable")
        by_model = np.split(errors[order], np.searchsorted(model_of[rows][order], np.arange(1, len(ready))))
        for model, network in enumerate(self._weighted):
            weights = np.zeros(errors.shape[1])
            if ready[model].any():
                weights[ready[model]] = best_weights(by_model[model][:, ready[model]])
            if self._distribution_member is not None:
                weights *= trust_in_validation(self)
                weights[self._distribution_member] += 1 - weights.sum()
            network.weights.copy_(torch.from_numpy(weights))
        self.ready.copy_(torch.from_numpy(ready.any(axis=1)))


def default_members(weights: str = LATEST, **settings: Any) -> list[str | dict[str, Any]]:
    """Return ProfileMLP and a DayTransformer with these weights and further settings."""
    return [GENERAL_MODEL, {"model": PRETRAINED_MODEL, **read_weights(weights).settings, **settings}]


def _validation_errors(member: Forecaster, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the Panel's row and the scaled error of each observed point, in about this many windows."""
    data, rows, errors = member.windowed_data, [np.zeros(0, np.int32)], [np.zeros(0)]
    for forecast in member.forecast_all(data.thinned_validation(most)):
        rows.append(forecast.rows[..., None].expand_as(forecast.observed)[forecast.observed].int().numpy())
        error = (forecast.scored_values - forecast.actual)[forecast.observed].numpy()
        errors.append(error / data.deviation_in("validation")[rows[-1]])
    return np.concatenate(rows), np.nan_to_num(np.concatenate(errors))


def _member(given: str | dict[str, Any]) -> Forecaster:
    settings = {"model": given} if isinstance(given, str) else dict(given)
    require("model" in settings, "members", "names, or entries like {model: ProfileMLP, width: 64}")
    name = str(settings.pop("model"))
    kind = find_model(name, {key: model for key, model in models().items() if model is not Blend})
    known = default_arguments(kind).keys() - {"quantiles"}
    for key in settings.keys() - known:
        problem = Message("{name} in {model.members} has no setting '{key}'. ", name=name, key=key)
        raise InputError(problem + suggest(key, known))
    from jsonargparse import ArgumentError, ArgumentParser  # Slow to import, and only a Blend needs it here.

    parser = ArgumentParser(exit_on_error=False)
    parser.add_class_arguments(kind, "member")
    try:
        parsed = parser.parse_object({"member": SETTINGS_OF_MEMBERS.get(name, {}) | settings})
        member = parser.instantiate(parsed).member
    except ArgumentError:
        problem = Message("{name} in {model.members} has a setting of the wrong type. Correct it.", name=name)
        raise InputError(problem) from None
    if member.input_spec(1).contextual_features:
        raise InputError(f"{name} reads a calendar of its own, so it cannot join a Blend. Leave it out.")
    return member


def best_weights(errors: np.ndarray) -> np.ndarray:
    """Return shares that add up to 1, for the least mean absolute error of [points, members]."""
    count = errors.shape[1]
    even = np.full(count, 1 / count)
    if not errors.any():
        return even
    errors = errors / np.abs(errors).mean(axis=0).max()

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        blended = errors @ weights
        return float(np.abs(blended).mean()), np.sign(blended) @ errors / len(errors)

    adding_up = {"type": "eq", "fun": lambda weights: weights.sum() - 1}
    bounds = [(0, 1)] * count
    result = minimize(loss, even, jac=True, method="SLSQP", bounds=bounds, constraints=adding_up, tol=1e-9)
    found = result.x.clip(0)
    # The loss has corners, at which the solver may stop short.
    return min([found / found.sum(), *np.eye(count)], key=lambda weights: loss(weights)[0])
