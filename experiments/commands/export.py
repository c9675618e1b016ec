"""`export`: a checkpoint as ONNX, checked against `predict` before it is written."""

import importlib.util
import json
import logging
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from datamodules.datamodule import LoadDataModule
from datamodules.errors import InputError
from datamodules.opening import open_for_forecast
from experiments.deployment.description import describe
from experiments.deployment.graph import Graph
from experiments.files import check_output, replacing
from experiments.lightning_cli import Job, parse_job
from experiments.terminal import say, silenced
from lightning_modules.forecaster import Forecaster

TOLERANCE = 1e-4
"""Of a meter's scale."""
EXAMPLE_WINDOWS = 256
OUTPUTS = ("forecast", "quantiles")


def main(command: str, args: Sequence[str]) -> int:
    if not (job := parse_job(command, args)):
        return 0
    assert job.checkpoint
    if not job.options.output:
        raise InputError("export needs a file for the model. Add --output model.onnx.")
    output, model = Path(job.options.output), job.model
    paths = (output, output.with_name(f"{output.name}.json"), output.with_name(f"{output.name}.example.npz"))
    check_output(output, [*job.data.files, str(job.checkpoint.path)], suffixes=(".onnx",))
    if "pretrained" in model.labels():
        raise _not_exportable(job, "its pretrained weights are not in the checkpoint")
    if not all(importlib.util.find_spec(name) for name in ("onnx", "onnxscript", "onnxruntime")):
        raise InputError('ONNX is an extra. Install it in a checkout with: pip install ".[onnx]"')
    preparation = job.checkpoint.preparation
    needs_future = any(each.known_ahead for each in preparation.covariates)
    data = open_for_forecast(job.data, job.cutting(), preparation, job.options.origin, inside=needs_future)
    job.checkpoint.restore(model, data)
    graph = Graph(model.eval(), data).eval()
    example, expected, scale = _example(model, graph, data)
    say(f"Exporting {job.model_name}")
    content, inputs, outputs = _export(job, graph, example)
    if (distance := _distance(outputs, expected, scale)) > TOLERANCE:
        raise _not_exportable(job, f"ONNX Runtime's forecasts differ by {distance:.1g} of a meter's scale")
    with ExitStack() as stack:
        onnx, description, arrays = (stack.enter_context(replacing(path)) for path in paths)
        onnx.write_bytes(content)
        description.write_text(
            json.dumps(describe(graph, data, job.model_name, inputs, outputs), indent=2) + "\n",
            encoding="utf-8",
        )
        with arrays.open("wb") as file:
            np.savez(file, allow_pickle=False, **inputs, **outputs)
    print(f"ONNX Runtime gives the forecast of predict to {distance:.1g} of a meter's scale.")
    print(f"Wrote {paths[0]}, the description of its inputs {paths[1]}, and the example {paths[2]}")
    return 0


def _not_exportable(job: Job, reason: str) -> InputError:
    return InputError(
        f"This {job.model_name} cannot be exported: {reason}. Use `metercast predict`, or export the "
        "default model."
    )


@torch.no_grad()
def _example(
    model: Forecaster, graph: Graph, data: LoadDataModule
) -> tuple[dict[str, Tensor], Tensor, Tensor]:
    """The inputs of some of `predict`'s windows, its forecasts with quantiles, and the meters' scales."""
    inputs, expected, scales = [], [], list[Tensor]()
    for located in data.predict_dataloader().alone():
        if sum(map(len, scales)) >= EXAMPLE_WINDOWS:
            break
        if located.model is not None:
            forecast = model.forecast(located)
            parts = [forecast.values[..., None], *([forecast.intervals.values] if forecast.intervals else [])]
            inputs.append(graph.inputs(located))
            expected.append(
                torch.cat(parts, dim=-1).masked_fill(forecast.by_rule[..., None, None], torch.nan)
            )
            scales.append(located.scaling.scale[..., None])
    if not torch.cat(expected).isfinite().any():
        raise InputError(
            "No meter has readings in its last lookback to check the export on. Choose an --origin."
        )
    return (
        {name: torch.cat([each[name] for each in inputs]) for name in inputs[0]},
        torch.cat(expected),
        torch.cat(scales),
    )


def _export(
    job: Job, graph: Graph, example: dict[str, Tensor]
) -> tuple[bytes, dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The file's content, the inputs that it takes, and what ONNX Runtime makes of them."""
    import onnxruntime

    # Traced at another size than it is checked at, and never at 1, which the tracer would take for fixed.
    traced = tuple(torch.cat([each[:3]] * 2 + [each[:1]]) for each in example.values())
    windows, names = torch.export.Dim("windows"), OUTPUTS[: 1 + bool(graph.levels)]
    settings = onnxruntime.SessionOptions()
    settings.log_severity_level = 4
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(), silenced(), torch.no_grad():
            warnings.simplefilter("ignore")
            program = torch.onnx.export(
                graph,
                traced,
                input_names=list(example),
                output_names=names,
                dynamic_shapes=[{0: windows}] * len(traced),
                verbose=False,
            )
        assert program
        for node in program.model.graph.all_nodes():
            node.metadata_props.clear()  # Stack traces, with the paths of this installation.
        content = program.model_proto.SerializeToString()
        session = onnxruntime.InferenceSession(content, settings, providers=["CPUExecutionProvider"])
        inputs = {each.name: example[each.name].numpy() for each in session.get_inputs()}
        return content, inputs, dict(zip(names, session.run(None, inputs), strict=True))
    except Exception as error:  # The exporter and the runtime share no narrower kind.
        cause = str(error.__cause__ or error).strip().partition("\n")[0][:120].rstrip(". ")
        raise _not_exportable(job, f"ONNX cannot express its network ({cause})") from None
    finally:
        logging.disable(logging.NOTSET)


def _distance(outputs: dict[str, np.ndarray], expected: Tensor, scale: Tensor) -> float:
    """Beyond the rounding of float32, which for a meter far from zero can exceed the tolerance."""
    got = torch.cat(
        [torch.from_numpy(each).view(*expected.shape[:3], -1) for each in outputs.values()], dim=-1
    )
    excess = ((got - expected).abs() - torch.finfo().eps * expected.abs()).clamp(min=0) / scale
    return float(excess[expected.isfinite()].nan_to_num(torch.inf).max())
