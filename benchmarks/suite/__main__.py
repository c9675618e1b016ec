"""Score metercast's models beside their peers on each task. It keeps their forecasts."""

import argparse
import logging
import sys
import time
from collections.abc import Callable
from functools import cache, partial
from hashlib import sha256
from pathlib import Path

import numpy as np
import pandas as pd

import metercast
from benchmarks.fleets import ROOT
from benchmarks.suite import forecasters
from benchmarks.suite.scores import compare, scaled_errors, summary
from benchmarks.suite.tasks import TASKS
from benchmarks.suite.trial import Trial

CHRONOS, TRAINED_PEERS = "Chronos-2", {"LightGBM": "lightgbm_peer", "NHITS": "nhits_peer"}
FITTED = {"default": None, "ProfileMLP": "ProfileMLP"}
RULES = {"last week": forecasters.by_last_week, "operator": forecasters.by_operator}
MODELS = ("pretrained", "pretrained-1", "default", CHRONOS, *TRAINED_PEERS, *RULES)
OWN_CODE = ("metercast", "datamodules", "lightning_modules", "strategies")


def serves(model: str, trial: Trial) -> bool:
    if model == "operator":
        return trial.task.fleet == "germany" and trial.task.daily
    return not (trial.task.history and model in FITTED | TRAINED_PEERS)


def forecaster_of(model: str, python: str) -> Callable[[Trial], np.ndarray]:
    if model in FITTED:
        return partial(forecasters.by_fit, model=FITTED[model])
    if model in TRAINED_PEERS:
        return partial(forecasters.by_peer, module=TRAINED_PEERS[model], python=python)
    others = {CHRONOS: forecasters.by_chronos, **RULES}
    return others.get(model) or partial(forecasters.by_metercast, model=metercast.load(model))


@cache
def version_of(model: str) -> bytes:
    """Return a digest of the code and the weights that make a model, so that no stale forecast is scored."""
    if model in TRAINED_PEERS:
        files = [Path(__file__).with_name(f"{TRAINED_PEERS[model]}.py")]
    elif model == CHRONOS:
        return str(forecasters.CONTEXT_STEPS).encode()
    else:
        files = [file for folder in OWN_CODE for file in (ROOT / folder).rglob("*.p[yt]")]
        files += filter(Path.is_file, [Path(model)])
    return sha256(b"".join(file.read_bytes() for file in sorted(files))).digest()


def forecasts_of(model: str, trial: Trial, arguments: argparse.Namespace) -> np.ndarray:
    sample = trial.sample if model == CHRONOS or trial.task.history else None
    windows = repr((trial.task, trial.part, trial.given["split"], trial.actual.shape, sample))
    key = sha256(version_of(model) + f"{model} {windows}".encode()).hexdigest()[:12]
    kept = arguments.runs / f"{trial.task.name}, {Path(model).name}, {key}.npz"
    if not kept.exists():
        started = time.perf_counter()
        forecasts = forecaster_of(model, arguments.python)(trial)
        print(f"{trial.task.name}: {model} took {time.perf_counter() - started:.0f} s", flush=True)
        kept.parent.mkdir(parents=True, exist_ok=True)
        np.savez_compressed(kept, forecasts=forecasts.astype(np.float32))
    return np.asarray(np.load(kept)["forecasts"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="The folder with the real fleets.")
    parser.add_argument("--runs", type=Path, default=ROOT / "runs" / "suite", help="Where all is kept.")
    parser.add_argument("--part", choices=("validation", "test"), default="validation")
    parser.add_argument("--windows", type=int, default=40, help="Chronos-2's sample of each fleet.")
    parser.add_argument("--models", nargs="+", default=MODELS, help="Also ProfileMLP, or a file of weights.")
    parser.add_argument("--tasks", nargs="+", type=int, default=range(len(TASKS)), help="Their positions.")
    parser.add_argument("--python", default=sys.executable, help="That of the trained peers' environment.")
    arguments = parser.parse_args()
    logging.getLogger("metercast").setLevel(logging.ERROR)
    peers, rows = (CHRONOS, *TRAINED_PEERS, *RULES), dict[str, list[dict[str, object]]]()
    for task in (TASKS[at] for at in arguments.tasks):
        trial = Trial(task, arguments.data, arguments.part, arguments.windows)
        models = [model for model in arguments.models if serves(model, trial)]
        errors = {model: scaled_errors(forecasts_of(model, trial, arguments), trial) for model in models}
        for model in (model for model in models if model not in (*peers, "pretrained-1")):
            for other in (other for other in models if other != model):
                title = f"{model} over {other}" + ", with a short history" * bool(task.history)
                row = {"task": task.name, "fleet": task.fleet, **compare(errors[model], errors[other], trial)}
                rows.setdefault(title, []).append(row)
    for title, table in ((title, pd.DataFrame(own)) for title, own in rows.items()):
        shown = table.drop(columns=["fleet", "resampled"]).to_string(
            index=False, float_format="{:.3f}".format
        )
        print(f"\n{title}\n{shown}\n{summary(table)}")


if __name__ == "__main__":
    main()
