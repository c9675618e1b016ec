"""The checkpoint format: tensors and plain values, versioned, written atomically."""

import io
import pickle
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO

from datamodules import ranks
from datamodules.datamodule import LoadDataModule
from datamodules.errors import InputError
from datamodules.preparation import NOT_RECORDED, Preparation
from experiments.files import replacing
from experiments.plain_form import keep_plain_form
from experiments.terminal import say_notes
from lightning_modules.forecaster import Forecaster

FORMAT = "metercast"
FORMAT_VERSION = 4
SETTINGS_BEFORE_VERSION_3: dict[str, dict[str, Any]] = {
    "ProfileMLP": {"most_profiles": None},
    "LinearRegression": {"most_windows": None},
}
"""What the models did before they had these settings."""


@dataclass(frozen=True)
class Checkpoint:
    path: Path
    config: dict[str, Any]
    preparation: Preparation
    state: dict[str, torch.Tensor]
    has_optimizer: bool
    finished: bool
    steps: int
    fit_seconds: float
    best_steps: list[int] | None
    """Of each model. -1 where it is not known."""

    def restore(self, model: Forecaster, data: LoadDataModule) -> None:
        model.build(data)
        try:
            model.load_state_dict(model.forecasting_part(self.state))
        except RuntimeError:
            raise InputError(
                f"The weights in {self.path} do not fit the model's settings. Leave out the --model.* flags "
                "that change its size or its parts."
            ) from None
        if not model.ready.any():
            say_notes(
                [f"{self.path} has no trained weights yet. Resume it with `metercast fit --ckpt_path`."]
            )
        elif model.quantiles and not model.calibration.any():
            say_notes([f"The quantiles of {self.path} are not calibrated, as its training did not finish."])


def describe_run(config: dict[str, Any], preparation: Preparation) -> dict[str, Any]:
    """What every checkpoint holds beside its `state_dict`."""
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "config": config,
        "preparation": preparation.to_plain(),
    }


def write_checkpoint(content: dict[str, Any], path: Path) -> None:
    # Through memory, as torch reports a full disk as a RuntimeError without the cause.
    buffer = io.BytesIO()
    torch.save(content, buffer)
    with replacing(path) as draft:
        draft.write_bytes(buffer.getbuffer())


def read_checkpoint(path: Path, flag: str = "--ckpt_path") -> Checkpoint:
    if not path.is_file():
        inside = path / "checkpoints" / "best.ckpt"
        remedy = f"Use {inside}." if inside.is_file() else f"Check {flag}."
        raise InputError(f"There is no checkpoint file {path}. {remedy}")
    content = read_tensors(path, FORMAT, FORMAT_VERSION, "checkpoint", "fit")
    try:
        preparation = Preparation.from_plain(_upgraded(content)["preparation"])
        return Checkpoint(
            path,
            content["config"],
            preparation,
            content["state_dict"],
            has_optimizer="optimizer_states" in content,
            finished=content.get("finished", False),
            steps=content.get("global_step", 0),
            fit_seconds=content.get("fit_seconds", 0.0),
            best_steps=content.get("best_steps"),
        )
    except (KeyError, TypeError, AttributeError, ValueError):
        raise _unusable(path, "checkpoint", "fit") from None


def read_for_all_ranks(path: Path) -> Checkpoint:
    """The first rank's file, as only it writes."""
    checkpoint = ranks.from_first(read_checkpoint(path) if ranks.is_first() else None)
    assert checkpoint
    return checkpoint


def read_tensors(path: Path, form: str, newest: int, kind: str, command: str) -> dict[str, Any]:
    """A file of tensors and plain values, in this format at a known version. Nothing in it runs."""
    with path.open("rb") as file:
        try:
            content = torch.load(file, map_location="cpu", weights_only=True)
        except (pickle.UnpicklingError, RuntimeError, EOFError, OSError, LookupError, ValueError):
            content = None
    is_ours = isinstance(content, dict) and content.get("format") == form
    if not is_ours or not isinstance(content.get("format_version"), int):
        raise _unusable(path, kind, command)
    if content["format_version"] > newest:
        raise InputError(f"{path} comes from a newer metercast. Upgrade it to use this {kind}.")
    return content


def _unusable(path: Path, kind: str, command: str) -> InputError:
    return InputError(
        f"{path} is damaged, or is not a metercast {kind}. Use one that `metercast {command}` wrote."
    )


def _upgraded(content: dict[str, Any]) -> dict[str, Any]:
    if content["format_version"] < 2:
        plain = content["preparation"]
        plain.update(
            holidays=[], input_scaler=plain["scaler"], pooled=False, held_out=[], start=None, middle_year=0.0
        )
        plain["grouping"]["centres"] = None
    if content["format_version"] < 3:
        plain = content["preparation"]
        unknown = torch.full((len(plain["series"]),), torch.nan, dtype=torch.float64)
        plain.update(
            span=content["config"]["data"]["horizon"],
            naive_error=unknown,
            groups={},
            ancestors=[],
            stated_unit=NOT_RECORDED,
            typical_sizes={},
        )
        model = content["config"]["model"]
        model["init_args"] |= SETTINGS_BEFORE_VERSION_3.get(model["class_path"], {})
    if content["format_version"] < 4:
        keep_plain_form(content["config"]["model"])
    return content


class AtomicCheckpointIO(TorchCheckpointIO):
    """Lightning's own saving is atomic only if the temporary folder is on the same file system."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        write_checkpoint(checkpoint, Path(path))
