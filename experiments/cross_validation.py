"""`fit --data.folds N` without a fold: a run for each, and their scores on seen and unseen meters."""

from collections.abc import Callable

import pandas as pd

from experiments.files import write_text
from experiments.run_folder import RunFolder
from experiments.terminal import format_figure, format_table, say

SHOWN = ("mae", "mae_scaled", "nmae")


def cross_validate(folder: RunFolder, folds: int, fit_fold: Callable[[int, RunFolder], object]) -> None:
    runs = [RunFolder(folder.path / f"fold-{fold}") for fold in range(1, folds + 1)]
    for run in (folder, *runs):
        run.refuse_if_used()
    rows = []
    for fold, run in enumerate(runs, start=1):
        say(f"Fold {fold} of {folds}")
        fit_fold(fold, run)
        metrics = run.metrics
        rows += [
            {"fold": fold, "meters": kind, **metrics.get(f"test_{kind}", {})} for kind in ("seen", "unseen")
        ]
    scores = pd.DataFrame(rows)
    write_text(folder.path / "folds.csv", scores.to_csv(index=False, lineterminator="\n"))
    means = scores.groupby("meters")[list(SHOWN)].mean()
    table = [[f"{kind} meters", *map(format_figure, figures)] for kind, figures in means.iterrows()]
    print(f"\nTest part, mean of {folds} folds\n{format_table([['', *SHOWN], *table])}\n")
    print(f"Wrote the runs and folds.csv to {folder.path}")
