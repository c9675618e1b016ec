"""What a trial costs beside its training and validation: `python -m benchmarks.trial_overhead`."""

import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

from metercast import main as cli
from metercast.hpo.studies.worker import Worker
from metercast.training import fitting

SPACE = Path(__file__).parents[1] / "sweeps" / "default.yaml"
TRIALS = 8


def timed(owner: Any, name: str, seconds: list[float]) -> Any:
    function: Callable[..., Any] = getattr(owner, name)

    def measured(*arguments: Any, **keywords: Any) -> Any:
        started = time.perf_counter()
        result = function(*arguments, **keywords)
        seconds.append(time.perf_counter() - started)
        return result

    return mock.patch.object(owner, name, measured)


def main() -> None:
    whole, training, validation = list[float](), list[float](), list[float]()
    flags = [
        "--model",
        "ProfileMLP",
        "--space",
        str(SPACE),
        "--trials",
        str(TRIALS),
        "--pruner",
        "none",
        "--trainer.max_steps",
        "50",
    ]
    with (
        tempfile.TemporaryDirectory() as folder,
        timed(Worker, "_run_one", whole),
        timed(fitting, "train", training),
        timed(fitting, "assess", validation),
    ):
        cli.main(["tune", *flags, "--output", folder])
    outside = [each - first - second for each, first, second in zip(whole, training, validation, strict=True)]
    print(f"Overhead of a trial: median {statistics.median(outside):.2f} s, most {max(outside):.2f} s")


if __name__ == "__main__":
    main()
