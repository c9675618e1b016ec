"""Real searches on Panama, which is in no table: the agent beside other tuners and the paper's baselines."""

import re
from collections.abc import Sequence
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import optuna
import pandas as pd

from benchmarks.fleets import ROOT, command
from benchmarks.papers import searches
from benchmarks.papers.arms import Training, config, fit, settings
from benchmarks.tuners.judging import ratio
from benchmarks.tuners.table import VALIDATIONS
from metercast.hpo.spaces.space import read_space
from metercast.storage.run_folder import RunFolder

BUDGET = searches.Budget(trials=8, steps=150, final_steps=150, width=16)
SPACE = read_space(ROOT / "sweeps/transformer.yaml").written
TRANSFORMER = BUDGET.flags_of("RLIDTTransformer")
STEPS = f"--trainer.max_steps={BUDGET.steps}"


def agent(flags: Sequence[str], folder: Path) -> None:
    search = ["rl-search", *flags, *TRANSFORMER, *searches.space_flags(SPACE, folder), STEPS]
    _spend_budget(search, "--episodes", folder)


def tune(model: str, sampler: str, flags: Sequence[str], folder: Path) -> None:
    """A baseline's rate and dropout have the Transformer's ranges."""
    space = {name: SPACE.get(name, entry) for name, entry in searches.SPACES[model].items()}
    search = ["tune", *flags, *BUDGET.flags_of(model), *searches.space_flags(space, folder), STEPS]
    search += [f"--sampler={sampler}", f"--pruner={'none' if sampler == 'random' else 'halving'}"]
    _spend_budget(search, "--trials", folder)
    fit([f"--config={folder / 'best.yaml'}"], folder)


def _spend_budget(search: Sequence[str], flag: str, folder: Path) -> None:
    """Trials that are given up leave steps over. Add trials for as long as a whole training is left."""
    trials, more = 0, BUDGET.trials
    while more > 0:
        trials += more
        command(*search, f"{flag}={trials}")
        more = int(BUDGET.trials - _steps(folder / "study.db") / BUDGET.steps)


def defaults(steps: int, flags: Sequence[str], folder: Path) -> None:
    fit([*flags, *TRANSFORMER, f"--trainer.max_steps={steps}"], folder)


METHODS: dict[str, Training] = {
    "agent": agent,
    "random": partial(tune, "RLIDTTransformer", "random"),
    "TPE": partial(tune, "RLIDTTransformer", "tpe"),
    "paper": lambda flags, folder: searches.agent(BUDGET, [*flags, *TRANSFORMER], folder, SPACE),
    "defaults": partial(defaults, BUDGET.steps),
    "long defaults": partial(defaults, BUDGET.trials * BUDGET.steps + BUDGET.final_steps),
    **{model: partial(tune, model, "random") for model in searches.SPACES if model != "RLIDTTransformer"},
}


def compare(file: Path, output: Path, seeds: int, only: str) -> None:
    """Run what is missing of the methods that `only` matches, and print all that has been run."""
    flags, rows = [config("panama/rlidt"), *settings("data", path=file, lookback=24)], []
    for seed, (method, train) in product(range(seeds), METHODS.items()):
        run = RunFolder(output / f"{method}-{seed}" / "run")
        done = run.path.with_name("done")  # A search that is half done has a run too.
        if not done.exists() and re.search(only, method):
            train([*flags, f"--seed_everything={seed}"], run.path.parent)
            done.touch()
        if done.exists():
            errors = {score: run.metrics["test"][score] for score in ("mse_scaled", "mae_scaled")}
            rows.append(
                {"method": method, **errors, "steps of search": _steps(run.path.with_name("study.db"))}
            )
    by_method = pd.DataFrame(rows).groupby("method", sort=False)
    table = by_method.agg(lambda values: np.exp(np.log(values).mean())).assign(seeds=by_method.size())
    for score in ("mse_scaled", "mae_scaled") if "agent" in table.index else ():
        errors = {method: own.to_numpy()[None] for method, own in by_method[score]}
        table[f"the agent's {score} over it"] = [ratio(errors["agent"], errors[name]) for name in table.index]
    print("Geometric means of the test errors", table.to_string(float_format="{:.4g}".format), sep="\n")


def _steps(study: Path) -> float:
    if not study.exists():
        return np.nan
    trials = optuna.load_study(study_name=None, storage=f"sqlite:///{study}").trials
    return sum(len(trial.intermediate_values) for trial in trials) * BUDGET.steps / VALIDATIONS
