"""The checkpoint format: tensors and plain values, with a version. Nothing in a file is ever run."""

import json
import pickle
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NotRequired, TypedDict

import torch
from torch import Tensor

from metercast.datamodules import ranks
from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message, Setting
from metercast.datamodules.plain import from_plain
from metercast.datamodules.preparation.preparation import Preparation, TrainedOn
from metercast.datamodules.settings import DataSettings
from metercast.lightning_modules.migrations import CHECKPOINT_VERSION, upgrade_checkpoint

FORMAT = "metercast"
FORECASTING_STATE = ("networks", "ready", "calibration")


class StoredModel(TypedDict):
    class_path: str
    init_args: dict[str, Any]


class StoredConfig(TypedDict):
    """A run's settings, as config.yaml and its checkpoints hold them."""

    seed_everything: int
    data: dict[str, Any]
    model: StoredModel
    trainer: dict[str, Any]
    plugin: NotRequired[list[str]]
    refit: NotRequired[bool]
    init_from: NotRequired[str]


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    config: StoredConfig
    trained_on: TrainedOn
    weights: dict[str, Tensor]
    """The part of the state that forecasts need."""
    has_optimizer: bool
    finished: bool
    cut_short: bool
    steps: int
    fit_seconds: float
    best_steps: list[int] | None
    """The step at which each model was best, or -1 where it is not known."""

    @classmethod
    def of(cls, content: Any, path: Path) -> "Checkpoint":
        """Check what a file held, and upgrade it in place."""
        _check_format(content, path, FORMAT, CHECKPOINT_VERSION, "checkpoint")
        try:
            upgrade_checkpoint(content)
            config, preparation = content["config"], from_plain(Preparation, content["preparation"])
            return cls(
                path,
                config,
                TrainedOn(DataSettings().updated(config["data"]), preparation, config["seed_everything"]),
                forecasting_part(content["state_dict"]),
                has_optimizer="optimizer_states" in content,
                finished=content.get("finished", False),
                cut_short=content.get("cut_short", False),
                steps=content.get("global_step", 0),
                fit_seconds=content.get("fit_seconds", 0.0),
                best_steps=content.get("best_steps"),
            )
        except (KeyError, TypeError, AttributeError, ValueError):
            raise _unusable(path, "checkpoint") from None

    @property
    def preparation(self) -> Preparation:
        return self.trained_on.preparation

    @property
    def quantiles(self) -> list[float]:
        return self.config["model"]["init_args"].get("quantiles") or []

    def check_quantiles(self, wanted: Iterable[float]) -> None:
        """Refuse to go on training for other levels than those that the training began with."""
        if set(wanted) != set(self.quantiles):
            levels = Setting("model.quantiles", json.dumps(self.quantiles, separators=(",", ":")))
            how = Message.of("with ", levels) if self.quantiles else "without quantiles"
            raise InputError(
                Message("The checkpoint was trained {how}. Keep to that, or fit again.", how=how)
            )


def forecasting_part(state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {name: tensor.cpu() for name, tensor in state.items() if name.split(".")[0] in FORECASTING_STATE}


def read_checkpoint(path: Path, option: str = "ckpt_path") -> Checkpoint:
    if not path.is_file():
        inside = path / "checkpoints" / "best.ckpt"
        remedy = (
            f"Use {inside}."
            if inside.is_file()
            else Message.of("Check ", Setting(f"option.{option.lstrip('-')}"), ".")
        )
        raise InputError(f"There is no checkpoint file {path}. " + remedy)
    return Checkpoint.of(read_tensors(path, FORMAT, CHECKPOINT_VERSION, "checkpoint"), path)


def read_for_all_ranks(path: Path) -> Checkpoint:
    """Read the first rank's file, as only that rank writes."""
    checkpoint = ranks.from_first(read_checkpoint(path) if ranks.is_first() else None)
    assert checkpoint
    return checkpoint


def read_tensors(path: Path, form: str, newest: int, kind: str) -> Any:
    """Read a file of tensors and plain values, which must have this format at a known version."""
    with path.open("rb") as file:
        try:
            content = torch.load(file, map_location="cpu", weights_only=True)
        except (pickle.UnpicklingError, RuntimeError, EOFError, OSError, LookupError, ValueError):
            content = None
    _check_format(content, path, form, newest, kind)
    return content


def _check_format(content: Any, path: Path, form: str, newest: int, kind: str) -> None:
    is_ours = isinstance(content, dict) and content.get("format") == form
    if not is_ours or not isinstance(content.get("format_version"), int):
        raise _unusable(path, kind)
    if content["format_version"] > newest:
        raise InputError(f"{path} comes from a newer metercast. Upgrade it to use this {kind}.")


def _unusable(path: Path, kind: str) -> InputError:
    return InputError(f"{path} is damaged, or is not a metercast {kind}. Use one that metercast wrote.")
