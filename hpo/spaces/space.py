"""A search space: W&B's sweep YAML, which all tuners read."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from metercast.config.yaml_files import read_yaml
from metercast.datamodules.errors import InputError, suggest
from metercast.hpo.spaces.distributions import Parameter, read_parameter

DESCRIPTIVE_SECTIONS = ("program", "entity", "project", "name", "description")
SEARCH_SECTIONS = ("method", "metric", "parameters", "early_terminate", "command", "run_cap", "controller")
SECTIONS = DESCRIPTIVE_SECTIONS + SEARCH_SECTIONS
SAMPLER_OF_METHOD = {"bayes": "tpe", "random": "random", "grid": "grid"}
SCORES = ("mae_scaled", "mse_scaled", "mae", "rmse", "mape", "nmae", "pinball")
METRICS = tuple(f"validation/{score}" for score in SCORES)


@dataclass(frozen=True)
class Hyperband:
    """A trial may be stopped at the `first` validation, and at every `factor` times that up to the `last`."""

    first: int
    factor: int
    last: float


@dataclass(frozen=True)
class Space:
    parameters: dict[str, Parameter]
    """The searched parameters by dotted key. The model is first, as it decides which others apply."""
    fixed: dict[str, Any]
    written: dict[str, Any]
    """The searched parameters as the file has them."""
    score: str
    """The validation score to minimise."""
    sampler: str
    flags: list[str]
    """The flags that the file's `command` passes to `fit`."""
    run_cap: int | None
    hyperband: Hyperband | None


def read_space(path: Path) -> Space:
    content = read_yaml(path, "space", "search space", "a section parameters:")
    try:
        return _space_from(content)
    except InputError as error:
        raise InputError(f"{path}: " + error.message) from None


def _space_from(content: dict[str, Any]) -> Space:
    for key in content:
        if key not in SECTIONS:
            raise InputError(f"A search space has no section '{key}'. {suggest(str(key), SECTIONS)}")
    method, run_cap = str(content.get("method", "bayes")), content.get("run_cap")
    if method not in SAMPLER_OF_METHOD:
        raise InputError(f"There is no method '{method}'. {suggest(method, SAMPLER_OF_METHOD)}")
    if run_cap is not None and not (isinstance(run_cap, int) and run_cap > 0):
        raise InputError(f"run_cap must be 1 or more, not {run_cap!r}.")
    written = dict(sorted(_flattened(content.get("parameters")).items(), key=lambda item: item[0] != "model"))
    parameters = {name: read_parameter(name, entry) for name, entry in written.items()}
    fixed = {name: parsed.choices[0] for name, parsed in parameters.items() if len(parsed.choices) == 1}
    return Space(
        parameters={name: parsed for name, parsed in parameters.items() if name not in fixed},
        fixed=fixed,
        written={name: entry for name, entry in written.items() if name not in fixed},
        score=_score(content.get("metric") or {}),
        sampler=SAMPLER_OF_METHOD[method],
        flags=_flags(content.get("command") or []),
        run_cap=run_cap,
        hyperband=_hyperband(content.get("early_terminate")),
    )


def _flattened(parameters: Any, prefix: str = "") -> dict[str, Any]:
    if not isinstance(parameters, dict) or not parameters:
        raise InputError("It needs parameters, such as `model.learning_rate: {min: 1.0e-4, max: 1.0e-2}`.")
    flat: dict[str, Any] = {}
    for key, entry in parameters.items():
        name = f"{prefix}{key}".replace(".init_args", "").removesuffix(".class_path")
        nested = isinstance(entry, dict) and "parameters" in entry
        flat |= _flattened(entry["parameters"], f"{name}.") if nested else {name: entry}
    return flat


def _score(metric: Any) -> str:
    if not isinstance(metric, dict):
        raise InputError("The metric needs a name and a goal, as in {name: validation/mae, goal: minimize}.")
    name = str(metric.get("name", METRICS[0]))
    if name.startswith("test"):
        raise InputError(f"The metric {name} would let the test part steer the search. Use {METRICS[0]}.")
    if name not in METRICS:
        raise InputError(f"No run logs the metric {name}. {suggest(name, METRICS)}")
    if metric.get("goal", "minimize") != "minimize":
        raise InputError(f"The metric {name} is an error, so its goal must be minimize.")
    return name.removeprefix("validation/")


def _flags(command: Any) -> list[str]:
    if not isinstance(command, list):
        raise InputError("The command must be a list, with an entry per argument.")
    words = [str(word) for word in command]
    return [word for word in words[words.index("fit") + 1 :] if word != "${args}"] if "fit" in words else []


def _hyperband(entry: Any) -> Hyperband | None:
    """W&B's bands are min_iter times the powers of eta, or else max_iter over its first s powers."""
    if entry is None:
        return None
    numbers = dict(entry) if isinstance(entry, dict) else {}
    is_hyperband, factor = numbers.pop("type", None) == "hyperband", numbers.pop("eta", 3)
    numbers.pop("strict", None)
    are_whole = all(isinstance(number, int) and number >= 1 for number in (factor, *numbers.values()))
    if not (
        is_hyperband
        and are_whole
        and factor >= 2
        and (numbers.keys() >= {"max_iter", "s"} or "max_iter" not in numbers)
    ):
        raise InputError(
            "early_terminate must be like {type: hyperband, min_iter: 3, eta: 3}, or have max_iter and s."
        )
    if "max_iter" not in numbers or "min_iter" in numbers:
        return Hyperband(numbers.get("min_iter", 1), factor, math.inf)
    most = numbers["max_iter"]
    return Hyperband(max(1, most // factor ** min(numbers["s"], most.bit_length())), factor, most // factor)
