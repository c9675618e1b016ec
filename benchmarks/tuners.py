"""REINFORCE, RLIDT, TPE and random search at equal compute: `python -m benchmarks.tuners FILE OUTPUT`.

FILE has Panama's load and weather. Each search gets the same training steps, and about the same validation
windows. The same command continues a stopped benchmark.
"""

import argparse
import shutil
import statistics
import sys
from contextlib import redirect_stdout
from pathlib import Path

import cli
from metercast.storage.run_folder import RunFolder

ROOT = Path(__file__).parents[1]
TRIALS, STEPS_PER_TRIAL, FINAL_STEPS = 16, 150, 600
STEPS_PER_EPISODE = 40
SETTINGS = [
    *(f"--config={ROOT / 'configs' / name}" for name in ("panama/rlidt.yaml", "rlidt/transformer.yaml")),
    *("--data.lookback=48", "--data.validation_windows=256", "--model.d_model=32", "--model.feedforward=64"),
]
METHODS = ("random", "tpe", "reinforce", "rlidt", "untuned")


def run(*args: object) -> None:
    with redirect_stdout(sys.stderr):
        if code := cli.main([str(each) for each in args]):
            sys.exit(code)


def search_and_fit(method: str, flags: list[str], folder: Path) -> None:
    """Leaves the final model in `folder/run`."""
    search = [*flags, f"--space={ROOT / 'sweeps/rlidt.yaml'}", f"--output={folder}"]
    final, steps = f"--trainer.default_root_dir={folder / 'run'}", TRIALS * STEPS_PER_TRIAL
    shutil.rmtree(folder / "run", ignore_errors=True)
    if method == "rlidt":
        run(
            "rl-search", *search, "--episodes", steps // STEPS_PER_EPISODE, "--trainer.max_steps", FINAL_STEPS
        )
    elif method == "untuned":
        run("fit", *flags, final, "--trainer.max_steps", steps + FINAL_STEPS)
    else:
        budget = ["--trials", TRIALS, "--trainer.max_steps", STEPS_PER_TRIAL, "--pruner", "none"]
        run("tune", *search, "--sampler", method, *budget)
        run("fit", "--config", folder / "best.yaml", final, "--trainer.max_steps", FINAL_STEPS)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    print(f"{'mse_scaled':<12}{'validation':<40}test")
    for method in METHODS:
        runs = [RunFolder(options.output / f"{method}-{seed}" / "run") for seed in range(options.seeds)]
        for seed, folder in enumerate(runs):
            if not folder.finished:
                flags = [*SETTINGS, f"--data.path={options.file}", f"--seed_everything={seed}"]
                search_and_fit(method, flags, folder.path.parent)
        cells = []
        for part in ("validation", "test"):
            errors = [folder.metrics[part]["mse_scaled"] for folder in runs]
            cells.append(f"{statistics.mean(errors):.4f} ({', '.join(f'{each:.4f}' for each in errors)})")
        print(f"{method:<12}{cells[0]:<40}{cells[1]}", flush=True)


if __name__ == "__main__":
    main()
