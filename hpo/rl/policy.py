"""The policy that has learned to tune: which settings to try next, and when to give a trial up.

It scores candidates, as in Volpp et al.'s "Meta-Learning Acquisition Functions", so it serves any ranges of
its settings. `python -m benchmarks.tuners learn` trains it by REINFORCE on a table of whole trainings.
In a search it goes on learning: the policy gradient of that search's trials is added to the scores.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

HIDDEN = 16
NEIGHBOURHOODS = 0.12, 0.35
"""How far a trial's evidence reaches along one setting and over all of them, in parts of their ranges."""
SMALL_GAP = 0.03
"""The policy sees a gap between two errors linearly up to about this share, and logarithmically beyond."""
MOST_TRIALS_COUNTED = 30


class Range(NamedTuple):
    """The values of a setting that the policy has learned from."""

    low: float
    high: float
    log: bool

    def position(self, value: float) -> float:
        """Return 0 for the lowest value, and 1 for the highest."""
        low, high, at = (math.log(max(x, 1e-12)) if self.log else x for x in (self.low, self.high, value))
        return (at - low) / (high - low) if high > low else 0.5


@dataclass(frozen=True)
class SearchState:
    """What several searches have seen of the same settings. Errors are logarithms of validation errors."""

    positions: Tensor
    """[searches, settings, parameters]"""
    nearness: Tensor
    """[settings, settings, parameters + 1]: along each parameter, and over all."""
    traits: Tensor
    """[searches, traits], as positions."""
    is_tried: Tensor
    """bool [searches, settings]"""
    curves: Tensor
    """[searches, settings, validations]: the least error so far, and NaN for what has not been trained."""
    finals: Tensor
    """[searches, settings]: infinite unless the training was finished."""

    @classmethod
    def untried(cls, positions: Tensor, traits: Tensor, validations: int) -> "SearchState":
        """Start a search for each row of `traits`, over `positions` [settings, parameters]."""
        shape, (along, over_all) = (len(traits), len(positions)), NEIGHBOURHOODS
        squares = (positions[:, None] - positions) ** 2
        distances = torch.cat([squares / along**2, squares.sum(-1, keepdim=True) / over_all**2], dim=-1)
        return cls(
            positions.expand(len(traits), -1, -1),
            torch.exp(-distances / 2),
            traits,
            torch.zeros(shape, dtype=torch.bool),
            torch.full((*shape, validations), math.nan),
            torch.full(shape, math.inf),
        )

    def of(self, searches: Tensor) -> "SearchState":
        own = {name: tensor[searches] for name, tensor in vars(self).items() if name != "nearness"}
        return replace(self, **own)


class TuningPolicy(nn.Module):
    """Two small networks: one scores each untried setting, and one a trial's curve so far.

    Args:
        parameters: The ranges of the settings that it chooses.
        traits: The ranges of the traits of the tasks that it has learned from.
    """

    def __init__(self, parameters: Mapping[str, Range], traits: Mapping[str, Range]) -> None:
        super().__init__()
        self.ranges, self.trait_ranges = dict(parameters), dict(traits)
        self.choosing = _network(4 * len(parameters) + len(traits) + 3)
        self.stopping = _network(len(parameters) + 7)
        self.rates_of_learning = nn.Parameter(torch.ones(len(parameters) + 1))

    def positions_of(self, settings: Sequence[Mapping[str, Any]]) -> Tensor:
        return _positions(settings, self.ranges)

    def traits_of(self, tasks: Sequence[Mapping[str, float]]) -> Tensor:
        """A task that is larger than any it has learned from counts as the largest."""
        return _positions(tasks, self.trait_ranges).clamp(0, 1)

    def preferences(self, state: SearchState) -> Tensor:
        """Return the logits [searches, settings] of the next trial."""
        searches, tried = torch.arange(len(state.finals)), state.is_tried.float()
        leader, count = state.finals.argmin(dim=1), tried.sum(dim=1, keepdim=True)
        has_leader = state.finals.isfinite().any(dim=1)[:, None, None]
        density = torch.einsum("st,tcp->scp", tried, state.nearness)
        # REINFORCE on this search's trials, for a preference that is smooth in each setting and in all.
        gradient = torch.einsum("st,tcp->scp", _advantages(state), state.nearness) / (density + 0.5)
        of_search = torch.cat([2 * state.traits - 1, _counted(count)], dim=1)
        features = [
            _centred(state.positions),
            2 * (state.positions - state.positions[searches, leader, None]).clamp(-1, 1) * has_leader,
            2 * gradient,
            density.log1p().clamp(max=2) - 0.5,
            of_search[:, None].expand(-1, tried.shape[1], -1),
        ]
        logits: Tensor = 4 * self.choosing(torch.cat(features, dim=-1))[..., 0]
        logits = logits + 2 * gradient @ self.rates_of_learning
        return logits.masked_fill(state.is_tried, -math.inf)

    def giving_up(self, state: SearchState, running: Tensor) -> Tensor:
        """Return the logit [searches] of giving up each search's running trial. It needs a finished one."""
        searches, leader = torch.arange(len(running)), state.finals.argmin(dim=1)
        curve, leading = state.curves[searches, running], state.curves[searches, leader]
        latest = curve.isfinite().sum(dim=1) - 1
        error, others = curve[searches, latest], state.curves[searches, :, latest]
        gaps = [
            error - leading[searches, latest],
            error - leading[:, -1],
            error - others.nan_to_num(math.inf).amin(dim=1),
            curve[searches, (latest - 1).clamp(min=0)] - error,
        ]
        features = [
            torch.stack(gaps, dim=1).nan_to_num().div(SMALL_GAP).asinh().clamp(-6, 6) / 2,
            2 * (others < error[:, None]).sum(1, keepdim=True) / others.isfinite().sum(1, keepdim=True) - 1,
            4 * (latest[:, None] + 1) / curve.shape[1] - 2,
            _counted(state.is_tried.sum(dim=1, keepdim=True)),
            _centred(state.positions[searches, running]),
        ]
        logits: Tensor = 2 * self.stopping(torch.cat(features, dim=1))[:, 0] - 2
        return logits.masked_fill(state.finals.isinf().all(dim=1), -math.inf)

    def to_plain(self) -> dict[str, Any]:
        parameters, traits = (
            {name: list(limits) for name, limits in ranges.items()}
            for ranges in (self.ranges, self.trait_ranges)
        )
        return {"parameters": parameters, "traits": traits, "weights": self.state_dict()}

    @classmethod
    def from_plain(cls, stored: Mapping[str, Any]) -> "TuningPolicy":
        parameters, traits = (
            {name: Range(*limits) for name, limits in stored[key].items()} for key in ("parameters", "traits")
        )
        policy = cls(parameters, traits)
        policy.load_state_dict(stored["weights"])
        return policy.requires_grad_(False)


def _network(features: int) -> nn.Module:
    network = nn.Sequential(nn.Linear(features, HIDDEN), nn.Tanh(), nn.Linear(HIDDEN, 1))
    for weight in network[2].parameters():
        nn.init.zeros_(weight)
    return network


def _positions(rows: Sequence[Mapping[str, Any]], ranges: Mapping[str, Range]) -> Tensor:
    return torch.tensor([[limits.position(row[name]) for name, limits in ranges.items()] for row in rows])


def _centred(positions: Tensor) -> Tensor:
    return 4 * positions.clamp(-0.1, 1.1) - 2


def _counted(trials: Tensor) -> Tensor:
    return trials.clamp(max=MOST_TRIALS_COUNTED).log1p() - 2


def _advantages(state: SearchState) -> Tensor:
    """Rank the trials from 1 to -1, each by its gap to the best finished one after as many validations."""
    searches, seen = torch.arange(len(state.finals)), state.curves.isfinite().sum(dim=2)
    latest, leading = (seen - 1).clamp(min=0), state.curves[searches, state.finals.argmin(dim=1)]
    gaps = (state.curves.gather(2, latest[..., None])[..., 0] - leading.gather(1, latest)).nan_to_num()
    gaps = gaps.masked_fill(seen == 0, 1e9).masked_fill(~state.is_tried, math.inf)
    ranks, worst = gaps.argsort(dim=1).argsort(dim=1), state.is_tried.sum(dim=1, keepdim=True) - 1
    return (worst - 2 * ranks) / worst.clamp(min=1) * state.is_tried
