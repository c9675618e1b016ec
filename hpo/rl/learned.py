"""The learned policy as an Optuna sampler and pruner. Its state is rebuilt from the study's trials."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import optuna
import torch
from optuna.distributions import BaseDistribution
from optuna.trial import FrozenTrial, TrialState

from metercast.config.layers import FlatSettings, layer_from
from metercast.config.members import member_defaults
from metercast.config.run_config import RunConfig
from metercast.datamodules.windows.windowed import WindowedData
from metercast.hpo.rl.agent_files import SHIPPED, read_agent
from metercast.hpo.rl.bins import Bins
from metercast.hpo.rl.policy import SearchState, TuningPolicy
from metercast.hpo.spaces.distributions import Parameter
from metercast.hpo.spaces.space import Space
from metercast.lightning_modules.neural import VALIDATIONS_PER_BUDGET, NeuralForecaster

CANDIDATES = 256
MOST_TRIALS_REMEMBERED = 300


def task_traits(config: RunConfig, data: WindowedData) -> dict[str, float]:
    """Return what a policy is told of a task before the first trial."""
    model, steps = config.model.build(), config.trainer.get("max_steps", -1)
    if steps < 0:
        epoch, epochs = len(data.train_dataloader()), config.trainer.get("max_epochs") or -1
        budget = model.default_steps(epoch) if isinstance(model, NeuralForecaster) else epoch
        steps = epochs * epoch if epochs > 0 else budget
    ratios = data.naive_error / data.deviation
    return {
        "steps": steps,
        "width": config.model.plain_arguments.get("d_model", 1),
        "horizon": data.horizon,
        "noise": round(float(np.median(ratios[np.isfinite(ratios)].tolist() or [1.0])), 3),
    }


@dataclass(frozen=True)
class Guide:
    """A policy, and what it needs to know of one search."""

    policy: TuningPolicy
    parameters: Mapping[str, Parameter]
    fixed: FlatSettings
    """The values of the policy's settings where they are not searched."""
    traits: Mapping[str, float]

    @classmethod
    def of(
        cls, space: Space, config: RunConfig, data: WindowedData, policy: TuningPolicy | None = None
    ) -> "Guide | None":
        """Return the guide of this policy or the model's shipped one, if it knows all searched settings."""
        if policy is None and (path := SHIPPED / f"{config.model.name}.pt").exists():
            policy = TuningPolicy.from_plain(read_agent(path, "the installation")["policy"])
        if policy is None or space.parameters.keys() - policy.ranges:
            return None
        values = member_defaults(config.model) | layer_from(config.to_plain()).values
        if policy.ranges.keys() - values.keys():
            return None  # Another model, or a Blend of other members.
        fixed = {name: values[name] for name in policy.ranges}
        return cls(policy, space.parameters, fixed, task_traits(config, data))

    def settings_of(self, drawn: Mapping[str, Any]) -> FlatSettings:
        return self.fixed | {name: float(self.parameters[name].value(draw)) for name, draw in drawn.items()}

    def state_of(self, trials: Sequence[FrozenTrial], candidates: Sequence[Mapping[str, Any]]) -> SearchState:
        """Return the state of one search, whose settings are those of the trials and then the candidates."""
        drawn = [*(trial.params for trial in trials), *candidates]
        curves = [
            list(map(_log, dict(sorted(trial.intermediate_values.items())).values())) for trial in trials
        ]
        state = SearchState.untried(
            self.policy.positions_of([self.settings_of(draws) for draws in drawn]),
            self.policy.traits_of([self.traits]),
            max([VALIDATIONS_PER_BUDGET, *map(len, curves)]),
        )
        state.is_tried[0, : len(trials)] = True
        for number, (trial, curve) in enumerate(zip(trials, curves, strict=True)):
            state.curves[0, number, : len(curve)] = torch.tensor(curve)
            if trial.state == TrialState.COMPLETE and trial.value is not None:
                state.finals[0, number] = _log(trial.value)
                # It may have stopped early, or have been trained without validations.
                state.curves[0, number, len(curve) :] = curve[-1] if curve else _log(trial.value)
        return state


class LearnedSampler(optuna.samplers.BaseSampler):
    """Draws candidates from the space, and lets the policy pick one."""

    def __init__(self, guide: Guide, seed: int) -> None:
        self._guide, self._random = guide, np.random.default_rng(seed)
        self._space = {name: parameter.drawn_from for name, parameter in guide.parameters.items()}

    def infer_relative_search_space(self, study: optuna.Study, trial: FrozenTrial) -> dict[str, Any]:
        return self._space

    def sample_relative(self, study: optuna.Study, trial: FrozenTrial, search_space: Any) -> dict[str, Any]:
        trials = _earlier_trials(study, trial)
        drawn = [
            {name: self._draw(source) for name, source in self._space.items()} for _ in range(CANDIDATES)
        ]
        tried = {repr(self._guide.settings_of(past.params)) for past in trials}
        by_settings = {repr(self._guide.settings_of(draws)): draws for draws in drawn}
        candidates = [draws for settings, draws in by_settings.items() if settings not in tried] or drawn[:1]
        logits = self._guide.policy.preferences(self._guide.state_of(trials, candidates))[0, len(trials) :]
        return candidates[int(np.argmax(logits.numpy() + self._random.gumbel(size=len(candidates))))]

    def sample_independent(
        self, study: optuna.Study, trial: FrozenTrial, param_name: str, param_distribution: BaseDistribution
    ) -> Any:
        return self._draw(param_distribution)

    def _draw(self, source: BaseDistribution) -> Any:
        return Bins(source).quantile(self._random.random())


class LearnedPruner(optuna.pruners.BasePruner):
    def __init__(self, guide: Guide) -> None:
        self._guide = guide

    def prune(self, study: optuna.Study, trial: FrozenTrial) -> bool:
        trials = [*_earlier_trials(study, trial), trial]
        state, running = self._guide.state_of(trials, []), torch.tensor([len(trials) - 1])
        return bool(self._guide.policy.giving_up(state, running) > 0)


def _earlier_trials(study: optuna.Study, trial: FrozenTrial) -> list[FrozenTrial]:
    """Return the other trials that tell of their settings: all that ended by themselves, or have a curve."""
    trials = [
        past
        for past in study.get_trials(deepcopy=False)
        if past.number != trial.number
        and past.user_attrs.get("outcome") not in ("interrupted", "repeated")
        and ("outcome" in past.user_attrs or past.intermediate_values)
    ]
    trials.sort(key=lambda past: (past.state != TrialState.COMPLETE, past.value or 0))
    return trials[:MOST_TRIALS_REMEMBERED]


def _log(error: float) -> float:
    return math.log(max(error, 1e-12))
