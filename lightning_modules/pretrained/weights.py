"""A DayNetwork's pretrained weights: a shipped set by its name, or a file that `pretrain` wrote."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from metercast.datamodules.errors import InputError, list_names
from metercast.lightning_modules.checkpoints import read_checkpoint, read_tensors

FORMAT, FORMAT_VERSION = "metercast-weights", 1
NEWEST, LATEST = "pretrained-1", "pretrained"
"""Every released set stays. The second name means whichever is the newest."""
SUFFIX = ".pt"


@dataclass(frozen=True)
class Weights:
    name: str
    """A shipped set's own name, or a file's absolute path."""
    width: int
    blocks: int
    state: Mapping[str, Tensor]

    def state_for(self, width: int, blocks: int, prefix: str = "--") -> Mapping[str, Tensor]:
        """Return the state, unless the network has another size. `prefix` leads the flags that set that."""
        if (self.width, self.blocks) != (width, blocks):
            sizes = f"{prefix}width {self.width} {prefix}blocks {self.blocks}"
            raise InputError(f"The weights {self.name} have another size. Add {sizes}.")
        return self.state

    def content(self, **facts: object) -> dict[str, Any]:
        state = {name: tensor.cpu() for name, tensor in self.state.items()}
        sizes = {"width": self.width, "blocks": self.blocks}
        return {"format": FORMAT, "format_version": FORMAT_VERSION, **sizes, "state_dict": state, **facts}


def shipped() -> dict[str, Path]:
    return {path.stem: path for path in sorted(Path(__file__).parent.glob(f"*{SUFFIX}"))}


def names_weights(name: str) -> bool:
    """Tell weights from a checkpoint, where either may be given."""
    path = Path(name)
    if path.name != f"weights{SUFFIX}":
        return name.startswith(LATEST) and not path.suffix and not path.exists()
    try:
        read_checkpoint(path)  # A user may have given a checkpoint that name.
    except InputError:
        return True
    return False


def read_weights(name: str) -> Weights:
    name = NEWEST if name == LATEST else name
    path = shipped().get(name) or Path(name).expanduser().resolve()
    if not path.is_file():
        known = list_names([LATEST, *shipped()])
        raise InputError(
            f"There are no weights '{name}'. Give a file that `pretrain` wrote, or one of {known}."
        )
    content = read_tensors(path, FORMAT, FORMAT_VERSION, "file of weights")
    return Weights(
        name if name in shipped() else str(path), content["width"], content["blocks"], content["state_dict"]
    )
