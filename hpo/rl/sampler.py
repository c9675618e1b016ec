"""The agent's policy gradient as an Optuna sampler. A trial is an episode of one action, without a state."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import optuna
import torch
from optuna.distributions import BaseDistribution
from optuna.trial import FrozenTrial, TrialState
from scipy.stats import rankdata

from metercast.hpo.rl.agent import UNUSED, Agent, AgentSettings, Decisions
from metercast.hpo.rl.bins import Bins

SETTINGS = AgentSettings(learning_rate=0.2, entropy=0.15, replay=128)
TRIALS_BEFORE_LEARNING = 4
NO_STATE = torch.zeros(0)


class ReinforceSampler(optuna.samplers.BaseSampler):
    """The policy is rebuilt from the stored trials in the order that they ended, so all workers share it."""

    def __init__(
        self, space: Mapping[str, BaseDistribution], seed: int, settings: AgentSettings = SETTINGS
    ) -> None:
        self._bins = {name: Bins(source) for name, source in space.items()}
        self._settings, self._random = settings, np.random.default_rng(seed)
        self._forget()

    def infer_relative_search_space(self, study: optuna.Study, trial: FrozenTrial) -> dict[str, Any]:
        return {}

    def sample_relative(self, study: optuna.Study, trial: FrozenTrial, search_space: Any) -> dict[str, Any]:
        return {}

    def sample_independent(
        self, study: optuna.Study, trial: FrozenTrial, param_name: str, param_distribution: BaseDistribution
    ) -> Any:
        shares = self.probabilities(study)[param_name]
        return self._bins[param_name].draw(self._random.choice(len(shares), p=shares), self._random.random())

    def probabilities(self, study: optuna.Study) -> dict[str, np.ndarray]:
        self._catch_up(study)
        shares = [p.double().numpy() for p in self._agent.probabilities(NO_STATE)]
        return {name: p / p.sum() for name, p in zip(self._bins, shares, strict=True)}

    def _forget(self) -> None:
        counts = [bins.count for bins in self._bins.values()]
        self._agent = Agent(0, counts, [bins.ordered for bins in self._bins.values()], self._settings, 0)
        self._learned: list[FrozenTrial] = []
        self._choices: list[list[int]] = []
        self._likelihoods: list[float] = []

    def _catch_up(self, study: optuna.Study) -> None:
        ended = list(filter(_is_informative, study.get_trials(deepcopy=False)))
        ended.sort(key=lambda trial: (trial.datetime_complete, trial.number))
        learned = [trial.number for trial in self._learned]
        if [trial.number for trial in ended[: len(learned)]] != learned:
            self._forget()
        for trial in ended[len(self._learned) :]:
            self._learn(trial)

    def _learn(self, trial: FrozenTrial) -> None:
        choices = [
            bins.number_of(trial.params[name]) if name in trial.params else UNUSED
            for name, bins in self._bins.items()
        ]
        # The policy of now stands in for the one that drew it, which with one worker is the same.
        with torch.no_grad():
            likelihood = self._agent.log_probability(NO_STATE[None], torch.tensor([choices]))
        self._learned.append(trial)
        self._choices.append(choices)
        self._likelihoods.append(float(likelihood))
        if len(self._learned) >= TRIALS_BEFORE_LEARNING:
            latest = slice(-1 - self._settings.replay, None)
            rewards = _rewards(self._learned[latest])
            states, chosen = torch.zeros(len(rewards), 0), torch.tensor(self._choices[latest])
            self._agent.improve(Decisions(states, chosen, torch.tensor(self._likelihoods[latest]), rewards))


def _is_informative(trial: FrozenTrial) -> bool:
    """Return whether a trial tells of its settings, unlike one that was interrupted or lost its worker."""
    failed = trial.state == TrialState.FAIL and trial.user_attrs.get("outcome") == "failed"
    return failed or trial.state in (TrialState.COMPLETE, TrialState.PRUNED)


def _rewards(trials: Sequence[FrozenTrial]) -> torch.Tensor:
    """Reward trials by rank, as one that diverged would drown all differences. Unfinished ones come last."""
    values = [trial.value if trial.state == TrialState.COMPLETE else math.inf for trial in trials]
    rewards = -rankdata(values)
    return torch.tensor((rewards - rewards.mean()) / (rewards.std() + 1e-12), dtype=torch.float32)
