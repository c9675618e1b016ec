"""Searches as look-ups in the table. Each starts with the defaults, as `tune` does."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
import optuna
import torch
from optuna.trial import TrialState

from benchmarks.tuners.learning import play, regrets
from benchmarks.tuners.table import VALIDATIONS, Table
from metercast.hpo.rl.policy import TuningPolicy
from metercast.hpo.studies.samplers import named_pruner, tpe_sampler

STRETCHES = 25 * VALIDATIONS
Trial = tuple[int, int, bool]
"""The setting, the stretches that it took, and whether it was finished."""


@dataclass(frozen=True)
class Progress:
    """Both are [tasks, seeds, stretches]."""

    best: np.ndarray
    """The finished setting with the least validation error so far."""
    trials: np.ndarray
    """How many have been started."""

    def after_steps_of(self, trainings: float) -> np.ndarray:
        return self.best[..., int(trainings * VALIDATIONS) - 1]

    def after_trials(self, trials: int) -> tuple[np.ndarray, float]:
        """Return the best settings, and the mean steps that they cost, in whole trainings."""
        stretches = (self.trials <= trials).sum(axis=-1, keepdims=True)
        return np.take_along_axis(self.best, stretches - 1, -1)[..., 0], stretches.mean() / VALIDATIONS


def random_search(table: Table, seeds: int) -> Progress:
    def trials(task: int, seed: int) -> Iterator[Trial]:
        order = np.random.default_rng([task, seed]).permutation(np.arange(1, len(table.settings)))
        return _whole_trainings(table, task, order)

    return _each(table, seeds, trials)


def best_in_order(table: Table, learned_from: Table) -> Progress:
    """Try the settings in the order of their mean regret on other tasks."""
    order = 1 + np.argsort(regrets(learned_from).mean(axis=0)[1 : len(table.settings)])
    return _each(table, 1, lambda task, _: _whole_trainings(table, task, order))


def agent(table: Table, seeds: int, policy: TuningPolicy) -> Progress:
    torch.manual_seed(0)
    played, shape = play(policy, table, seeds, STRETCHES), (len(table.tasks), seeds, STRETCHES)
    return Progress(played.best.clamp(min=0).numpy().reshape(shape), played.trials.numpy().reshape(shape))


def tpe(table: Table, seeds: int, pruner: str) -> Progress:
    """Optuna's own sampler and pruner search. Each proposal is moved to the nearest untried setting."""
    parameters, ranges = table.space.parameters, table.ranges
    sources = {name: parameter.drawn_from for name, parameter in parameters.items()}
    positions = np.array([[ranges[name].position(row[name]) for name in ranges] for row in table.settings])

    def trials(task: int, seed: int) -> Iterator[Trial]:
        sampler = tpe_sampler(seed * len(table.tasks) + task)
        study, setting = optuna.create_study(sampler=sampler, pruner=named_pruner(pruner)), 0
        untried = list(range(1, len(positions)))
        while True:
            draws = {
                name: parameters[name].draw_for(value) for name, value in table.settings[setting].items()
            }
            study.enqueue_trial(draws)
            yield follow_curve(study, study.ask(sources), table, task, setting)
            if not untried:
                return
            proposal = study.ask(sources)
            wanted = [ranges[name].position(parameters[name].value(proposal.params[name])) for name in ranges]
            study.tell(proposal, state=TrialState.FAIL)  # Samplers and pruners pass over a failed trial.
            setting = untried.pop(int(np.square(positions[untried] - wanted).sum(axis=1).argmin()))

    return _each(table, seeds, trials)


def follow_curve(study: optuna.Study, trial: optuna.Trial, table: Table, task: int, setting: int) -> Trial:
    length = int(table.lengths[task, setting])
    for number, error in enumerate(table.curves[task, setting, : length - 1], start=1):
        trial.report(error, number)
        if trial.should_prune():
            study.tell(trial, state=TrialState.PRUNED)
            return setting, number, False
    trial.report(table.curves[task, setting, -1], length)
    study.tell(trial, table.validation[task, setting])
    return setting, length, True


def _whole_trainings(table: Table, task: int, order: Sequence[int] | np.ndarray) -> Iterator[Trial]:
    return ((setting, table.lengths[task, setting], True) for setting in chain([0], order))


def _each(table: Table, seeds: int, search: Callable[[int, int], Iterable[Trial]]) -> Progress:
    best, trials = np.zeros((2, len(table.tasks), seeds, STRETCHES), dtype=int)
    for task, seed in np.ndindex(*best.shape[:2]):
        spent, errors = 0, table.validation[task]
        for setting, stretches, is_finished in search(task, seed):
            trials[task, seed, spent:] += 1
            if (spent := spent + stretches) > STRETCHES:
                break
            if is_finished and errors[setting] < errors[best[task, seed, -1]]:
                best[task, seed, spent - 1 :] = setting
    return Progress(best, trials)
