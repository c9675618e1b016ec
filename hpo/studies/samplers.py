"""Optuna's samplers and pruners for a search."""

import math

from optuna import Study, pruners, samplers
from optuna.distributions import CategoricalDistribution, IntDistribution
from optuna.trial import FrozenTrial

from metercast.config.options import TuneOptions
from metercast.config.run_config import RunConfig
from metercast.datamodules.errors import InputError
from metercast.datamodules.windows.windowed import WindowedData
from metercast.hpo.rl.learned import Guide, LearnedPruner, LearnedSampler
from metercast.hpo.rl.sampler import ReinforceSampler
from metercast.hpo.spaces.distributions import Parameter
from metercast.hpo.spaces.search import Search
from metercast.hpo.spaces.space import Hyperband

RANDOM_TRIALS_FIRST = 8
VALIDATIONS_BEFORE_PRUNING = 4
"""A run usually has ten validations. Before this many, a low learning rate looks worse than it will end."""


class BandsPruner(pruners.SuccessiveHalvingPruner):
    """Successive halving that lets a trial finish once it has passed the last band."""

    def __init__(self, bands: Hyperband) -> None:
        super().__init__(bands.first, bands.factor)
        self._last = bands.last

    def prune(self, study: Study, trial: FrozenTrial) -> bool:
        return (trial.last_step or 0) <= self._last and super().prune(study, trial)


def choose_guide(search: Search[TuneOptions], config: RunConfig, data: WindowedData) -> Guide | None:
    """Return the learned policy's guide, if the sampler is the agent and the policy knows its space."""
    return Guide.of(search.space, config, data) if sampler_name(search) == "reinforce" else None


def build_sampler(search: Search[TuneOptions], guide: Guide | None, seed: int) -> samplers.BaseSampler:
    name = sampler_name(search)
    if guide:
        return LearnedSampler(guide, seed)
    if name == "reinforce":
        parameters = search.space.parameters
        return ReinforceSampler({key: parameter.drawn_from for key, parameter in parameters.items()}, seed)
    if name == "tpe":
        return tpe_sampler(seed)
    return samplers.BruteForceSampler(seed=seed) if name == "grid" else samplers.RandomSampler(seed)


def tpe_sampler(seed: int) -> samplers.TPESampler:
    return samplers.TPESampler(seed=seed, n_startup_trials=RANDOM_TRIALS_FIRST)


def sampler_name(search: Search[TuneOptions]) -> str:
    return str(search.options.sampler or search.space.sampler)


def build_pruner(search: Search[TuneOptions], guide: Guide | None) -> pruners.BasePruner:
    name, bands = search.options.pruner, search.space.hyperband
    if guide and not (name or bands):
        return LearnedPruner(guide)
    # Halving gives most trials up. TPE gains from trying more, whereas a grid is meant to be seen whole.
    return named_pruner(name or ("halving" if bands or sampler_name(search) == "tpe" else "median"), bands)


def named_pruner(name: str, bands: Hyperband | None = None) -> pruners.BasePruner:
    if name == "halving":
        return BandsPruner(bands or Hyperband(3, 4, math.inf))
    if name == "median":
        return pruners.MedianPruner(n_startup_trials=5, n_warmup_steps=VALIDATIONS_BEFORE_PRUNING)
    return pruners.NopPruner()


def grid_size(search: Search[TuneOptions]) -> int | None:
    """Return the number of combinations, if they are to be run once each."""
    if sampler_name(search) != "grid":
        return None
    sizes = {name: _size(name, entry) for name, entry in search.space.parameters.items() if name != "model"}
    model = search.space.parameters.get("model")
    return sum(
        math.prod(size for name, size in sizes.items() if search.applies(name, settings))
        for settings in ([{"model": choice} for choice in model.choices] if model else [{}])
    )


def _size(name: str, parameter: Parameter) -> int:
    source = parameter.drawn_from
    if isinstance(source, CategoricalDistribution):
        return len(source.choices)
    if isinstance(source, IntDistribution):
        return source.high - source.low + 1
    raise InputError(f"A grid needs a list of values for {name}. List them, or use --sampler tpe.")
