"""The processes of one run, and what they exchange on the CPU. Alone, a process is rank 0 of 1."""

from functools import cache
from typing import Any, TypeVar

from torch import Tensor, distributed

Value = TypeVar("Value")


def count() -> int:
    return distributed.get_world_size() if distributed.is_initialized() else 1


def own() -> int:
    return distributed.get_rank() if distributed.is_initialized() else 0


def is_first() -> bool:
    return own() == 0


def total(tensor: Tensor) -> Tensor:
    """The sum over all ranks."""
    if count() > 1:
        tensor = tensor.clone()
        distributed.all_reduce(tensor, group=_cpu_group())
    return tensor


def gathered(value: Value) -> list[Value]:
    """Each rank's value, in their order."""
    values = [value] * count()
    if count() > 1:
        distributed.all_gather_object(values, value, group=_cpu_group())
    return values


def from_first(value: Value) -> Value:
    return gathered(value)[0]


@cache
def _cpu_group() -> Any:
    """NCCL takes no tensor on the CPU."""
    return None if distributed.get_backend() == "gloo" else distributed.new_group(backend="gloo")
