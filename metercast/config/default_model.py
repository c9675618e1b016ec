"""The model of a `fit` that names none: the pretrained one and ProfileMLP blended, or else the latter."""

from metercast.config.layers import Layer
from metercast.config.run_config import ModelConfig
from metercast.lightning_modules.arguments import default_arguments, plain_arguments
from metercast.lightning_modules.catalogue import GENERAL_MODEL, PRETRAINED_MODEL
from metercast.lightning_modules.models.blend import Blend
from metercast.lightning_modules.models.profile_mlp import ProfileMLP
from metercast.lightning_modules.pretrained.weights import LATEST, read_weights

OF_THE_PRETRAINED = ("model.weights", "model.temperature")
IGNORED_BY_THE_PRETRAINED = ("lookback", "lookback_within_part")
"""It reads eight weeks, whatever these say."""


def choose_model(layer: Layer) -> None:
    """Complete the settings of a new run that name no model, or a Blend without its members."""
    if layer.model not in (None, Blend.__name__):
        return
    own = {f"model.{name}" for name in layer.section("model")} - {"model.quantiles", *OF_THE_PRETRAINED}
    data = layer.section("data")
    is_global = data.get("strategy", "global") == "global"
    if own or not is_global or any(data.get(name) for name in IGNORED_BY_THE_PRETRAINED):
        layer.model = layer.model or GENERAL_MODEL
        return
    given = layer.take(OF_THE_PRETRAINED).section("model")
    weights = read_weights(str(given.pop("weights", None) or LATEST))
    sizes = {"weights": weights.name, "width": weights.width, "blocks": weights.blocks}
    layer.model = Blend.__name__
    layer.values["model.members"] = [GENERAL_MODEL, {"model": PRETRAINED_MODEL, **sizes, **given}]


def without_the_pretrained(model: ModelConfig) -> ModelConfig | None:
    """Return what is left of the default Blend, or None for any other model."""
    members = model.arguments.get("members") or []
    if model.kind is not Blend or len(members) != 2 or members[0] != GENERAL_MODEL:
        return None
    kept = {name: value for name, value in model.arguments.items() if name == "quantiles"}
    return ModelConfig(ProfileMLP, kept, plain_arguments(default_arguments(ProfileMLP) | kept))
