"""Let a policy search the table, many times at once, and train it by REINFORCE."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Bernoulli, Categorical

from benchmarks.tuners.table import VALIDATIONS, Table
from metercast.hpo.rl.policy import Range, SearchState, TuningPolicy

UPDATES, SEARCHES_PER_TASK, TRAININGS_PER_SEARCH = 120, 24, 10
RATE, WEIGHT_DECAY, ENTROPY = 0.03, 0.1, 0.003
OFFERED_SHARE, SHIFT, TRAIT_NOISE = 0.7, 0.2, 0.5
"""Each update hides some settings, shifts all, and blurs the traits, so that no task is learned by heart."""


@dataclass(frozen=True)
class Searches:
    """All are [searches, stretches between validations]."""

    best: Tensor
    """The finished setting with the least validation error after each stretch, or -1."""
    trials: Tensor
    """How many have been started."""
    log_probabilities: Tensor
    """Of the decisions before and after each stretch."""
    entropies: Tensor


def play(
    policy: TuningPolicy, table: Table, repeats: int, stretches: int, learning: bool = False
) -> Searches:
    """Search each task this many times. As in `tune`, the defaults come first."""
    task = torch.arange(len(table.tasks)).repeat_interleave(repeats)
    curves, finals = (torch.tensor(errors).log().float()[task] for errors in (table.curves, table.validation))
    lengths, searches = torch.tensor(table.lengths)[task], torch.arange(len(task))
    state = SearchState.untried(
        policy.positions_of(table.settings), policy.traits_of(table.traits)[task], VALIDATIONS
    )
    running, hidden = torch.zeros_like(task), torch.zeros_like(state.is_tried)
    if learning:
        shifts = SHIFT * torch.randn(len(table.tasks), 1, len(policy.ranges))[task]
        blur = TRAIT_NOISE * torch.randn(len(table.tasks), len(policy.trait_ranges))[task]
        state = replace(state, positions=state.positions + shifts, traits=(state.traits + blur).clamp(0, 1))
        hidden = (torch.rand(len(table.tasks), len(table.settings)) > OFFERED_SHARE)[task]
        running[::4] = -1  # A user's space may lack the defaults.
    state.is_tried[:, 0], seen = running == 0, torch.zeros_like(task)
    record = []
    for _ in range(stretches):
        log_probability, entropy = torch.zeros(len(task)), torch.zeros(len(task))
        if len(idle := searches[(running < 0) & ~(state.is_tried | hidden).all(dim=1)]):
            choice = Categorical(
                logits=policy.preferences(state.of(idle)).masked_fill(hidden[idle], -math.inf)
            )
            running[idle], seen[idle] = (chosen := choice.sample()), 0
            state.is_tried[idle, chosen] = True
            log_probability[idle], entropy[idle] = choice.log_prob(chosen), choice.entropy()
        busy = searches[running >= 0]
        state.curves[busy, running[busy], seen[busy]] = curves[busy, running[busy], seen[busy]]
        seen[busy] += 1
        has_ended = seen[busy] == lengths[busy, running[busy]]
        ended, going = busy[has_ended], busy[~has_ended]
        for known, whole in ((state.curves, curves), (state.finals, finals)):
            known[ended, running[ended]] = whole[ended, running[ended]]
        running[ended] = -1
        if len(going := going[state.finals[going].isfinite().any(dim=1)]):
            decision = Bernoulli(logits=policy.giving_up(state.of(going), running[going]))
            gives_up = decision.sample() if learning else (decision.logits > 0).float()
            log_probability[going] += decision.log_prob(gives_up)
            entropy[going] += decision.entropy()
            running[going[gives_up > 0]] = -1
        least, best = state.finals.min(dim=1)
        record.append((best.masked_fill(least.isinf(), -1), state.is_tried.sum(1), log_probability, entropy))
    return Searches(*(torch.stack(column, dim=1) for column in zip(*record, strict=True)))


def regrets(table: Table) -> np.ndarray:
    """Return [tasks, settings]: each final validation error above the task's least, on one scale."""
    gaps = np.log(table.validation / table.validation.min(axis=1, keepdims=True))
    return np.asarray(np.log1p(gaps / (np.median(gaps, axis=1, keepdims=True) / 4 + 1e-9)).clip(max=4))


def learn(table: Table, updates: int = UPDATES, seed: int = 0) -> TuningPolicy:
    """Train a policy. The reward of each stretch is the negative regret of the best finished trial."""
    torch.manual_seed(seed)
    values = {name: [traits[name] for traits in table.traits] for name in table.traits[0]}
    policy = TuningPolicy(table.ranges, {name: Range(min(x), max(x), True) for name, x in values.items()})
    optimizer = torch.optim.AdamW(policy.parameters(), RATE, (0.8, 0.99), weight_decay=WEIGHT_DECAY)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, updates)
    by_setting = torch.tensor(regrets(table)).float()
    by_setting = torch.cat([by_setting, by_setting.amax(dim=1, keepdim=True)], dim=1)  # -1 is no setting.
    for _ in range(updates):
        played = play(policy, table, SEARCHES_PER_TASK, TRAININGS_PER_SEARCH * VALIDATIONS, learning=True)
        regret = by_setting.gather(1, played.best.view(len(by_setting), -1) % by_setting.shape[1])
        advantages = _advantages(regret.view(len(by_setting), SEARCHES_PER_TASK, -1)).flatten(0, 1)
        optimizer.zero_grad()
        (-advantages * played.log_probabilities - ENTROPY * played.entropies).mean().backward()
        optimizer.step()
        schedule.step()
    return policy.requires_grad_(False)


def _advantages(regret: Tensor) -> Tensor:
    """Take [tasks, searches, stretches]. The baseline of each task and time is linear in the regret."""
    returns = -regret.flip(-1).cumsum(-1).flip(-1)
    before = torch.cat([torch.zeros_like(regret[..., :1]), regret[..., :-1]], dim=-1)
    returns, before = (values - values.mean(dim=1, keepdim=True) for values in (returns, before))
    slope = (returns * before).sum(dim=1, keepdim=True) / (before.square().sum(dim=1, keepdim=True) + 1e-3)
    advantages = returns - slope * before
    return advantages / (advantages.std() + 1e-9)
