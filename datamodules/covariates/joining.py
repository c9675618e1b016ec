"""Join the covariates of the given files, of a checkpoint's copy and of its files to the load."""

from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from metercast.datamodules.covariates.files import CovariateReader
from metercast.datamodules.covariates.layers import stack_covariates
from metercast.datamodules.covariates.matching import describe_columns, match_covariates
from metercast.datamodules.covariates.names import find_name
from metercast.datamodules.errors import InputError, list_names, suggest
from metercast.datamodules.panel.panel import NOT_USED, Covariate, Panel
from metercast.datamodules.readers.formats.documents import find_files
from metercast.datamodules.schema import TrainingSchema
from metercast.datamodules.settings import SourceSettings


def with_covariate_files(
    panel: Panel,
    reader: CovariateReader,
    settings: SourceSettings,
    trained: TrainingSchema,
    choose: Callable[[Panel], Panel],
) -> Panel:
    """Join the covariates and `choose` the meters.

    The given files come first. If they leave a gap, the checkpoint's copy fills it, and then its files.
    """
    reader = replace(reader, expected=tuple(trained.covariates or ()))
    inherited = [path for path in settings.covariates or () if path in settings.inherited]
    given = reader.read(path for path in settings.covariates or () if path not in inherited)

    def join_over(beneath: list[Covariate]) -> Panel:
        repairs = list(reader.repairs)
        layers = match_covariates([*panel.covariates, *beneath, *given], trained.covariates or {}, repairs)
        stacked = stack_covariates(layers, repairs)
        joined = replace(panel, covariates=stacked, sources=(*panel.sources, *reader.sources))
        joined = replace(joined, columns=tuple(dict.fromkeys([*panel.columns, *reader.columns])))
        chosen = trained.recall(choose(joined.noting(*dict.fromkeys(repairs))))
        return chosen if trained.covariates is None else _only_covariates(chosen, trained.covariates)

    joined, copy = join_over([]), trained.copy
    if not (inherited or copy.has_frames) or trained.is_covered(joined):
        return joined
    copied = copy.covariates_for(panel)
    gone = [path for path in inherited if not find_files(path)]
    if all(map(copy.stands_for, inherited)) and trained.is_covered(joined := join_over(copied)):
        return joined
    # With nothing else to go on, a file that is gone is read too, for the error that names it.
    reread = reader.read(path for path in inherited if path not in gone or not (given or copied))
    joined = join_over(copied + reread if gone or copy.has_frames else reread)
    if trained.is_covered(joined):
        return joined
    reason = "is gone, so the others and any copy in the checkpoint must do."
    return joined.noting(*(f"The checkpoint's covariate file {path} {reason}" for path in gone))


def _only_covariates(panel: Panel, names: Collection[str]) -> Panel:
    """Keep the model's covariates. A new file may have more."""
    kept = tuple(covariate for covariate in panel.covariates if covariate.name in names)
    if unused := [covariate.name for covariate in panel.covariates if covariate.name not in names]:
        note = f"The model was trained without {list_names(unused, 10)}, and does not read them."
        panel = panel.noting(note)
    return replace(panel, covariates=kept, columns=(*((name, NOT_USED) for name in unused), *panel.columns))


def with_checked_covariates(panel: Panel, settings: SourceSettings) -> Panel:
    """Refuse a covariate that is absent or empty, and mark those that are known only up to the origin."""
    names = [covariate.name for covariate in panel.covariates]
    for name in settings.named_covariates:
        if not find_name(name, names):
            remedy = suggest(name, names) if names else "Check its spelling with `metercast inspect`."
            raise InputError(f"No file has a covariate column '{name}'. {describe_columns(panel)}{remedy}")
    past = {find_name(name, names) for name in settings.past_covariates or ()}
    if both := past & {find_name(name, names) for name in settings.future_covariates or ()}:
        raise InputError(f"{list_names(both)} is listed as both a past and a future covariate. Choose one.")
    lacking, covariates = defaultdict(list), []
    for covariate in panel.covariates:
        empty = np.isnan(covariate.values[:, : panel.steps]).all(axis=1)
        if empty.all():
            raise InputError(
                f"The covariate '{covariate.name}' has no value between {panel.grid.label(0)} and "
                f"{panel.grid.label(panel.steps)}. Give it for the load's period too, or fit without it."
            )
        if empty.any():
            lacking[list_names(np.array(panel.series)[empty], 10)].append(covariate.name)
        covariates.append(replace(covariate, known_ahead=covariate.name not in past))
    for meters, absent in lacking.items():
        panel = panel.noting(f"No file gives {list_names(absent, 10)} for {meters}: the average stands in.")
    return replace(panel, covariates=tuple(covariates))
