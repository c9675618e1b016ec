"""The processes of one run, and what they exchange on the CPU. Alone, a process is rank 0 of 1."""

from datetime import timedelta
from functools import lru_cache
from typing import Any, TypeVar

from torch import Tensor, distributed

Value = TypeVar("Value")
PATIENCE = timedelta(days=30)
"""How long a rank waits for the others. One that dies is noticed at once, by its closed connection."""


def count() -> int:
    return distributed.get_world_size() if distributed.is_initialized() else 1


def own() -> int:
    return distributed.get_rank() if distributed.is_initialized() else 0


def is_first() -> bool:
    return own() == 0


def total(tensor: Tensor) -> Tensor:
    """Return the sum over all ranks."""
    if count() > 1:
        tensor = tensor.clone()
        distributed.all_reduce(tensor, group=_cpu_group(distributed.group.WORLD))
    return tensor


def gathered(value: Value) -> list[Value]:
    """Return each rank's value, in the order of the ranks."""
    values = [value] * count()
    if count() > 1:
        distributed.all_gather_object(values, value, group=_cpu_group(distributed.group.WORLD))
    return values


def from_first(value: Value) -> Value:
    return gathered(value)[0]


def leave() -> None:
    """Wait for the others and end the groups, whose threads can abort a process that exits around them."""
    gathered(None)
    _cpu_group.cache_clear()
    distributed.destroy_process_group()


@lru_cache(maxsize=1)
def _cpu_group(world: distributed.ProcessGroup | None) -> Any:
    """Return a Gloo group: NCCL takes no CPU tensor, and `world` may time out while a rank grows a forest."""
    return distributed.new_group(backend="gloo", timeout=PATIENCE)
