"""RLIDT (Jalali et al.): the agent picks a Transformer's settings while it trains."""

from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import numpy as np
import torch

from metercast.config.layers import FlatSettings
from metercast.datamodules.errors import InputError, list_names
from metercast.datamodules.preparation.preparation import derive_seed
from metercast.datamodules.progress import ProgressBar
from metercast.hpo.rl.agent import Agent, AgentSettings
from metercast.hpo.rl.agent_files import WITH_SHARED_WEIGHTS, StoredAgent, write_agent
from metercast.hpo.rl.environment import SharedWeights
from metercast.hpo.spaces.identity import Identity

FAILURE_COST = 4
"""A diverged action is rewarded as if it had left this many times the error before it."""
LARGEST_SETBACK = 1.25
"""All later actions inherit the weights, so one that multiplies the error by more is judged but undone."""
RATE = "model.learning_rate"


@dataclass
class ActionHistory:
    """The actions so far. Each list has an entry per action."""

    episodes: list[int] = field(default_factory=list)
    choices: list[list[int]] = field(default_factory=list)
    errors: list[float | None] = field(default_factory=list)
    probabilities: list[list[float]] = field(default_factory=list)
    """The policy's probabilities of all choices, one setting after another."""

    @property
    def finished_episodes(self) -> int:
        return self.episodes[-1] + 1 if self.episodes else 0


class Rlidt:
    def __init__(
        self, choices: dict[str, list[Any]], weights: SharedWeights, settings: AgentSettings, seed: int
    ) -> None:
        self.choices, self.weights, self.history = choices, weights, ActionHistory()
        counts = [len(values) for values in choices.values()]
        self.agent = Agent(len(weights.state), counts, [False] * len(counts), settings, seed)

    def settings_of(self, numbers: list[int]) -> FlatSettings:
        return {name: self.choices[name][number] for name, number in zip(self.choices, numbers, strict=True)}

    def warm_up(self, actions: int, seed: int) -> None:
        """Train under each choice alike, or a reward would mostly measure the cost of switching to it."""
        random = np.random.default_rng(derive_seed(seed, "warm-up"))
        # A rate has no weights of its own to train, and a high one would wreck those of the other choices.
        middle_rate = {RATE: geometric_mean(self.choices[RATE])} if RATE in self.choices else {}
        with closing(ProgressBar("Actions of the warm-up", actions)) as progress:
            for _ in range(actions):
                drawn = self.settings_of(random.integers(self.agent.policy.counts).tolist())
                self.weights.act(drawn | middle_rate)
                progress.advance()

    def play_episode(self, actions: int) -> None:
        history, episode = self.history, self.history.finished_episodes
        states, rewards = [], []
        for _ in range(actions):
            states.append(self.weights.state)
            numbers = self.agent.choose(states[-1]).tolist()
            error = self.weights.act(self.settings_of(numbers), LARGEST_SETBACK)
            rewards.append(-FAILURE_COST * self.weights.error if error is None else -error)
            history.episodes.append(episode)
            history.choices.append(numbers)
            history.errors.append(error)
            history.probabilities.append(torch.cat(self.agent.probabilities(states[-1])).tolist())
        self.agent.learn(torch.stack(states), torch.tensor(history.choices[-actions:]), rewards)

    def favourite(self) -> FlatSettings:
        """Return each setting's likeliest choice in the present state, of those that trained soundly."""
        actions = zip(self.history.choices, self.history.errors, strict=True)
        sound = [numbers for numbers, error in actions if error is not None]
        if not sound:
            raise InputError("The training diverged under every action. Lower the space's learning rates.")
        shares = [row.tolist() for row in self.agent.probabilities(self.weights.state)]
        tried = [sorted(set(column)) for column in zip(*sound, strict=True)]
        likeliest = [max(numbers, key=row.__getitem__) for numbers, row in zip(tried, shares, strict=True)]
        return self.settings_of(likeliest)

    def save(self, path: Path, identity: Identity) -> None:
        content = {
            "choices": self.choices,
            "identity": identity,
            "agent": self.agent.state_dict(),
            "shared_weights": self.weights.snapshot(),
            "history": vars(self.history),
        }
        write_agent(path, WITH_SHARED_WEIGHTS, content)

    def resume(self, stored: StoredAgent) -> None:
        self.agent.load_state_dict(stored["agent"])
        self.weights.restore(stored["shared_weights"])
        self.history = ActionHistory(**stored["history"])

    def start_from(self, stored: StoredAgent) -> None:
        """Take over only an earlier agent's policy, as its rewards and memories belong to one training."""
        if list(stored["choices"].items()) != list(self.choices.items()):
            offered = list_names(f"{name} {values}" for name, values in stored["choices"].items())
            raise InputError(f"The agent of --agent_from chooses among {offered}. Use the same --space.")
        try:
            self.agent.policy.load_state_dict(stored["agent"]["policy"])
        except RuntimeError:
            size = len(stored["shared_weights"]["state"])
            raise InputError(f"The agent of --agent_from needs --model.d_model {size}. Use that.") from None
