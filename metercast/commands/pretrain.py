"""`pretrain`: train a DayTransformer's weights on a corpus of fleets."""

from collections.abc import Sequence
from dataclasses import fields
from functools import partial
from pathlib import Path

from metercast.config.flags import read_arguments
from metercast.config.options import PretrainOptions
from metercast.config.parsing import command_parser
from metercast.datamodules.errors import InputError
from metercast.pretraining.recipe import Recipe
from metercast.pretraining.running import Job, pretrain
from metercast.training.processes import call_on_devices

TRAINER_FLAGS = {
    "devices": (int, "The devices of each machine. Each takes a batch of its own."),
    "num_nodes": (int, "The machines, under torchrun or srun."),
    "accelerator": (str, "Such as cpu or gpu. The best that there is by default."),
    "precision": (str, "bf16-mixed is faster on a processor that has bfloat16. 32 by default."),
}


def main(command: str, args: Sequence[str]) -> int:
    parser = command_parser(PretrainOptions)
    parser.add_class_arguments(Recipe)
    for name, (kind, purpose) in TRAINER_FLAGS.items():
        parser.add_argument(f"--trainer.{name}", type=kind | None, help=purpose)
    layer = read_arguments(command, args)
    corpus = layer.values.pop("corpus", [])  # The parser would take the country NO for false.
    options = parser.parse_layer(layer)
    recipe = Recipe(**{entry.name: options[entry.name] for entry in fields(Recipe)} | {"corpus": corpus})
    if not options.output or Path(options.output).is_file():
        raise InputError("pretrain needs a folder for its weights. Add --output DIR.")
    trainer = {name: value for name, value in options.trainer.items() if value is not None}
    call_on_devices(trainer, partial(pretrain, Job(recipe, Path(options.output), trainer, options.wandb)))
    return 0
