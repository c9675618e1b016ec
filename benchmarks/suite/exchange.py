"""A task as the trained peers get it. They run in an environment of their own, so this needs only NumPy."""

import sys
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Problem:
    load: np.ndarray
    """[meters, steps], standardised and with gaps filled from the past."""
    observed: np.ndarray
    calendar: np.ndarray
    """[steps, features]: metercast's own."""
    workday: np.ndarray
    weather: np.ndarray
    """[meters, steps, covariates], standardised."""
    day: int
    validation_start: int
    test_start: int
    span: int
    """The steps to forecast from a cutoff on."""
    rows: np.ndarray
    cutoffs: np.ndarray


def solve(forecast: Callable[[Problem], np.ndarray]) -> None:
    """Read the first argument's problem, and write its [windows, span] to the second."""
    with np.load(sys.argv[1]) as stored:
        problem = Problem(**{name: array if array.ndim else int(array) for name, array in stored.items()})  # type: ignore[arg-type]
    np.save(sys.argv[2], forecast(problem))
