"""What a pretraining's config says."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message, Setting
from metercast.datamodules.settings import DataSettings


@dataclass(frozen=True)
class Recipe:
    """The corpus and the training.

    Args:
        corpus: A list of fleets. Each has --data.* settings, such as path and country, a weight, and
            the names under which the weights' file records its series.
        init_from: Go on from these weights: a shipped set's name, or a file. At random by default.
        steps: The steps to train the network for. 0 keeps that of init_from.
        backtests: The backtests from which it then learns to weigh each meter's own years. By default a
            tenth of the steps, up to 1500.
        batch_size: Windows of nine weeks, per step and device.
        learning_rate: The rate after the warm-up.
        weight_decay: The decay of the inner matrices.
        width: The width of the Transformer.
        blocks: Its number of blocks.
        seed_everything: The seed.
    """

    corpus: list[dict[str, Any]] = field(default_factory=list)
    init_from: str | None = None
    steps: int = 15_000
    backtests: int | None = None
    batch_size: int = 32
    learning_rate: float = 4e-3
    weight_decay: float = 0.1
    width: int = 128
    blocks: int = 3
    seed_everything: int = 0

    def __post_init__(self) -> None:
        if not (
            self.corpus
            and isinstance(self.corpus, list)
            and all(isinstance(entry, dict) for entry in self.corpus)
        ):
            text = "pretrain needs fleets. Give {option.config} a file with a list such as {example}."
            raise InputError(Message(text, example="corpus: [{path: a.csv}]"))
        fewest_steps = 0 if self.init_from and self.backtests else 1
        ranges = {"steps": (fewest_steps, 10**9), "backtests": (0, 10**4), "batch_size": (1, 4096)}
        for name, (least, most) in (ranges | {"width": (1, 2048), "blocks": (1, 64)}).items():
            if not least <= (getattr(self, name) or 0) <= most:
                text = "{setting} must be from {least} to {most:,}."
                raise InputError(Message(text, setting=Setting(f"option.{name}"), least=least, most=most))
        if not (0 < self.learning_rate < 1 and 0 <= self.weight_decay < 1 and self.seed_everything >= 0):
            rates = Message("{option.learning_rate} and {option.weight_decay} must lie from 0 to 1")
            raise InputError(rates + ", and the seed not below 0.")

    @property
    def backtest_count(self) -> int:
        return min(self.steps // 10, 1500) if self.backtests is None else self.backtests

    @property
    def fleets(self) -> list[tuple[DataSettings, float]]:
        """Each fleet's settings, and how often it is drawn."""
        return [_fleet(entry, number) for number, entry in enumerate(self.corpus, start=1)]


def _fleet(entry: Mapping[str, Any], number: int) -> tuple[DataSettings, float]:
    settings = DataSettings().updated(
        {name: value for name, value in entry.items() if name not in ("weight", "names")}
    )
    weight = entry.get("weight", 1)
    if not settings.path or not isinstance(weight, int | float) or not 0 < weight < math.inf:
        raise InputError(
            f"Fleet {number} of the corpus needs a path, and any weight must be a number above 0."
        )
    return settings.with_absolute_paths(), float(weight)
