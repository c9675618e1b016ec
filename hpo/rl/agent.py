"""The policy network and its training by REINFORCE (Williams), with a baseline, entropy bonus and replay."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from metercast.datamodules.errors import InputError
from metercast.datamodules.preparation.preparation import derive_seed

HIDDEN = 32
NEIGHBOURHOOD = 1.0
"""How far the evidence on one part of a range reaches, in bins."""
BASELINE_MEMORY = 0.7
LARGEST_IMPORTANCE = 1.0
"""Larger weights are cut, which trades a little bias for far less variance."""
UNUSED = -1
"""Stands in place of a choice, for a setting that did not apply."""


class Policy(nn.Module):
    """The settings are drawn independently, given the state. At first all choices are equally likely."""

    smoothing: Tensor

    def __init__(self, state_size: int, counts: Sequence[int], ordered: Sequence[bool]) -> None:
        super().__init__()
        self.counts = list(counts)
        self.preference = nn.Parameter(torch.zeros(sum(counts)))
        self.by_state = None
        if state_size:
            self.by_state = nn.Sequential(
                nn.Linear(state_size, HIDDEN), nn.Tanh(), nn.Linear(HIDDEN, sum(counts), bias=False)
            )
            nn.init.zeros_(self.by_state.get_parameter("2.weight"))
        settings = zip(counts, ordered, strict=True)
        blocks = [_smoothing(count) if is_ordered else torch.eye(count) for count, is_ordered in settings]
        self.register_buffer("smoothing", torch.block_diag(*blocks), persistent=False)

    def forward(self, states: Tensor) -> list[Tensor]:
        """Return the log-probabilities [decisions, choices] of each setting."""
        logits = self.preference.expand(len(states), -1)
        if self.by_state is not None:
            # Scaled, so that a step of the optimiser moves both terms alike.
            logits = logits + self.by_state(states) / HIDDEN**0.5
        return [functional.log_softmax(part, -1) for part in (logits @ self.smoothing).split(self.counts, -1)]


def _smoothing(count: int) -> Tensor:
    distances = torch.arange(count)[:, None] - torch.arange(count)
    return functional.normalize(torch.exp(-0.5 * (distances / NEIGHBOURHOOD) ** 2), dim=0)


@dataclass(frozen=True)
class AgentSettings:
    """How the agent learns.

    Args:
        learning_rate: Adam's rate for the policy. At 0 the agent chooses at random.
        discount: What a reward counts for an action, per action that lies between them.
        entropy: The bonus for keeping choices open.
        batch_episodes: Episodes per update.
        updates: Gradient steps per update.
        replay: Earlier decisions to learn from again, weighted by importance. 0 for none.
    """

    learning_rate: float = 0.05
    discount: float = 0.5
    entropy: float = 0.05
    batch_episodes: int = 2
    updates: int = 2
    replay: int = 64

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            least, most = int(name in ("batch_episodes", "updates")), 1 if name == "discount" else math.inf
            if not least <= value <= most or math.isinf(value):
                wanted = "from 0 to 1" if name == "discount" else f"{least} or more"
                raise InputError(f"--agent.{name} must be {wanted}.")


@dataclass(frozen=True)
class Decisions:
    states: Tensor
    """[decisions, state size]"""
    choices: Tensor
    """int64 [decisions, settings]"""
    log_probabilities: Tensor
    """[decisions]: the log-probability of the choices, under the policy that made them."""
    advantages: Tensor
    """[decisions]"""

    def __getitem__(self, rows: slice) -> "Decisions":
        return Decisions(**{name: tensor[rows] for name, tensor in vars(self).items()})

    def __add__(self, later: "Decisions") -> "Decisions":
        return Decisions(*map(torch.cat, zip(vars(self).values(), vars(later).values(), strict=True)))


def discounted_returns(rewards: Tensor, discount: float) -> Tensor:
    """Return the discounted sums of the rewards to come, along the last dimension."""
    steps = torch.arange(rewards.shape[-1])
    ahead = steps[:, None] - steps
    return rewards @ torch.where(ahead >= 0, discount ** ahead.clamp(min=0), 0.0).to(rewards.dtype)


class Agent:
    def __init__(
        self,
        state_size: int,
        counts: Sequence[int],
        ordered: Sequence[bool],
        settings: AgentSettings,
        seed: int,
    ) -> None:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(derive_seed(seed, "policy"))
            self.policy = Policy(state_size, counts, ordered)
        self.settings = settings
        betas = (0.5, 0.99)
        self._optimizer = torch.optim.Adam(self.policy.parameters(), settings.learning_rate, betas=betas)
        self._random = torch.Generator().manual_seed(seed)
        self._baseline: float | None = None
        no_choices = torch.zeros(0, len(counts), dtype=torch.int64)
        self._memory = Decisions(torch.zeros(0, state_size), no_choices, *torch.zeros(2, 0))
        self._waiting = self._memory

    @torch.no_grad()
    def probabilities(self, state: Tensor) -> list[Tensor]:
        return [log_p[0].exp() for log_p in self.policy(state[None])]

    def choose(self, state: Tensor) -> Tensor:
        return torch.cat([p.multinomial(1, generator=self._random) for p in self.probabilities(state)])

    def log_probability(self, states: Tensor, choices: Tensor) -> Tensor:
        chosen = [
            log_p.gather(1, column.clamp(min=0)[:, None])[:, 0] * (column != UNUSED)
            for log_p, column in zip(self.policy(states), choices.T, strict=True)
        ]
        return torch.stack(chosen).sum(dim=0)

    def learn(self, states: Tensor, choices: Tensor, rewards: Sequence[float]) -> None:
        """Take in an episode, and update the policy if that fills a batch."""
        with torch.no_grad():
            likelihood = self.log_probability(states, choices)
        self._waiting += Decisions(states, choices, likelihood, self._advantages(rewards))
        if len(self._waiting.states) >= self.settings.batch_episodes * len(rewards):
            # Rewards shrink as a network trains, so each batch is put on one scale before it is stored.
            raw = self._waiting.advantages
            scaled = (raw - raw.mean()) / (raw.std() + 1e-12) if len(raw) > 1 else raw.sign()
            decisions = self._memory + replace(self._waiting, advantages=scaled.float())
            self.improve(decisions)
            self._memory = decisions[max(0, len(decisions.states) - self.settings.replay) :]
            self._waiting = self._waiting[:0]

    def improve(self, decisions: Decisions) -> None:
        """Follow the policy gradient. A decision counts less the less likely the policy now makes it."""
        with torch.enable_grad():
            for _ in range(self.settings.updates):
                likelihood = self.log_probability(decisions.states, decisions.choices)
                ratios = (likelihood.detach() - decisions.log_probabilities).exp()
                weights = ratios.clamp(max=LARGEST_IMPORTANCE)
                weights = weights / weights.sum().clamp(min=1e-12)
                advantages = decisions.advantages - weights @ decisions.advantages
                log_probabilities = self.policy(decisions.states)
                entropy = sum(-(log_p.exp() * log_p).sum(-1).mean() for log_p in log_probabilities)
                self._optimizer.zero_grad()
                (-(weights * advantages) @ likelihood - self.settings.entropy * entropy).backward()
                self._optimizer.step()

    def state_dict(self) -> dict[str, Any]:
        return {
            "policy": self.policy.state_dict(),
            "optimizer": self._optimizer.state_dict()["state"],
            "random": self._random.get_state(),
            "baseline": self._baseline,
            "memory": vars(self._memory),
            "waiting": vars(self._waiting),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.policy.load_state_dict(state["policy"])
        self._optimizer.load_state_dict({**self._optimizer.state_dict(), "state": state["optimizer"]})
        self._random.set_state(state["random"])
        self._baseline = state["baseline"]
        self._memory, self._waiting = Decisions(**state["memory"]), Decisions(**state["waiting"])

    def _advantages(self, rewards: Sequence[float]) -> Tensor:
        """Compute each return, less what it would be if all rewards were the earlier running mean."""
        baselines = []
        for reward in rewards:
            baseline = reward if self._baseline is None else self._baseline
            baselines.append(baseline)
            self._baseline = BASELINE_MEMORY * baseline + (1 - BASELINE_MEMORY) * reward
        rewards_and_ones = torch.tensor([list(rewards), [1.0] * len(rewards)], dtype=torch.float64)
        returns, spans = discounted_returns(rewards_and_ones, self.settings.discount)
        return returns / spans - torch.tensor(baselines, dtype=torch.float64)
