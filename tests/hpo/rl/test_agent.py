import math
from dataclasses import replace

import numpy as np
import optuna
import pytest
import torch
from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution

from metercast.hpo.rl.agent import Agent, AgentSettings, Decisions, discounted_returns
from metercast.hpo.rl.sampler import SETTINGS, ReinforceSampler

SEEDS = range(4)
COUNTS, BEST = [5, 5, 5, 5, 5], torch.tensor([1, 4, 0, 2, 3])
SPACE = {
    "rate": FloatDistribution(1e-5, 1e-1, log=True),
    "layers": IntDistribution(1, 6),
    **{name: CategoricalDistribution(list("abcd")) for name in "xyz"},
}


def play(agent, episodes, state_at, reward_of):
    rewards = []
    for episode in range(episodes):
        states = torch.stack([state_at(4 * episode + step) for step in range(4)])
        choices = torch.stack([agent.choose(state) for state in states])
        rewards += map(reward_of, states, choices)
        agent.learn(states, choices, rewards[-4:])
    return rewards


def search_for_the_best(seed, **settings):
    agent = Agent(2, COUNTS, [False] * 5, AgentSettings(**settings), seed)
    noise = np.random.default_rng(seed)
    play(
        agent, 60, lambda _: torch.ones(2), lambda _, choice: noise.normal(-int((choice != BEST).sum()), 0.3)
    )
    return math.prod(
        float(each[best]) for each, best in zip(agent.probabilities(torch.ones(2)), BEST, strict=True)
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_the_agent_finds_the_best_of_3125_settings_unless_its_rate_is_zero(seed):
    assert search_for_the_best(seed) > 0.5
    assert search_for_the_best(seed, learning_rate=0) == pytest.approx(1 / 3125, rel=1e-4)


def test_replay_keeps_teaching_what_an_earlier_batch_showed():
    def after_a_silent_batch(replay):
        agent = Agent(
            0, [2], [False], AgentSettings(replay=replay, batch_episodes=1, discount=0, entropy=0), 0
        )
        agent.learn(torch.zeros(2, 0), torch.tensor([[0], [1]]), [1, 0])
        for _ in range(5):
            agent.learn(torch.zeros(2, 0), torch.tensor([[1], [1]]), [0.7, 0.7])
        return agent.probabilities(torch.zeros(0))[0][0]

    assert after_a_silent_batch(replay=64) > after_a_silent_batch(replay=0) + 0.1


@pytest.mark.parametrize(("earlier_probability", "favoured"), [(0.25, 0), (0.9, 1)])
def test_a_decision_that_the_policy_has_left_behind_counts_less(earlier_probability, favoured):
    agent = Agent(0, [4], [False], AgentSettings(updates=1, entropy=0), 0)
    likelihoods = torch.tensor([earlier_probability, 0.25, 0.25]).log()
    agent.improve(
        Decisions(torch.zeros(3, 0), torch.tensor([[0], [1], [2]]), likelihoods, torch.tensor([2.0, 1, -2]))
    )
    assert agent.policy.preference.grad.argmin() == favoured


@pytest.mark.parametrize("seed", SEEDS)
def test_it_learns_an_action_that_depends_on_the_state(seed):
    agent, random, states = (
        Agent(3, [3], [False], AgentSettings(), seed),
        np.random.default_rng(seed),
        torch.eye(3),
    )
    play(agent, 80, lambda _: states[random.integers(3)], lambda state, choice: float(state[choice]))
    assert all(agent.probabilities(state)[0][best] > 0.8 for best, state in enumerate(states))


def test_returns_are_discounted():
    assert discounted_returns(torch.tensor([1.0, 2.0, 4.0]), 0.5).tolist() == [3, 4, 4]


def test_the_entropy_bonus_reopens_a_settled_choice():
    agent = Agent(0, [2], [False], AgentSettings(updates=20), 0)
    agent.policy.preference.data[0] = 3
    agent.improve(Decisions(torch.zeros(1, 0), torch.tensor([[0]]), torch.zeros(1), torch.zeros(1)))
    assert 0.5 < agent.probabilities(torch.zeros(0))[0][0] < 0.9


def objective(trial):
    misses = sum(trial.suggest_categorical(name, list("abcd")) != "c" for name in "xyz")
    rate, layers = trial.suggest_float("rate", 1e-5, 1e-1, log=True), trial.suggest_int("layers", 1, 6)
    return abs(math.log10(rate) + 2.2) + abs(layers - 2) / 2 + misses


def test_the_sampler_beats_random_search_unless_its_rate_is_zero():
    def best_values(make):
        studies = [optuna.create_study(sampler=make(seed)) for seed in SEEDS]
        for study in studies:
            study.optimize(objective, 60)
        return np.array([study.best_value for study in studies])

    learning = best_values(lambda seed: ReinforceSampler(SPACE, seed))
    frozen = best_values(lambda seed: ReinforceSampler(SPACE, seed, replace(SETTINGS, learning_rate=0)))
    assert np.median(learning) < 0.1
    assert 3 * learning.mean() < min(frozen.mean(), best_values(optuna.samplers.RandomSampler).mean())


def test_a_new_sampler_rebuilds_the_policy_from_the_stored_trials():
    study = optuna.create_study(sampler=ReinforceSampler(SPACE, 0))
    study.optimize(objective, 15)
    rebuilt, own = ReinforceSampler(SPACE, 1).probabilities(study), study.sampler.probabilities(study)
    np.testing.assert_equal(rebuilt, own)
    assert own["x"].max() > 0.4
