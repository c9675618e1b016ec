"""What new data must share with a trained model, to be forecast by it or to fine-tune it."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from metercast.datamodules.addresses import is_address
from metercast.datamodules.errors import InputError, list_names
from metercast.datamodules.lengths import count_steps
from metercast.datamodules.messages import Message, Setting
from metercast.datamodules.panel.panel import Panel
from metercast.datamodules.preparation.matching import check_covariates_present
from metercast.datamodules.preparation.preparation import Preparation, TrainedOn
from metercast.datamodules.preparation.splits import Split
from metercast.datamodules.settings import (
    DataSettings,
    Frame,
    Trait,
    absolute,
    convert_setting,
    settings_with,
)

WITHOUT_CHECKPOINT = Message(
    "Leave it out, or forecast without a checkpoint: {command.predict} then serves up to three years."
)


def inherit(new: Preparation, source: Preparation, panel: Panel, split: Split) -> Preparation:
    """Prepare data for fine-tuning. The weights know the source's covariates in its order and scale."""
    check_covariates_present(panel, source)
    replace(source, unit=source.unit if source.pooled else None).check_matches(panel)
    if new.span != source.span:
        raise InputError(
            Message(
                "The model of {option.init_from} forecasts {earlier} steps after the last known reading, "
                "not {span}. Keep its {data.issue_time} and {data.delay}.",
                earlier=source.span,
                span=new.span,
            )
        )
    layouts = (new.grouping.as_channels, source.grouping.as_channels)
    if any(layouts) and not (all(layouts) and new.trained_series == source.trained_series):
        raise InputError(
            Message(
                "A multivariate model can only start from a multivariate one of the same meters, and only "
                "such a model from it. Change {data.strategy}, or leave out {option.init_from}."
            )
        )
    for period in source.seen:
        if shared := period.shared_with(panel, split.test_start):
            raise InputError(
                Message(
                    "The model of {option.init_from} has seen {names} up to {end}, but the test part "
                    "would start at {start}. Start it later with {data.split}.",
                    names=list_names(shared, 3),
                    end=period.end,
                    start=new.test_start,
                )
            )
    by_name = {scale.name: scale for scale in new.covariates}
    covariates = tuple(by_name[scale.name].after(scale) for scale in source.covariates)
    scaler = source.input_scaler if source.pooled and new.pooled else new.input_scaler
    return replace(
        new, covariates=covariates, input_scaler=scaler, middle_year=source.middle_year, ancestors=source.seen
    )


def settings_for_use(trained: TrainedOn, given: Mapping[str, object], calibrated: bool) -> DataSettings:
    """Return the training's settings under the given ones, for scoring or forecasting with its model."""
    stored, preparation = trained.settings, trained.preparation
    if preparation.stated_unit in (None, preparation.unit):
        # The unit labelled the training file, and must not overrule a new header.
        stored = replace(stored, unit=None)
    # Quantiles are calibrated for one timing. Without them any serves that the network's output covers.
    fixed = Trait.SHAPE | Trait.FIXED | (Trait.TIMING if calibrated else Trait(0))
    given = in_steps(given, trained.steps_per_day)
    settings = settings_under(stored, given, fixed, dropped_for_another_file=Trait.EXTENT)
    side_files = settings_with(Trait.SIDE_FILE)
    named = DataSettings().updated({key: given[key] for key in given if key.rstrip("+") in side_files})
    inherited = set(replace(stored, path=None, plan=None).files) - set(named.with_absolute_paths().files)
    if named.covariates:
        earlier = [path for path in stored.covariates or () if path in inherited]
        settings = replace(settings, covariates=earlier + named.covariates)
    return replace(settings, inherited=frozenset(inherited))


def settings_for_fine_tuning(stored: DataSettings, given: Mapping[str, object]) -> DataSettings:
    return settings_under(_reset(stored, Trait.ONE_RUN), given, Trait.SHAPE, Trait.LAYOUT | Trait.EXTENT)


def in_steps(given: Mapping[str, object], steps_per_day: int) -> Mapping[str, object]:
    """Count a given lookback and horizon in a checkpoint's steps, so that they compare with its own."""
    lengths = {name: convert_setting(name, given.get(name)) for name in ("lookback", "horizon")}
    steps = {name: count_steps(name, length, steps_per_day) for name, length in lengths.items() if length}
    return {**given, **steps}


def settings_under(
    stored: DataSettings,
    given: Mapping[str, object],
    fixed: Trait,
    dropped_for_another_file: Trait | None = None,
) -> DataSettings:
    """Return a checkpoint's settings under the given ones, which must not change those that are `fixed`."""
    # A checkpoint holds its plan itself, so the plan's file may be gone.
    given, stored = dict(given), replace(stored, plan=None)
    for name in given.keys() & set(settings_with(fixed)):
        trained, is_timing = getattr(stored, name), name in settings_with(Trait.TIMING)
        wanted = given.pop(name)
        if (is_timing or wanted is not None) and convert_setting(name, wanted) != trained:
            setting = Setting(f"data.{name}", str(trained) if trained else None)
            how = (
                Message.of("with ", setting, f", not {wanted}")
                if trained
                else Message.of("without ", setting)
            )
            remedy = WITHOUT_CHECKPOINT if name == "horizon" else "Leave it out, or train a new model."
            raise InputError("The checkpoint was trained " + how + ". " + remedy)
    if dropped_for_another_file and _is_another_source(stored, given):
        stored = _reset(stored, dropped_for_another_file)
    return stored.updated(given)


def _reset(settings: DataSettings, traits: Trait) -> DataSettings:
    defaults = DataSettings()
    return replace(settings, **{name: getattr(defaults, name) for name in settings_with(traits)})


def _is_another_source(stored: DataSettings, given: Mapping[str, object]) -> bool:
    """Tell whether the given load is neither the stored one, nor that file moved to another folder."""
    used = stored.updated({name: given[name] for name in ("path", "table", "query") if given.get(name)})
    if (used.table, used.query) != (stored.table, stored.query):
        return True
    if not given.get("path") or not stored.path or isinstance(used.path, Frame):
        return bool(given.get("path"))
    new, old = Path(absolute(str(used.path))), Path(absolute(stored.path))
    return new != old and (new.name != old.name or is_address(stored.path) or old.exists())
