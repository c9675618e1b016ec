"""RLIDT and its six baselines, each tuned with the same number of training steps."""

import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import yaml

from benchmarks.fleets import command
from benchmarks.papers.arms import fit, settings

Space = Mapping[str, Mapping[str, object]]
RATES: Space = {"model.learning_rate": {"values": [1e-4, 3e-4, 1e-3, 3e-3]}}
DROPOUT: Space = {"model.dropout": {"values": [0.0, 0.1, 0.2, 0.3]}}
DEEP: Space = {**RATES, **DROPOUT, "model.layers": {"values": [1, 2, 3]}}
SPACES: dict[str, Space] = {
    "MLP": {**RATES, "model.width": {"values": [64, 256, 1024]}},
    **dict.fromkeys(("RNN", "LSTM", "GRU"), DEEP),
    "TCN": {**RATES, **DROPOUT},
    "RLIDTTransformer": {**DEEP, "model.heads": {"values": [1, 2, 4, 8]}},
}
STEPS_PER_ACTION, ACTIONS_PER_EPISODE, WARMUP_SHARE = 10, 4, 0.2


@dataclass(frozen=True)
class Budget:
    trials: int
    steps: int
    """Of each trial."""
    final_steps: int
    width: int

    def flags_of(self, model: str) -> list[str]:
        flags = [f"--model={model}", *settings("data", batch_size=32, validation_windows=256)]
        if model == "RLIDTTransformer":
            return [
                *flags,
                *settings("model", calendar="false", d_model=self.width, feedforward=2 * self.width),
            ]
        return flags if model == "MLP" else [*flags, *settings("model", calendar="false", width=self.width)]


def space_flags(space: Space, folder: Path) -> list[str]:
    folder.mkdir(parents=True, exist_ok=True)
    metric = {"name": "validation/mse_scaled", "goal": "minimize"}
    (folder / "space.yaml").write_text(yaml.safe_dump({"metric": metric, "parameters": dict(space)}))
    return [f"--space={folder / 'space.yaml'}", f"--output={folder}", "--report=false"]


def tune(budget: Budget, space: Space, sampler: str, flags: Sequence[str], folder: Path) -> None:
    """Search, and train the best settings into `folder/run`. A repeated trial costs no steps, nor counts."""
    search = [*flags, *space_flags(space, folder), f"--sampler={sampler}", "--pruner=none"]
    search += [f"--trainer.max_steps={budget.steps}", f"--model.validate_every={budget.steps}"]
    trials, missing = 0, budget.trials
    while missing > 0 and trials < 4 * budget.trials:
        trials += missing
        command("tune", *search, f"--trials={trials}")
        missing = budget.trials - len(list(folder.glob("trials/*")))
    final = [f"--trainer.max_steps={budget.final_steps}", "--model.validate_every=null"]
    fit([f"--config={folder / 'best.yaml'}", *final], folder)


def random_search(budget: Budget, model: str, flags: Sequence[str], folder: Path) -> None:
    tune(budget, SPACES[model], "random", flags, folder)


def agent(
    budget: Budget, flags: Sequence[str], folder: Path, space: Space = SPACES["RLIDTTransformer"]
) -> None:
    """Search in the paper's form. The warm-up's steps are part of the budget."""
    actions = budget.trials * budget.steps // STEPS_PER_ACTION
    warmup = round(WARMUP_SHARE * actions)
    shutil.rmtree(folder / "run", ignore_errors=True)
    search = [f"--warmup={warmup}", f"--episodes={(actions - warmup) // ACTIONS_PER_EPISODE}"]
    search += settings("episode", actions=ACTIONS_PER_EPISODE, steps=STEPS_PER_ACTION)
    command(
        "rl-search", *flags, *space_flags(space, folder), *search, f"--trainer.max_steps={budget.final_steps}"
    )
