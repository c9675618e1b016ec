"""Sort runs into tasks, which share their windows, and into settings, which differ only in seed and fold."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import PurePath
from typing import Any, TypeVar

import pandas as pd

from metercast.comparing.runs import ScoredRun
from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message, Setting
from metercast.datamodules.preparation.splits import Part
from metercast.datamodules.settings import DataSettings, Trait, settings_with
from metercast.lightning_modules.pretrained.weights import LATEST
from metercast.scoring.ranking import Losses, ModelRanking, cheapest_adequate

SCORED_PARTS: tuple[Part, ...] = ("validation", "test")
REPEATS = ("seed_everything", "data.fold")
NO_DIFFERENCE = (*REPEATS, "data.path", "data.cache", "plugin", "refit", "trainer.enable_progress_bar")
ABOUT_WINDOWS = [f"data.{name}" for name in settings_with(Trait.WINDOWS)]
DATA_DEFAULTS = {f"data.{name}": value for name, value in DataSettings().to_plain().items()}
Item = TypeVar("Item")
Runs = list[ScoredRun]


@dataclass(frozen=True)
class Task:
    title: str
    settings: dict[str, Runs]
    parts: tuple[Part, ...]
    metric: str
    without_outside: "Task | None" = None
    """If an outside forecast is the last of the settings, the task as it was before that joined."""

    @cached_property
    def rankings(self) -> dict[str, ModelRanking]:
        return {part: ModelRanking(self._losses(part), self.metric, self._overlap()) for part in self.parts}

    @cached_property
    def ranked(self) -> list[str]:
        """The names of the settings, best first, on the validation part if it was scored."""
        losses = self.rankings[self.parts[0]].losses
        return sorted(losses, key=lambda name: losses[name].overall)

    @cached_property
    def seconds(self) -> dict[str, float]:
        return {name: sum(run.seconds for run in runs) / len(runs) for name, runs in self.settings.items()}

    @cached_property
    def recommended(self) -> str | None:
        if self.without_outside:
            return self.without_outside.recommended
        validation = self.rankings.get("validation")
        return cheapest_adequate(validation, self.seconds) if validation else None

    def best_run(self, name: str) -> ScoredRun:
        return min(self.settings[name], key=lambda run: run.metrics[self.parts[0]][self.metric])

    def _losses(self, part: str) -> dict[str, Losses]:
        """Return the losses of each setting, averaged over its runs."""
        losses = {}
        for name, runs in self.settings.items():
            overall = sum(run.metrics[part][self.metric] for run in runs) / len(runs)
            by_origin = pd.concat([run.by_origin[part] for run in runs]).groupby(level=0).mean()
            by_series = pd.concat([run.by_series[part] for run in runs]).groupby(level=0).mean()
            losses[name] = Losses(overall, by_origin, by_series)
        return losses

    def _overlap(self) -> int:
        """Return how many forecasts overlap. With an issue time, each is made before the last is over."""
        settings = next(iter(self.settings.values()))[0].settings
        steps = (
            1 + settings.get("data.days_ahead", 1)
            if settings.get("data.issue_time")
            else settings["data.horizon"]
        )
        return math.ceil(steps / (settings.get("data.stride") or 1))


def sort_into_tasks(runs: Runs, metric: str) -> list[Task]:
    parts = tuple(part for part in SCORED_PARTS if all(part in run.metrics for run in runs))
    if not parts:
        problem = "Some runs were scored only on validation, and others only on test"
        raise InputError(f"{problem}. Compare each kind alone.")
    if metric == "pinball":
        _check_quantiles(runs, parts)
    elif any(run.metrics[part][metric] is None for run in runs for part in parts):
        metric = "mae"  # No meter has a deviation to scale by.
    settings = _partition(runs, lambda one, other: _are_repeats(one, other, parts))
    groups = _partition(settings, lambda one, other: _share_windows(one, other, parts))
    _refuse_near_misses([group[0][0] for group in groups])
    groups.sort(key=lambda group: _source_and_horizon(group[0][0]))
    axes = _axes_of_tasks(groups)
    titled = zip(_titles([group[0][0] for group in groups], axes), groups, strict=True)
    return [Task(title, _name_settings(group, axes), parts, metric) for title, group in titled]


def _check_quantiles(runs: Runs, parts: Sequence[str]) -> None:
    """Refuse runs whose pinball losses are missing, or are means over different levels."""
    for run in runs:
        if any(run.by_origin[part]["pinball"].isna().all() for part in parts):
            problem = f"{run.path} has no pinball loss by origin. "
            raise InputError(
                problem + Message("Score it with {model.quantiles}, or choose another {option.metric}.")
            )
        if set(run.settings["model.quantiles"]) != set(runs[0].settings["model.quantiles"]):
            problem = f"{runs[0].path} and {run.path} have different quantiles. "
            raise InputError(problem + Message("Score them with the same {model.quantiles}."))


def _partition(items: Iterable[Item], alike: Callable[[Item, Item], bool]) -> list[list[Item]]:
    classes: list[list[Item]] = []
    for item in items:
        if home := next((group for group in classes if alike(group[0], item)), None):
            home.append(item)
        else:
            classes.append([item])
    return classes


def _value(run: ScoredRun, key: str) -> Any:
    """Return the run's value of a setting, or the default of one that is younger than the run."""
    return run.settings.get(key, DATA_DEFAULTS.get(key))


def _differing(runs: Sequence[ScoredRun], keys: Iterable[str] | None = None) -> list[str]:
    if keys is None:
        keys = dict.fromkeys(key for run in runs for key in run.settings if key not in NO_DIFFERENCE)
    return [key for key in keys if any(_value(run, key) != _value(runs[0], key) for run in runs)]


def _are_repeats(one: ScoredRun, other: ScoredRun, parts: Sequence[str]) -> bool:
    if one.model != other.model or _differing([one, other]):
        return False
    if one.settings.get("data.fold") != other.settings.get("data.fold"):
        # Each fold validates on its own meters.
        return _source(one) == _source(other) and ("test" not in parts or one.has_windows_of(other, "test"))
    is_scored_alone = None in (run.metrics["cost"]["fit_seconds"] for run in (one, other))
    # The config of `test` does not tell one checkpoint from another, such as a refitted one.
    return not is_scored_alone and all(one.has_windows_of(other, part) for part in parts)


def _share_windows(ones: Runs, others: Runs, parts: Sequence[str]) -> bool:
    return all(
        any(all(run.has_windows_of(partner, part) for part in parts) for partner in partners)
        for runs, partners in ((ones, others), (others, ones))
        for run in runs
    )


def _source(run: ScoredRun) -> str:
    return str(run.settings["data.path"])


def _source_and_horizon(run: ScoredRun) -> tuple[str, int]:
    return _source(run), run.settings["data.horizon"]


def _refuse_near_misses(firsts: Runs) -> None:
    """Refuse tasks that differ in their windows, unless by data set, horizon or an axis of their grid."""
    for one, *others in _partition(firsts, lambda a, b: _source_and_horizon(a) == _source_and_horizon(b)):
        for other in others:
            if not (one.labels and other.labels and one.path.parent == other.path.parent):
                keys = _differing([one, other], [*ABOUT_WINDOWS, "data.fold"])
                remedy = Message.of("with the same ", Setting(keys[0])) if keys else "on the same readings"
                problem = f"{one.path} and {other.path} were scored on different windows. "
                raise InputError(problem + Message("Run them {remedy}.", remedy=remedy))


def _axes_of_tasks(groups: list[list[Runs]]) -> list[str]:
    """Return the named axes of a grid that differ between tasks, and never within one."""
    firsts = [[runs[0] for runs in group] for group in groups]
    return [
        axis
        for axis in firsts[0][0].names
        if all(len({run.names.get(axis) for run in task}) == 1 for task in firsts)
        and len({task[0].names.get(axis) for task in firsts}) > 1
    ]


def _describe(run: ScoredRun, keys: Iterable[str]) -> list[str]:
    def short(value: Any) -> str:
        if isinstance(value, list):
            return f"[{','.join(map(short, value[:3]))}{',…' * (len(value) > 3)}]"
        if isinstance(value, float):
            return f"{value:.3g}"
        return "none" if value is None else PurePath(str(value)).name

    return [f"{key.rpartition('.')[2]} {short(_value(run, key))}" for key in keys]


def _titles(firsts: Runs, axes: list[str]) -> list[str]:
    several_sources = len({_source(run) for run in firsts}) > 1
    names = [
        [run.names.get(axis, "") for axis in axes]
        or [PurePath(_source(run)).name] * (several_sources or len(firsts) == 1)
        for run in firsts
    ]
    if len(firsts) == 1 or _differing(firsts, ["data.horizon"]):
        names = [[*name, *_describe(run, ["data.horizon"])] for name, run in zip(names, firsts, strict=True)]
    return _unique_names(names, firsts, ABOUT_WINDOWS)


def _name_settings(group: list[Runs], axes: list[str]) -> dict[str, Runs]:
    firsts = [runs[0] for runs in group]
    names = []
    for run in firsts:
        strategy = _value(run, "data.strategy")
        is_in_name = strategy in run.names.get("model", "").split()
        labels = [name for axis, name in run.names.items() if axis not in (*axes, "model", "data.strategy")]
        name = [run.names.get("model", run.model), *([] if is_in_name else [strategy]), *labels]
        names.append([LATEST] if run.is_zero_shot else name)
    return dict(zip(_unique_names(names, firsts), group, strict=True))


def _unique_names(names: list[list[str]], runs: Runs, keys: Sequence[str] | None = None) -> list[str]:
    """Extend equal names by as few of their differing settings as tell them apart, or else by folders."""
    unique = {}
    for numbers in _partition(range(len(runs)), lambda one, other: names[one] == names[other]):
        namesakes, shown, distinct = [runs[number] for number in numbers], list[str](), 1
        for key in sorted(_differing(namesakes, keys), key=lambda key: key not in namesakes[0].labels):
            if (with_key := len({tuple(_describe(run, [*shown, key])) for run in namesakes})) > distinct:
                shown, distinct = [*shown, key], with_key
        extras = [_describe(run, shown) for run in namesakes]
        for number, run, extra in zip(numbers, namesakes, extras, strict=True):
            unique[number] = ", ".join([*names[number], *extra, *[str(run.path)] * (extras.count(extra) > 1)])
    return [unique[number] for number in range(len(runs))]
