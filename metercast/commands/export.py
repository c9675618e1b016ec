"""`export`: a checkpoint as ONNX, with a description of its inputs and an example."""

from collections.abc import Sequence
from pathlib import Path

import torch

from metercast.config.lightning_cli import parse_command
from metercast.config.options import ExportOptions
from metercast.datamodules.errors import InputError
from metercast.export.exporting import export
from metercast.export.files import files_beside, write_export
from metercast.forecasting.predictor import Predictor
from metercast.storage.files import check_output, is_stream


def main(command: str, args: Sequence[str]) -> int:
    config, options = parse_command(ExportOptions, args)
    if not options.output:
        raise InputError("export needs a file for the model. Add --output model.onnx.")
    output = Path(options.output)
    check_output(output, config.input_files, suffixes=(".onnx",))
    if is_stream(output):
        raise InputError(f"export writes three files, so --output cannot be {output}. Name a .onnx file.")
    side_files = files_beside(output, config.input_files)
    side_files.check(side_files.paths)
    exported = export(Predictor(config, torch.device("cpu")), config.data, options.origin)
    write_export(exported, side_files)
    print(f"ONNX Runtime gives the network's forecast to {exported.distance:.1g} of a meter's scale.")
    description, example = side_files.paths.values()
    print(f"Wrote {output}, the description of its inputs {description}, and the example {example}")
    return 0
