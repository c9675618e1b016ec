"""Whether quantiles that a model was not fitted with hold, and whether the means add up to the true energy.

python -m benchmarks.distribution ../shared/data [--part test] [FLEET ...]
"""

import argparse
import tempfile
from pathlib import Path

import pandas as pd
import torch

from benchmarks.fleets import FLEETS, command, fleet_flags

LEVELS = [0.01, 0.05, 0.25, 0.75, 0.95, 0.99]
STRIDE = 25
"""Each hour of the day is an origin in turn."""


def score(folder: Path, part: str, *flags: object) -> dict[str, float]:
    """Return the share of the readings below each quantile, and the error of the means' sum, in percent."""
    output, levels = folder / "backtest.parquet", f"--model.quantiles={LEVELS}"
    common = [f"--data.stride={STRIDE}", "--report=false", f"--trainer.default_root_dir={folder / 'scores'}"]
    command(part, *flags, *common, levels, "--point=mean", f"--output={output}")
    rows = pd.read_parquet(output)
    shares = {f"below q{level}": (rows["actual"] < rows[f"q{level}"]).mean() for level in LEVELS}
    shares["sum of the means"] = rows["forecast"].sum() / rows["actual"].sum() - 1
    return {name: 100 * share for name, share in shares.items()}


def without_calibration(checkpoint: Path) -> Path:
    """Return a copy that is like the checkpoints of earlier releases."""
    content = torch.load(checkpoint, weights_only=True)
    state = content["state_dict"]
    content["state_dict"] = {name: state[name] for name in state if not name.startswith("calibration.")}
    torch.save(content, copy := checkpoint.with_name("uncalibrated.ckpt"))
    return copy


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("fleets", nargs="*", default=list(FLEETS))
    parser.add_argument("--part", choices=["validate", "test"], default="validate")
    options, rows = parser.parse_args(), {}
    for fleet in options.fleets:
        with tempfile.TemporaryDirectory() as name:
            folder, data = Path(name), fleet_flags(options.data.resolve(), fleet)
            run = [
                f"--data.stride={STRIDE}",
                "--report=false",
                f"--trainer.default_root_dir={folder / 'run'}",
            ]
            command("fit", *data, "--model=ProfileMLP", "--refit=false", "--trainer.max_steps=400", *run)
            best = folder / "run" / "checkpoints" / "best.ckpt"
            for label, checkpoint in (("ProfileMLP", best), ("uncalibrated", without_calibration(best))):
                rows[fleet, label] = score(folder, options.part, f"--ckpt_path={checkpoint}")
            rows[fleet, "pretrained"] = score(folder, options.part, *data)
    print(pd.DataFrame(rows).T.round(1).to_string())


if __name__ == "__main__":
    main()
