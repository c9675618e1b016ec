"""TPE and RLIDT beside random search and the defaults, at equal training steps. Started again, it goes on."""

import argparse
import time
from functools import partial
from itertools import product
from pathlib import Path

import pandas as pd
from scipy import stats

from benchmarks.papers import searches
from benchmarks.papers.arms import Training, config, fit, settings
from metercast.storage.run_folder import PARTS, RunFolder

BUDGET = searches.Budget(trials=24, steps=60, final_steps=300, width=16)
SPACE: searches.Space = {
    "model.learning_rate": {"distribution": "log_uniform_values", "min": 1e-5, "max": 1e-1},
    "model.dropout": {"distribution": "uniform", "min": 0.0, "max": 0.6},
    "model.layers": {"values": [1, 2, 3]},
    "model.heads": {"values": [1, 2, 4, 8]},
}
"""It is wide, so that most of it trains badly and a tuner has something to find."""
ALL_STEPS = f"--trainer.max_steps={BUDGET.trials * BUDGET.steps + BUDGET.final_steps}"
METHODS: dict[str, Training] = {
    "random": partial(searches.tune, BUDGET, SPACE, "random"),
    "tpe": partial(searches.tune, BUDGET, SPACE, "tpe"),
    "rlidt": partial(searches.agent, BUDGET, space=SPACE),
    "defaults": lambda flags, folder: fit([*flags, ALL_STEPS], folder),
    "defaults, final steps": lambda flags, folder: fit(
        [*flags, f"--trainer.max_steps={BUDGET.final_steps}"], folder
    ),
}


def summary(errors: pd.DataFrame) -> pd.DataFrame:
    """Set each method's errors, a row per seed, against those of the others by Mann and Whitney's test."""
    table = errors.agg(["median", "min", "max"]).T
    for other in ("random", "defaults", "defaults, final steps"):
        table[f"p, {other}"] = [stats.mannwhitneyu(errors[name], errors[other]).pvalue for name in errors]
    return table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="Panama's load and weather.")
    parser.add_argument("output", type=Path)
    parser.add_argument("--seeds", type=int, default=10)
    options, rows = parser.parse_args(), []
    flags = [config("panama/rlidt"), *settings("data", path=options.file.resolve(), lookback=24)]
    for seed, (method, train) in product(range(options.seeds), METHODS.items()):
        run, started = RunFolder(options.output.resolve() / f"{method}-{seed}" / "run"), time.process_time()
        if not run.finished:
            train(
                [*flags, *BUDGET.flags_of("RLIDTTransformer"), f"--seed_everything={seed}"], run.path.parent
            )
            print(f"{method}, seed {seed}, took {time.process_time() - started:.0f} s of CPU", flush=True)
        rows.append(
            {"seed": seed, "method": method} | {part: run.metrics[part]["mse_scaled"] for part in PARTS}
        )
    for part in PARTS:
        errors = pd.DataFrame(rows).pivot(index="seed", columns="method", values=part)
        print(f"\n{part} mse_scaled", summary(errors).to_string(float_format="{:.3g}".format), sep="\n")


if __name__ == "__main__":
    main()
