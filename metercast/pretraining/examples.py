"""Batches for pretraining. Each depends only on the seed, its step and its rank, so a run can be resumed."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset

from metercast.lightning_modules.networks.day_transformer.days import DAYS, HOURS, MOST_LEAD, History, Queries
from metercast.pretraining.augmentation import augment
from metercast.pretraining.corpus import WINDOW_HOURS, Corpus

QUERIES = 32
STEPS_PER_HOUR = (1, 1, 2, 1, 1, 1, 4, 1, 2, 1)
"""The batches take these in turn, as far as the corpus has them."""
LEADS = np.array([0.55, 0.2, *[0.25 / (MOST_LEAD - 2)] * (MOST_LEAD - 2)])


@dataclass
class Examples:
    history: dict[str, Tensor]
    """The fields of a History. Lightning cannot move a frozen dataclass to a device."""
    queries: dict[str, Tensor]
    target: Tensor
    weight: Tensor
    """0 in gaps, and else the inverse of the window's usual change, so that each window counts alike."""

    @property
    def inputs(self) -> tuple[History, Queries]:
        return History(**self.history), Queries(**self.queries)


@dataclass(frozen=True)
class Batches(Dataset[Examples]):
    corpus: Corpus
    windows: int
    seed: list[int]

    def __getitem__(self, number: int) -> Examples:
        return draw_examples(self.corpus, self.windows, number, self.seed)


def draw_examples(
    corpus: Corpus, windows: int, number: int, seed: list[int], held_out: bool = False
) -> Examples:
    random = np.random.default_rng([number, held_out, *seed])
    per_hour = STEPS_PER_HOUR[number % len(STEPS_PER_HOUR)]
    per_hour = per_hour if corpus.serves(per_hour) else 1
    drawn = [corpus.draw(per_hour, random, held_out) for _ in range(windows)]
    drawn = drawn if held_out else [augment(window, corpus, random) for window in drawn]

    def by_day(arrays: list[np.ndarray]) -> Tensor:
        stacked = torch.from_numpy(np.stack(arrays).astype(np.float32))
        return stacked.view(windows, DAYS + MOST_LEAD, -1).transpose(0, 1).contiguous()

    load = by_day(
        [(window.load - np.nanmean(window.load)) / (np.nanstd(window.load) + 1e-12) for window in drawn]
    )
    calendar = [by_day([window.calendar[row, :WINDOW_HOURS] for window in drawn]) for row in range(6)]
    observed, absent = ~load.isnan(), np.zeros(WINDOW_HOURS)
    history = {
        "load": load[:DAYS].nan_to_num(),
        "observed": observed[:DAYS].float(),
        "calendar": torch.stack(calendar),
        "celsius": by_day([absent if window.celsius is None else window.celsius for window in drawn]),
    }
    # The weather may begin later than the load.
    first_days = random.integers(DAYS, size=windows) * (random.random(windows) < 0.1 * (not held_out))
    known = (np.arange(len(load))[:, None] >= first_days) & [window.celsius is not None for window in drawn]
    history["has_celsius"] = torch.from_numpy(known[..., None]).float()
    last_days = np.full(QUERIES // 4, DAYS - 1) if held_out else random.choice(DAYS, QUERIES, replace=False)
    leads = 1 + (np.arange(len(last_days)) if held_out else random.choice(MOST_LEAD, QUERIES, p=LEADS))
    queries = {"last_days": torch.from_numpy(last_days), "leads": torch.from_numpy(leads)}
    hours = np.arange(WINDOW_HOURS).repeat(per_hour)
    is_scored = observed & (by_day([hours >= window.first_scored for window in drawn]) > 0)
    has_past = history["observed"].mean(dim=-1, keepdim=True).cumsum(0)[last_days] > 0.7
    changes = [(load[lag:] - load[:-lag]).abs().nanmean(dim=(0, 2)).nan_to_num(1.0) for lag in (1, 7)]
    weight = (is_scored[last_days + leads] & has_past) / (torch.minimum(*changes)[:, None] + 0.03)
    assert load.shape[-1] == per_hour * HOURS
    return Examples(history, queries, load[last_days + leads].nan_to_num(), weight)
