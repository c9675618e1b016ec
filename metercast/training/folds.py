"""`fit --data.folds N` without a fold: a run for each, and their scores on seen and unseen meters."""

from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from metercast.config.layers import layer_from
from metercast.config.run_config import RunConfig
from metercast.datamodules import ranks
from metercast.datamodules.notes import log
from metercast.lightning_modules.checkpoints import read_checkpoint, read_for_all_ranks
from metercast.reports.terminal import format_figure, format_table
from metercast.storage.run_folder import RunFolder
from metercast.storage.tables import write_frame
from metercast.training.fitting import fit, open_training

SHOWN = ("mae", "mae_scaled", "nmae")
CHOSEN = (
    "trainer.max_steps",
    *(f"data.{name}" for name in ("lookback", "horizon", "stride", "batch_size", "country")),
)
"""The settings that a run fills in where they are not given."""


def cross_validate(config: RunConfig, folds: int) -> Iterator[str]:
    """Yield the summary of each fold as it ends, and then that of all. An interrupted command goes on."""
    config = replace(config, seed=ranks.from_first(config.seed))
    folder = ranks.from_first(RunFolder.choose(config.folder, config.model.name))
    runs = [RunFolder(folder.path / f"fold-{fold}") for fold in range(1, folds + 1)]
    configs = [
        replace(config, data=replace(config.data, fold=fold), folder=run.path)
        for fold, run in enumerate(runs, start=1)
    ]
    folder.refuse_if_used()
    for run, own in zip(runs, configs, strict=True):
        if (folder.path / "folds.csv").exists() or not _was_started_as(run, own):
            run.refuse_if_used()
        run.check_overwrites([run.config, *run.results], config.input_files)
    folder.check_overwrites([folder.path / "folds.csv"], config.input_files)
    ranks.gathered(None)  # No rank may find the folder in use by another.
    rows = []
    for fold, (run, own) in enumerate(zip(runs, configs, strict=True), start=1):
        log.info(f"Fold {fold} of {folds}")
        if ranks.from_first(run.last.exists()):
            checkpoint = read_for_all_ranks(run.last)
            own = replace(own, checkpoint=checkpoint, ckpt_path=str(run.last), source=None)
        if ranks.from_first(run.finished):
            open_training(own)  # It refuses data that have changed since.
            yield f"{run.path} has finished already."
        else:
            yield str(fit(own))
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


def _was_started_as(run: RunFolder, config: RunConfig) -> bool:
    """Return whether a run has all of these settings, beside those that it chose from the data."""
    if not run.last.exists():
        return False
    stored = layer_from(read_checkpoint(run.last).config)
    given = layer_from(config.completed(config.data).to_plain())
    chosen = {key for key in CHOSEN if given.values.get(key) is None}
    keys = (stored.values.keys() | given.values.keys()) - chosen
    return stored.model == given.model and all(
        stored.values.get(key) == given.values.get(key) for key in keys
    )
