"""`fit --data.folds N` without a fold: a run for each, and their scores on seen and unseen meters."""

from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from datamodules import ranks
from datamodules.messages import log
from metercast.config.run_config import RunConfig
from metercast.reports.terminal import format_figure, format_table
from metercast.storage.run_folder import RunFolder
from metercast.storage.tables import write_frame
from metercast.training.fitting import fit

SHOWN = ("mae", "mae_scaled", "nmae")


def cross_validate(config: RunConfig, folds: int) -> Iterator[str]:
    """Yield the summary of each fold as it ends, and then that of all folds."""
    config = replace(config, seed=ranks.from_first(config.seed))
    folder = ranks.from_first(RunFolder.choose(config.folder, config.model.name))
    runs = [RunFolder(folder.path / f"fold-{fold}") for fold in range(1, folds + 1)]
    for run in (folder, *runs):
        run.refuse_if_used()
    for run in runs:
        run.check_overwrites([run.config, *run.results], config.input_files)
    folder.check_overwrites([folder.path / "folds.csv"], config.input_files)
    ranks.gathered(None)  # No rank may find the folder in use by another.
    rows = []
    for fold, run in enumerate(runs, start=1):
        log.info(f"Fold {fold} of {folds}")
        yield str(fit(replace(config, data=replace(config.data, fold=fold), folder=run.path)))
        metrics = ranks.from_first(run.metrics if ranks.is_first() else {})
        for kind in ("seen", "unseen"):
            rows.append({"fold": fold, "meters": kind, **metrics.get(f"test_{kind}", {})})
    scores = pd.DataFrame(rows)
    if ranks.is_first():
        write_frame(folder.path / "folds.csv", scores)
    means = scores.groupby("meters")[list(SHOWN)].mean()
    table = [[f"{kind} meters", *map(format_figure, figures)] for kind, figures in means.iterrows()]
    yield f"\nTest part, mean of {folds} folds\n{format_table([['', *SHOWN], *table])}\n"
    yield f"Wrote the runs and folds.csv to {folder.path}"
