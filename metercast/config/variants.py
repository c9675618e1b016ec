"""A config with some settings changed, as searches and grids make them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from metercast.config.layers import Layer, layer_from
from metercast.config.plugins import import_plugin, take_plugins
from metercast.lightning_modules.arguments import default_arguments
from metercast.lightning_modules.catalogue import DEFAULT_MODEL, Catalogue, find_model, models


def models_for(base: Layer) -> Catalogue:
    return models([import_plugin(plugin) for plugin in take_plugins(base.copy())])


def vary(base: Layer, settings: Mapping[str, Any], known: Catalogue, model_varies: bool) -> Layer:
    """Return the base with these settings. Settings made for one model never reach another."""
    layer, changes = base.copy(), layer_from(settings)
    if layer.model and changes.model not in (None, layer.model):
        layer = for_any_model(layer)
    layer.model = changes.model or layer.model or DEFAULT_MODEL
    layer.values.update(changes.values)
    if model_varies:
        drop_foreign_settings(layer, known)
    return layer


def for_any_model(layer: Layer) -> Layer:
    """Return a layer without its model's settings. Quantiles stay: they say what is forecast, not how."""
    kept = [key for key in layer.values if not key.startswith("model.") or key == "model.quantiles"]
    return replace(layer, model=None, values={key: layer.values[key] for key in kept})


def drop_foreign_settings(layer: Layer, known: Catalogue) -> list[str]:
    """Remove and return the settings that only other models have. An unknown one stays, to be refused."""
    accepted = default_arguments(find_model(layer.model or DEFAULT_MODEL, known)).keys()
    others = {name for model in known.values() for name in default_arguments(model)} - accepted
    return list(layer.take([f"model.{name}" for name in layer.section("model") if name in others]).values)
