"""A DayTransformer's pretrained weights: a shipped set by its name, or a file that `pretrain` wrote."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from metercast.datamodules.errors import InputError, list_names
from metercast.datamodules.messages import Message, Setting
from metercast.lightning_modules.checkpoints import read_checkpoint, read_tensors

FORMAT, FORMAT_VERSION = "metercast-weights", 2
NEWEST, LATEST = "pretrained-2", "pretrained"
"""Every released set stays. The second name means whichever is the newest."""
SUFFIX = ".pt"
NETWORK_ALONE, WITH_LONG_MEMORY = 1, 2
"""The architectures. The second adds a Combiner, which weighs a regression on each meter's own years."""


@dataclass(frozen=True)
class Weights:
    name: str
    """A shipped set's own name, or a file's absolute path."""
    width: int
    blocks: int
    state: Mapping[str, Tensor]
    """The DayNetwork's."""
    combiner: Mapping[str, Tensor] | None = None
    corpus: Sequence[str] = ()
    """The series that the weights have learned from, also through the weights that they started from."""

    @property
    def architecture(self) -> int:
        return WITH_LONG_MEMORY if self.combiner else NETWORK_ALONE

    @property
    def settings(self) -> dict[str, Any]:
        """The arguments of a DayTransformer with these weights."""
        sizes = {"weights": self.name, "width": self.width, "blocks": self.blocks}
        return sizes | ({"architecture": self.architecture} if self.combiner else {})

    def state_for(self, width: int, blocks: int, section: str = "option") -> Mapping[str, Tensor]:
        """Return the state, unless the network has another size. `section` holds the settings of that."""
        if (self.width, self.blocks) != (width, blocks):
            raise InputError(
                Message(
                    "The weights {name} have another size. Add {width} {blocks}.",
                    name=self.name,
                    width=Setting(f"{section}.width", str(self.width)),
                    blocks=Setting(f"{section}.blocks", str(self.blocks)),
                )
            )
        return self.state

    def content(self, **facts: object) -> dict[str, Any]:
        network, combiner = (
            {name: tensor.cpu() for name, tensor in state.items()}
            for state in (self.state, self.combiner or {})
        )
        return {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "architecture": self.architecture,
            "width": self.width,
            "blocks": self.blocks,
            "state_dict": network,
            "combiner": combiner,
            "corpus": list(self.corpus),
            **facts,
        }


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
        text = "There are no weights '{name}'. Give a file that {command.pretrain} wrote, or one of {known}."
        raise InputError(Message(text, name=name, known=list_names([LATEST, *shipped()])))
    content = read_tensors(path, FORMAT, FORMAT_VERSION, "file of weights")
    return Weights(
        name if name in shipped() else str(path),
        content["width"],
        content["blocks"],
        content["state_dict"],
        content.get("combiner") or None,
        content.get("corpus", ()),
    )
