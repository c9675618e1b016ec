"""`export`: a checkpoint as ONNX, with a description of its inputs and an example."""

import json
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import torch

from metercast.config.resolving import parse_command
from metercast.datamodules.errors import InputError
from metercast.export.exporting import export
from metercast.forecasting.predictor import Predictor
from metercast.storage.files import check_output, replacing


def main(command: str, args: Sequence[str]) -> int:
    if not (config := parse_command(command, args)):
        return 0
    if not config.output:
        raise InputError("export needs a file for the model. Add --output model.onnx.")
    paths = [Path(config.output + suffix) for suffix in ("", ".json", ".example.npz")]
    for path, suffix in zip(paths, (".onnx", ".json", ".npz"), strict=True):
        check_output(path, config.input_files, suffixes=(suffix,))
    exported = export(Predictor(config, torch.device("cpu")), config.data, config.origin)
    with ExitStack() as stack:
        # Each is begun when it is written, so that an error names the right one. They appear together.
        drafts = (stack.enter_context(replacing(path)) for path in paths)
        next(drafts).write_bytes(exported.content)
        next(drafts).write_text(json.dumps(exported.description, indent=2) + "\n", encoding="utf-8")
        with next(drafts).open("wb") as file:
            np.savez(file, allow_pickle=False, **exported.example)
    print(f"ONNX Runtime gives the forecast of predict to {exported.distance:.1g} of a meter's scale.")
    print(f"Wrote {paths[0]}, the description of its inputs {paths[1]}, and the example {paths[2]}")
    return 0
