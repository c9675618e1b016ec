"""The tuners' errors beside each other, with intervals over tasks and seeds."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from benchmarks.tuners import lookups
from benchmarks.tuners.learning import learn
from benchmarks.tuners.lookups import Progress
from benchmarks.tuners.table import Table
from metercast.config.options import DEFAULT_TRIALS
from metercast.hpo.rl.policy import TuningPolicy

RESAMPLES, LEVEL = 4000, 0.95
SEEDS, FOLDS = 200, 2
BUDGETS = (6.25, 10, 25)
"""In the steps of whole trainings."""
LEAST_GAINS = (0, 0.005, 0.01, 0.02, 0.03, 0.05)
RIVALS = ("random", "TPE", "TPE, halving", "best in order")
CLAIMS = [
    ("agent", 6.25, "random", 25),
    *(("agent", budget, rival, budget) for rival in RIVALS for budget in BUDGETS[1:]),
    *(("TPE, halving", budget, "random", budget) for budget in BUDGETS[1:]),
]


def judged(table: Table, learned_from: Table, policy: TuningPolicy, tpe_seeds: int) -> dict[str, Progress]:
    return {
        "random": lookups.random_search(table, SEEDS),
        "TPE": lookups.tpe(table, tpe_seeds, "none"),
        "TPE, median": lookups.tpe(table, tpe_seeds, "median"),
        "TPE, halving": lookups.tpe(table, tpe_seeds, "halving"),
        "best in order": lookups.best_in_order(table, learned_from),
        "agent": lookups.agent(table, SEEDS, policy),
    }


def cross_validated(table: Table, tpe_seeds: int) -> dict[str, Progress]:
    """Search each part of the learning tasks with what was learned from the other parts."""
    folds, searches = np.array_split(np.arange(len(table.tasks)), FOLDS), []
    for fold in folds:
        others = table.of([task for task in range(len(table.tasks)) if task not in fold])
        searches.append(judged(table.of(fold.tolist()), others, learn(others), tpe_seeds))
    return {
        name: Progress(
            *map(np.concatenate, zip(*(vars(own[name]).values() for own in searches), strict=True))
        )
        for name in searches[0]
    }


def ratio(own: np.ndarray, other: np.ndarray) -> str:
    """Take errors [tasks, seeds]. Resample the tasks for both alike, and the seeds of each within a task."""
    random = np.random.default_rng(0)
    tasks = random.integers(len(own), size=(RESAMPLES, len(own), 1))

    def resampled(errors: np.ndarray) -> np.ndarray:
        seeds = random.integers(errors.shape[1], size=(RESAMPLES, *errors.shape))
        return np.asarray(np.log(errors)[tasks, seeds].mean(axis=(1, 2)))

    low, high = np.exp(np.quantile(resampled(own) - resampled(other), [(1 - LEVEL) / 2, (1 + LEVEL) / 2]))
    return f"{np.exp(np.log(own).mean() - np.log(other).mean()):.3f} ({low:.3f} to {high:.3f})"


def report(table: Table, searches: Mapping[str, Progress]) -> str:
    parts = {"validation": table.validation, "test": table.test}

    def errors(name: str, budget: float, part: str) -> np.ndarray:
        return np.take_along_axis(parts[part], searches[name].after_steps_of(budget), axis=1)

    beside_defaults = {
        name: {
            f"{part}, {budget}": np.exp(np.log(errors(name, budget, part) / parts[part][:, :1]).mean())
            for part in parts
            for budget in BUDGETS
        }
        | {f"trials in {BUDGETS[1]}": search.trials[..., 10 * BUDGETS[1] - 1].mean()}
        for name, search in searches.items()
    }
    claims = {
        f"{name} at {budget} / {other} at {other_budget}": {
            part: ratio(errors(name, budget, part), errors(other, other_budget, part)) for part in parts
        }
        for name, budget, other, other_budget in CLAIMS
    }
    kept = {
        (name, gain): _keeping_defaults(table, search, gain)
        for name, search in searches.items()
        for gain in LEAST_GAINS
        if table.model == "Blend" and name in ("TPE, halving", "agent")
    }
    sections = {
        "Errors over the defaults', after the steps of so many whole trainings": beside_defaults,
        "Ratios of errors": claims,
        f"`tune` with {DEFAULT_TRIALS} trials, by the least gain that replaces the defaults": kept,
    }
    lines = [f"{table.model}: {len(table.settings)} settings on {', '.join(table.tasks)}"]
    for title, rows in sections.items():
        lines += ["", title, pd.DataFrame(rows).T.to_string(float_format="{:.3f}".format)] if rows else []
    return "\n".join([*lines, ""])


def _keeping_defaults(table: Table, search: Progress, least_gain: float) -> dict[str, object]:
    best, steps = search.after_trials(DEFAULT_TRIALS)
    gains = 1 - np.take_along_axis(table.validation, best, axis=1) / table.validation[:, :1]
    ratios = np.take_along_axis(table.test, best * (gains >= least_gain), axis=1) / table.test[:, :1]
    return {
        "test over the defaults'": ratio(ratios, np.ones((len(ratios), 1))),
        "worst": ratios.max(),
        "share over 1.01": (ratios > 1.01).mean(),
        "steps, in trainings": steps,
    }
