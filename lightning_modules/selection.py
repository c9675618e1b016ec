"""Early stopping, for each of several independent models."""

import torch
from torch import Tensor, nn


class Selection(nn.Module):
    """Its state is in buffers, so a checkpoint restores it with the weights."""

    best: Tensor
    best_step: Tensor
    """After how many steps each model was best, or -1."""
    checks_since_best: Tensor
    running: Tensor
    diverged: Tensor
    checks: Tensor

    def __init__(self, models: int, patience: int) -> None:
        super().__init__()
        self._patience = patience
        self.register_buffer("best", torch.full((models,), torch.inf))
        self.register_buffer("best_step", torch.full((models,), -1))
        self.register_buffer("checks_since_best", torch.zeros(models, dtype=torch.int64))
        self.register_buffer("running", torch.ones(models, dtype=torch.bool))
        self.register_buffer("diverged", torch.zeros(models, dtype=torch.bool))
        self.register_buffer("checks", torch.tensor(0))

    def running_models(self) -> list[int]:
        return [model for model, running in enumerate(self.running.tolist()) if running]

    def record(self, model: int, score: float | None, step: int) -> bool:
        """Whether the present weights are the ones to keep. Without validation data, the latest are."""
        if score is None or score < self.best[model]:
            self.best_step[model] = step
        if score is None:
            return True
        if score < self.best[model]:
            self.best[model], self.checks_since_best[model] = score, 0
            return True
        self.checks_since_best[model] += 1
        self.running[model] = self.checks_since_best[model] < self._patience
        return False

    def give_up(self, model: int) -> None:
        self.running[model], self.diverged[model] = False, True
