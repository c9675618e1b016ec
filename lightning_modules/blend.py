from copy import deepcopy
from dataclasses import replace
from typing import Any

import torch
from jsonargparse import ArgumentError, ArgumentParser
from torch import nn

from datamodules.batch import Dimensions, Reach
from datamodules.errors import InputError, suggest
from lightning_modules.catalogue import DEFAULT_MODEL, find_model, models, settings_of
from lightning_modules.forecaster import Forecaster, require
from lightning_modules.networks.blend import Weighted

DEFAULT_MEMBERS = (DEFAULT_MODEL, "LinearRegression")
SETTINGS_OF_MEMBERS: dict[str, dict[str, Any]] = {
    "Chronos": {"context": 1024},
    "LinearRegression": {"most_windows": 200_000},
}


class Blend(Forecaster):
    """Trains several models, and weighs their forecasts so as to err least on the validation part.

    Args:
        members: Their names, such as [ProfileMLP,LinearRegression,Chronos]. The first two by default. An
            entry like {model: ProfileMLP, width: 64} has settings of its own.
    """

    source = "metercast"
    fitted_by = "its members"
    reads_covariates = "all"
    batch_size = 512

    def __init__(self, members: list[str | dict[str, Any]] | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        require(
            members is None or len(members) >= 2,
            "members",
            "two models or more, such as [ProfileMLP,LinearRegression]",
        )
        # No submodules: only their networks are part of this model.
        self._members = [_member(each) for each in members or DEFAULT_MEMBERS]

    @property
    def fewest_calibration_windows(self) -> int:  # type: ignore[override]
        return min(member.fewest_calibration_windows for member in self._members)

    def new_members(self) -> list[Forecaster]:
        return deepcopy(self._members)

    def weights(self) -> list[tuple[str, float]]:
        """Each member's, as the mean over the strategy's models."""
        means = torch.stack([network.get_buffer("weights") for network in self.networks]).mean(dim=0)
        return [
            (type(member).__name__, weight)
            for member, weight in zip(self._members, means.tolist(), strict=True)
        ]

    def labels(self) -> dict[str, str]:
        return {label: why for member in self._members for label, why in member.labels().items()}

    def parameter_count(self) -> int:
        pretrained = [member for member in self._members if member.fitted_by == "pretraining"]
        return super().parameter_count() + sum(member.parameter_count() for member in pretrained)

    def reach(self, steps_per_day: int) -> Reach:
        reaches = [member.reach(steps_per_day) for member in self._members]
        covariates, calendar = (
            [each.covariates for each in reaches],
            [each.calendar or each.covariates for each in reaches],
        )
        return Reach(
            load=max(each.load for each in reaches),
            covariates=max(filter(None, covariates)) if all(covariates) else None,
            calendar=max(filter(None, calendar)) if all(calendar) else None,
            scoring_batches=max(
                1,
                min(
                    each.scoring_batches * member.batch_size
                    for each, member in zip(reaches, self._members, strict=True)
                )
                // self.batch_size,
            ),
        )

    def build_network(self, dimensions: Dimensions) -> nn.Module:
        has_covariates = dimensions.past_features > dimensions.calendar_features
        reaches = [
            member.reach(dimensions.steps_per_day).steps(self._data.lookback, has_covariates)
            for member in self._members
        ]
        networks = [
            member.assemble(replace(dimensions, lookback=load))
            for member, (load, _) in zip(self._members, reaches, strict=True)
        ]
        return Weighted(networks, reaches)


def _member(given: str | dict[str, Any]) -> Forecaster:
    settings = {"model": given} if isinstance(given, str) else dict(given)
    require("model" in settings, "members", "names, or entries like {model: ProfileMLP, width: 64}")
    name = str(settings.pop("model"))
    kind = find_model(name, {each: model for each, model in models().items() if model is not Blend})
    known = settings_of(kind) - {"quantiles"}
    for key in settings.keys() - known:
        raise InputError(f"{name} in --model.members has no setting '{key}'. {suggest(key, known)}")
    parser = ArgumentParser(exit_on_error=False)
    parser.add_class_arguments(kind, "member")
    try:
        member = parser.instantiate(
            parser.parse_object({"member": SETTINGS_OF_MEMBERS.get(name, {}) | settings})
        ).member
    except ArgumentError:
        raise InputError(
            f"{name} in --model.members has a setting of the wrong type. See `fit --model {name} --help`."
        ) from None
    if member.reach(1).contextual_features:
        raise InputError(f"{name} reads a calendar of its own, so it cannot join a Blend. Leave it out.")
    return member
