"""A study tries the default settings first, and keeps them unless another trial is clearly better."""

from typing import Any

import optuna
from optuna.trial import FrozenTrial

from metercast.config.layers import layer_from
from metercast.config.members import member_defaults
from metercast.config.options import TuneOptions
from metercast.datamodules.errors import InputError
from metercast.hpo.spaces.search import Search

LEAST_GAIN = 0.01
"""A smaller gain on validation is within what another seed gives."""
IS_DEFAULT = "is_default"


def enqueue_defaults(study: optuna.Study, search: Search[TuneOptions]) -> None:
    """Make the settings that `fit` would take a new study's first trial, if the space holds them."""
    try:
        config = search.config({})
    except InputError:
        return  # The defaults do not go with the settings that were given.
    layer = layer_from(config.to_plain())
    values: dict[str, Any] = {**member_defaults(config.model), **layer.values}
    if "model" in search.space.parameters:
        values["model"] = layer.model
    names = [name for name in search.space.parameters if search.applies(name, values)]
    draws = {name: search.space.parameters[name].draw_for(values.get(name)) for name in names}
    if None not in draws.values() and not study.get_trials(deepcopy=False):
        study.enqueue_trial(draws, {IS_DEFAULT: True})


def choose_trial(study: optuna.Study, keep_defaults: bool) -> tuple[FrozenTrial, str]:
    """Return the trial to recommend, and a sentence that sets it beside the defaults if they were scored."""
    scored = study.get_trials(deepcopy=False, states=[optuna.trial.TrialState.COMPLETE])
    best, default = (
        study.best_trial,
        next((trial for trial in scored if trial.user_attrs.get(IS_DEFAULT)), None),
    )
    if default is None or not default.value or best.value is None:
        return best, ""
    if best.number == default.number:
        return best, "It has the default settings."
    gain = 1 - best.value / default.value
    if gain < LEAST_GAIN and keep_defaults:
        return (
            default,
            f"It has the default settings, which stay, as no trial gained {LEAST_GAIN:.0%} on them.",
        )
    doubt = ", which may be luck" if gain < LEAST_GAIN else ""
    return best, f"That is {gain:.1%} less than with the default settings{doubt}."
