"""What a `wandb agent` tells the run that it starts."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from metercast.datamodules.limits import check_yaml


@dataclass(frozen=True)
class Sweep:
    id: str
    run: str
    parameters: dict[str, Any]


def current_sweep() -> Sweep | None:
    if not (sweep := os.environ.get("WANDB_SWEEP_ID")):
        return None
    file = Path(os.environ.get("WANDB_SWEEP_PARAM_PATH", ""))
    text = file.read_text(encoding="utf-8") if file.is_file() else "{}"
    check_yaml(text, str(file))
    entries = yaml.safe_load(text)
    parameters = {name: entry["value"] for name, entry in entries.items() if name != "wandb_version"}
    return Sweep(sweep.rpartition("/")[2], os.environ.get("WANDB_RUN_ID") or str(os.getpid()), parameters)
