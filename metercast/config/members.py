"""The members of a blend such as the default model: the settings that reach them, and which can serve."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from jsonargparse import ArgumentParser

from metercast.config.layers import Layer
from metercast.config.run_config import ModelConfig
from metercast.datamodules.errors import InputError, list_names, suggest
from metercast.datamodules.limits import check_whole_numbers
from metercast.datamodules.messages import Message, Setting
from metercast.datamodules.notes import Note
from metercast.datamodules.parsing import parse_value
from metercast.lightning_modules import private_api
from metercast.lightning_modules.arguments import changed_arguments, default_arguments, plain_arguments
from metercast.lightning_modules.catalogue import models
from metercast.lightning_modules.forecaster import Forecaster

MEMBERS = "members"
"""The argument that makes a model a blend."""


def take_member_settings(layer: Layer, kind: type[Forecaster]) -> dict[str, Any]:
    """Remove and return the --model.* settings that a blend does not have itself."""
    own = default_arguments(kind)
    others = [f"model.{name}" for name in layer.section("model") if MEMBERS in own and name not in own]
    return layer.take(others).section("model")


def with_member_settings(model: ModelConfig, settings: Mapping[str, Any]) -> ModelConfig:
    """Return a blend with its members written out, and each setting given to the first that has it."""
    if MEMBERS not in model.plain_arguments or (model.arguments.get(MEMBERS) and not settings):
        return model
    stored = dict(model.build().hparams)
    members, known = stored[MEMBERS], models()
    for name, value in settings.items():
        entries = [_entry(member) for member in members]
        takers = [at for at, entry in enumerate(entries) if name in default_arguments(known[entry["model"]])]
        if not takers:
            raise InputError(_describe_unknown(name, model.name, [entry["model"] for entry in entries]))
        entry = entries[takers[0]]
        members[takers[0]] = entry | {name: _parsed(known[entry["model"]], name, value)}
    plain = {name: stored.get(name, value) for name, value in model.plain_arguments.items()}
    arguments = changed_arguments(model.kind, plain)
    return replace(model, arguments=arguments, plain_arguments=plain)


def member_defaults(model: ModelConfig) -> dict[str, Any]:
    """Return the value that each --model.* setting has in the first member of a blend that takes it."""
    values: dict[str, Any] = {}
    for entry in map(_entry, model.arguments.get(MEMBERS) or ()):
        values = default_arguments(models()[entry.pop("model")]) | entry | values
    return {f"model.{name}": value for name, value in values.items()}


def members_that_serve(model: ModelConfig, steps_per_day: int, span: int) -> tuple[ModelConfig, list[Note]]:
    """Leave out a blend's members that cannot serve these steps or this span, and say so."""
    shared = {name: value for name, value in model.arguments.items() if name == "quantiles"}
    serving, reasons, known = [], [], models()
    for member in model.arguments.get(MEMBERS) or ():
        settings = _entry(member) | shared
        kind = known[settings.pop("model")]
        alone = ModelConfig(kind, settings, plain_arguments(default_arguments(kind) | settings))
        if reason := alone.build().limitation(steps_per_day, span):
            reasons.append(reason)
        else:
            serving.append((member, alone))
    if not reasons or not serving:
        return model, []
    names = list_names(alone.name for _, alone in serving)
    if len(serving) == 1:
        return serving[0][1], [Note("member_left_out", f"{reasons[0]}, so {names} is trained alone.")]
    rest = {MEMBERS: [member for member, _ in serving]}
    smaller = ModelConfig(model.kind, {**model.arguments, **rest}, {**model.plain_arguments, **rest})
    return smaller, [Note("member_left_out", f"{reasons[0]}, so only {names} are blended.")]


def _entry(member: str | Mapping[str, Any]) -> dict[str, Any]:
    return {"model": member} if isinstance(member, str) else dict(member)


def _parsed(kind: type[Forecaster], name: str, value: Any) -> Any:
    parser, key = ArgumentParser(), f"model.{name}"
    parser.add_class_arguments(kind, "model")
    parsed = parse_value(key, private_api.type_hint_of(private_api.flags_of(parser)[key]), value)
    check_whole_numbers(parsed, Setting(key))
    return parsed


def _describe_unknown(name: str, blend: str, members: list[str]) -> Message:
    arguments = {model: default_arguments(kind) for model, kind in models().items()}
    if owners := [model for model in arguments if name in arguments[model]]:
        remedy = Message("Add {option.model} with one that has it: {owners}.", owners=list_names(owners))
    else:
        remedy = Message.of(
            suggest(name, (other for model in (blend, *members) for other in arguments[model]))
        )
    problem = "The {blend} of {members} has no setting {setting}. "
    setting = Setting(f"model.{name}")
    return Message(problem, blend=blend, members=" and ".join(members), setting=setting) + remedy
