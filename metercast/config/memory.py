"""Refuse a model that is too large for the memory, before any of it is allocated."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import psutil
import torch
from torch.overrides import TorchFunctionMode

from metercast.datamodules.batch import Dimensions
from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message
from metercast.datamodules.preparation.preparation import TrainedOn
from metercast.lightning_modules.forecaster import Forecaster

MOST_TENSORS = 10_000
COPIES_IN_TRAINING = 6
"""The best weights, the learners, their average, their gradients, and AdamW's two moments."""
REMEDY = Message("Lower the model's sizes, {data.lookback} or {data.batch_size}.")
FAILED_ALLOCATIONS = ("can't allocate memory", "not enough memory", "calculation overflowed")
"""Torch has no class for these errors, except on a GPU."""


class _CountingTensors(TorchFunctionMode):
    """Stops a network of endless layers, each of which takes time and memory even without its weights."""

    def __init__(self) -> None:
        super().__init__()
        self._count = 0

    def __torch_function__(
        self, function: Callable[..., Any], _: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        self._count += function is torch.empty
        if self._count > MOST_TENSORS:
            problem = f"A network would have more than the limit of {MOST_TENSORS:,} tensors of weights."
            raise InputError(f"{problem} Give the model fewer layers.")
        return function(*args, **(kwargs or {}))


def check_model_fits(model: Forecaster, trained_on: TrainedOn, training: bool) -> None:
    """Size a new model's networks on torch's meta device, which stores no values."""
    if model.has_external_weights:
        return  # It would load its weights there, and no setting changes their size.
    model.trained_on, spec = trained_on, model.input_spec(trained_on.steps_per_day)
    shapes = Counter(trained_on.dimensions(number, spec) for number in range(len(trained_on.seeds)))
    weights = sum(networks * _bytes(model, dimensions) for dimensions, networks in shapes.items())
    is_solved = model.fitted_by == Forecaster.fitted_by
    needed = weights * (COPIES_IN_TRAINING if training and not is_solved else 1)
    if needed > (memory := psutil.virtual_memory().total):
        remedy = REMEDY if shapes.total() == 1 else REMEDY + Message(" Or use {data.strategy:global}.")
        raise InputError(
            f"{type(model).__name__} would need {needed / 2**30:,.1f} GiB for its weights, above the limit "
            f"of this machine's {memory / 2**30:,.1f} GiB of memory. " + remedy
        )


@contextmanager
def refusing_lack_of_memory() -> Iterator[None]:
    """Turn an allocation that the system refuses, such as that of a batch's activations, into advice."""
    try:
        yield
    except torch.OutOfMemoryError:
        raise InputError("The model and its batches need more memory than the GPU has. " + REMEDY) from None
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not any(words in str(error) for words in FAILED_ALLOCATIONS):
            raise
        limit = f"this machine's {psutil.virtual_memory().total / 2**30:,.1f} GiB"
        raise InputError(f"The model or its data need more memory than {limit}. " + REMEDY) from None


def _bytes(model: Forecaster, dimensions: Dimensions) -> int:
    try:
        with (
            refusing_lack_of_memory(),
            torch.random.fork_rng(devices=[]),
            torch.device("meta"),
            _CountingTensors(),
        ):
            network = model.assemble(dimensions)
    except (RuntimeError, TypeError):
        return 0  # A plugin may compute with its values while it is built, and these have none.
    return sum(tensor.nbytes for tensor in (*network.parameters(), *network.buffers()))
