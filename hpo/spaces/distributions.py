"""The distributions of W&B's sweep YAML, each as a range or a list that any tuner can draw from."""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from scipy import stats

from metercast.datamodules.errors import InputError, list_names, suggest

RANGES = ("uniform", "log_uniform", "log_uniform_values", "inv_log_uniform", "inv_log_uniform_values")
SHAPES = {"normal": ("mu", "sigma"), "log_normal": ("mu", "sigma"), "beta": ("a", "b")}
FIELDS = {
    "constant": ("value",),
    "categorical": ("values", "probabilities"),
    "int_uniform": ("min", "max"),
    **dict.fromkeys(RANGES, ("min", "max")),
    **SHAPES,
    **{f"q_{name}": ("min", "max", "q") for name in RANGES[:3]},
    **{f"q_{name}": (*fields, "q") for name, fields in SHAPES.items()},
}
TAIL = 0.001
"""The share that is cut from each end of an unbounded distribution."""
LARGEST_EXPONENT = 700


@dataclass(frozen=True)
class Parameter:
    drawn_from: BaseDistribution
    value: Callable[[Any], Any]
    """Maps a draw to the setting's value."""
    choices: tuple[Any, ...] = ()
    """All values of the parameter, if they are listed."""

    def draw_for(self, value: Any) -> Any:
        """Return the draw that gives this value, or None if none is known to."""
        source = self.drawn_from
        if isinstance(source, CategoricalDistribution):
            return next((label for label in source.choices if self.value(label) == value), None)
        assert isinstance(source, FloatDistribution | IntDistribution)
        is_inside = isinstance(value, int | float) and source.low <= value <= source.high
        return value if is_inside and not self.choices and self.value(value) == value else None

    @property
    def extremes(self) -> tuple[Any, ...]:
        """The values that show whether all are in range."""
        if self.choices:
            return self.choices
        assert isinstance(self.drawn_from, FloatDistribution | IntDistribution)
        low, high = self.drawn_from.low, self.drawn_from.high
        if isinstance(self.drawn_from, IntDistribution):
            return low, high
        # A draw is never exactly at a bound, so dropout may run from 0 to 1.
        return self.value(low + (high - low) * 1e-9), self.value(high - (high - low) * 1e-9)


def read_parameter(name: str, entry: Any) -> Parameter:
    if not isinstance(entry, dict) or not entry:
        raise InputError(f"{name} needs `values: [...]`, `value:`, or `min:` and `max:`, not {entry!r}.")
    fields = {key: value for key, value in entry.items() if key != "distribution"}
    kind = entry.get("distribution") or _implied(name, fields)
    if not isinstance(kind, str) or kind not in FIELDS:
        raise InputError(f"{name} has the unknown distribution {kind}. {suggest(str(kind), FIELDS)}")
    if unknown := [key for key in fields if key not in FIELDS[kind]]:
        allowed = list_names(FIELDS[kind])
        raise InputError(f"{name} has `{unknown[0]}`, but a {kind} distribution takes {allowed}.")
    if kind in ("constant", "categorical"):
        values = [fields["value"]] if "value" in fields else fields.get("values")
        return _listed(name, values, fields.get("probabilities"))
    numbers = {key: _number(name, key, value) for key, value in fields.items()}
    shape = kind.removeprefix("q_")
    parameter = _shaped(name, shape, numbers) if shape in SHAPES else _ranged(name, shape, numbers)
    return _quantised(name, parameter, numbers.get("q", 1)) if kind != shape else parameter


def _implied(name: str, fields: Mapping[str, Any]) -> str:
    if "value" in fields or "values" in fields:
        return "constant" if "value" in fields else "categorical"
    whole = {isinstance(_number(name, key, fields[key]), int) for key in ("min", "max") if key in fields}
    if len(whole) > 1:
        remedy = "Write both alike, or name its distribution."
        raise InputError(f"{name} mixes a whole and a decimal bound. {remedy}")
    return "int_uniform" if whole == {True} else "uniform"


def _number(name: str, key: str, value: Any) -> float:
    try:
        number = float(value) if isinstance(value, str) else value  # YAML reads 1e-5 as text.
        if not isinstance(number, bool) and math.isfinite(number):
            return number
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"The {key} of {name} must be a number, not {value!r}.")


def _listed(name: str, values: Any, probabilities: Any) -> Parameter:
    if not isinstance(values, list) or not values:
        raise InputError(f"The values of {name} must be a list with at least one entry, such as [a, b].")
    # As text, since a study's storage takes neither lists nor dates as choices.
    labels = [value if isinstance(value, str) else json.dumps(value, default=str) for value in values]
    by_label = dict(zip(labels, values, strict=True))
    if probabilities is None:
        return Parameter(CategoricalDistribution(list(by_label)), by_label.__getitem__, (*by_label.values(),))
    listed = probabilities if isinstance(probabilities, list) else []
    shares = [_number(name, "probability", share) for share in listed]
    if len(shares) != len(values) or min(shares) < 0 or not math.isclose(sum(shares), 1, abs_tol=1e-6):
        raise InputError(f"The probabilities of {name} must be one per value, and add up to 1.")
    edges = np.cumsum(shares)[:-1]
    return Parameter(
        FloatDistribution(0, 1), lambda share: values[edges.searchsorted(share, "right")], tuple(values)
    )


def _ranged(name: str, kind: str, numbers: Mapping[str, float]) -> Parameter:
    if "min" not in numbers or "max" not in numbers:
        raise InputError(f"{name} needs both a min and a max.")
    low, high = numbers["min"], numbers["max"]
    if low >= high:
        raise InputError(f"The min of {name}, {low}, must be below its max, {high}.")
    if kind == "int_uniform":
        if low != int(low) or high != int(high):
            raise InputError(f"The bounds of {name} must be whole numbers, as it is int_uniform.")
        return Parameter(IntDistribution(int(low), int(high)), int)
    if kind in ("log_uniform", "inv_log_uniform"):
        if max(-low, high) > LARGEST_EXPONENT or (0 < low < high < 1):
            remedy = f"To give the bounds themselves, use {kind}_values."
            raise InputError(f"{kind} takes the natural logarithms of the bounds of {name}. {remedy}")
        sign = -1 if kind.startswith("inv") else 1
        low, high = sorted([math.exp(sign * low), math.exp(sign * high)])
    if kind != "uniform" and low <= 0:
        raise InputError(f"The min of {name} must be above 0, as its scale is logarithmic.")
    return Parameter(FloatDistribution(low, high, log=kind != "uniform"), _rounded)


def _shaped(name: str, kind: str, numbers: Mapping[str, float]) -> Parameter:
    """Read a normal, log-normal or beta distribution, whose quantile the tuners draw."""
    mu, sigma, a, b = (numbers.get(key, int(key != "mu")) for key in ("mu", "sigma", "a", "b"))
    if min(sigma, a, b) <= 0:
        raise InputError(f"The {'a and b' if kind == 'beta' else 'sigma'} of {name} must be above 0.")
    shape = stats.beta(a, b) if kind == "beta" else stats.norm(mu, sigma)
    outer = np.exp if kind == "log_normal" else float
    return Parameter(FloatDistribution(TAIL, 1 - TAIL), lambda share: _rounded(outer(shape.ppf(share))))


def _quantised(name: str, parameter: Parameter, step: float) -> Parameter:
    """Round to multiples of `step`. As in W&B they count from zero, so a value can leave the bounds."""
    if step <= 0:
        raise InputError(f"The q of {name} must be above 0.")

    def value(drawn: float) -> float:
        multiple = round(parameter.value(drawn) / step) * step
        return int(multiple) if step == int(step) else _rounded(multiple)

    return Parameter(parameter.drawn_from, value)


def _rounded(number: float) -> float:
    """Round off the noise of floating point, as in 0.30000000000000004."""
    return float(f"{number:.12g}")
