"""The persistence baseline, "the same as last week": for the model, the fallback, backtests and `monitor`."""

from typing import Any, TypeVar

Array = TypeVar("Array", bound=Any)


def repeat_last(past: Array, lag: int, steps: int) -> Array:
    """Continue an array or tensor [..., past steps] for so many `steps`, by repeating its last `lag`.

    Fill its gaps with `fill_from_past` first, so that a missing reading comes from an earlier week.
    """
    return past[..., [step % lag - lag for step in range(steps)]]
