"""Export a model to ONNX, and check the result against `predict`."""

import importlib.util
import io
import logging
import warnings
from collections.abc import Callable, Mapping
from contextlib import redirect_stderr
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message, as_flag
from metercast.datamodules.notes import Note, log, log_notes
from metercast.datamodules.preparation.forecast_time import ForecastTime
from metercast.datamodules.settings import DataSettings
from metercast.datamodules.windows.windowed import WindowedData
from metercast.datamodules.windows.windows import IndexedBatch
from metercast.export.description import describe
from metercast.export.example import invented_inputs
from metercast.export.graph import Graph
from metercast.forecasting.predictor import Predictor
from metercast.forecasting.request import ForecastRequest
from metercast.lightning_modules.forecaster import Forecaster

TOLERANCE = 1e-4
"""How far ONNX Runtime may be from `predict`, as a share of a meter's scale."""
CHECKED_WINDOWS = 256
OUTPUTS = ("forecast", "quantiles")
WITHOUT_REGRESSION = Note(
    "export_without_regression",
    Message(
        "The file leaves out the regression on each meter's own years, so it errs more than "
        "{command.predict}. For a file that equals it, fit with {model.weights:pretrained-1}."
    ),
    level="warning",
)
Arrays = dict[str, np.ndarray]
Run = Callable[[Mapping[str, Tensor]], tuple[Arrays, Arrays]]
"""Returns those of the inputs that the ONNX file takes, and what ONNX Runtime makes of them."""


@dataclass(frozen=True)
class Exported:
    content: bytes
    description: Mapping[str, object]
    example: Mapping[str, np.ndarray]
    """Invented inputs, with their outputs."""
    distance: float


def export(predictor: Predictor, settings: DataSettings, origin: str | None) -> Exported:
    model, name = predictor.model, type(predictor.model).__name__
    if model.has_external_weights:
        raise _not_exportable(name, "its pretrained weights are not in the checkpoint")
    if not all(importlib.util.find_spec(package) for package in ("onnx", "onnxscript", "onnxruntime")):
        raise InputError('ONNX is an extra. Install it in a checkout with: pip install ".[onnx]"')
    needs_future = any(scale.known_ahead for scale in model.trained_on.preparation.covariates)
    request = ForecastRequest(settings, ForecastTime(origin, inside=needs_future))
    data = predictor.prepare(request, predictor.read(request)).windowed_data
    graph = Graph(model, data).eval()
    batches = _checked_batches(data)
    real, expected, scale = _predicted(model, graph, batches)
    log.info(f"Exporting {name}")
    invented = invented_inputs(graph, real, data.calendar_features)
    content, run = _export(name, graph, invented)
    if (distance := _distance(run(real)[1], expected, scale)) > TOLERANCE:
        raise _not_exportable(name, f"ONNX Runtime's forecasts differ by {distance:.1g} of a meter's scale")
    inputs, outputs = run(invented)
    description = describe(graph, data, name, inputs, outputs)
    if any(indexed.batch.regression is not None for indexed in batches):
        log_notes([WITHOUT_REGRESSION])
        description["warning"] = WITHOUT_REGRESSION.worded(as_flag)
    return Exported(content, description, inputs | outputs, distance)


def _not_exportable(name: str, reason: str) -> InputError:
    remedy = Message("Use {command.predict}, or export the default model.")
    return InputError(f"This {name} cannot be exported: {reason}. " + remedy)


def _checked_batches(data: WindowedData) -> list[IndexedBatch]:
    """Return the first batches of `predict` that a trained network serves."""
    batches = list[IndexedBatch]()
    for indexed in data.predict_dataloader().alone().unrepaired():
        if sum(len(earlier.rows) for earlier in batches) >= CHECKED_WINDOWS:
            break
        if indexed and indexed.model is not None:
            batches.append(indexed)
    return batches


@torch.no_grad()
def _predicted(
    model: Forecaster, graph: Graph, batches: list[IndexedBatch]
) -> tuple[dict[str, Tensor], Tensor, Tensor]:
    """Return the graph's inputs, the model's forecasts with their quantiles, and the meters' scales."""
    inputs, expected, scales = [], [], []
    for indexed in batches:
        # The regression is fitted on years of readings, which the graph does not take.
        forecast = model.forecast(
            replace(indexed, batch=replace(indexed.batch, regression=None, explained=None))
        )
        outputs = torch.cat([forecast.values[..., None], forecast.quantiles], dim=-1)
        inputs.append(graph.inputs(indexed))
        expected.append(outputs.masked_fill(forecast.by_rule[..., None, None], torch.nan))
        scales.append(indexed.batch.scale[..., None])
    if not torch.cat(expected).isfinite().any():
        problem = "No meter has readings in its last lookback to check the export on. "
        raise InputError(problem + Message("Choose another {option.origin}."))
    joined = {key: torch.cat([batch[key] for batch in inputs]) for key in inputs[0]}
    return joined, torch.cat(expected), torch.cat(scales)


def _export(name: str, graph: Graph, example: dict[str, Tensor]) -> tuple[bytes, Run]:
    """Return the file's content, and a function that runs it."""
    import onnxruntime

    # Traced at another size than it is checked at, and never at 1, which the tracer would take for fixed.
    traced = tuple(torch.cat([tensor[:3]] * 2 + [tensor[:1]]) for tensor in example.values())
    windows, names = torch.export.Dim("windows"), OUTPUTS[: 1 + bool(graph.levels)]
    settings = onnxruntime.SessionOptions()
    settings.log_severity_level = 4
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(), redirect_stderr(io.StringIO()), torch.no_grad():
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

        def run(given: Mapping[str, Tensor]) -> tuple[Arrays, Arrays]:
            inputs = {taken.name: given[taken.name].numpy() for taken in session.get_inputs()}
            return inputs, dict(zip(names, session.run(None, inputs), strict=True))

        run(example)  # Some graphs fail only when they run.
        return content, run
    except Exception as error:  # The exporter and the runtime share no narrower kind.
        cause = str(error.__cause__ or error).strip().partition("\n")[0][:120].rstrip(". ")
        raise _not_exportable(name, f"ONNX cannot express its network ({cause})") from None
    finally:
        logging.disable(logging.NOTSET)


def _distance(outputs: dict[str, np.ndarray], expected: Tensor, scale: Tensor) -> float:
    """Return the largest difference beyond the rounding of float32, which may exceed the tolerance."""
    columns = [torch.from_numpy(output).view(*expected.shape[:3], -1) for output in outputs.values()]
    got = torch.cat(columns, dim=-1)
    excess = ((got - expected).abs() - torch.finfo().eps * expected.abs()).clamp(min=0) / scale
    return float(excess[expected.isfinite()].nan_to_num(torch.inf).max())
