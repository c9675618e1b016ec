"""`fit --data.folds N` without a fold: a run for each, and their scores on seen and unseen meters."""

from collections.abc import Callable

import pandas as pd

from datamodules import ranks
from experiments.run_folder import RunFolder
from experiments.tables import write_frame
from experiments.terminal import format_figure, format_table, say

SHOWN = ("mae", "mae_scaled", "nmae")


def cross_validate(folder: RunFolder, folds: int, fit_fold: Callable[[int, RunFolder], object]) -> None:
    runs = [RunFolder(folder.path / f"fold-{fold}") for fold in range(1, folds + 1)]
    for run in (folder, *runs):
        run.refuse_if_used()
    ranks.gathered(None)  # No rank may find the folder in use by another.
    rows = []
    for fold, run in enumerate(runs, start=1):
        say(f"Fold {fold} of {folds}")
        fit_fold(fold, run)
        metrics = ranks.from_first(run.metrics if ranks.is_first() else {})
        rows += [
            {"fold": fold, "meters": kind, **metrics.get(f"test_{kind}", {})} for kind in ("seen", "unseen")
        ]
    scores = pd.DataFrame(rows)
    if ranks.is_first():
        write_frame(folder.path / "folds.csv", scores)
    means = scores.groupby("meters")[list(SHOWN)].mean()
    table = [[f"{kind} meters", *map(format_figure, figures)] for kind, figures in means.iterrows()]
    print(f"\nTest part, mean of {folds} folds\n{format_table([['', *SHOWN], *table])}\n")
    print(f"Wrote the runs and folds.csv to {folder.path}")
