"""Sort runs into tasks, which share their windows, and into settings, which differ only in seed and fold."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import PurePath
from typing import Any, TypeVar

import pandas as pd

from datamodules.errors import InputError
from datamodules.settings import DataSettings, Trait, settings_with
from metercast.comparing.runs import PARTS, ScoredRun
from metercast.scoring.ranking import Contest, Losses, cheapest_adequate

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
    parts: tuple[str, ...]
    metric: str

    @cached_property
    def contests(self) -> dict[str, Contest]:
        return {
            part: Contest(
                {name: self._pooled(runs, part) for name, runs in self.settings.items()},
                self.metric,
                self._overlap(part),
            )
            for part in self.parts
        }

    @cached_property
    def ranked(self) -> list[str]:
        """On validation, where there is one."""
        losses = self.contests[self.parts[0]].losses
        return sorted(losses, key=lambda name: losses[name].overall)

    @cached_property
    def seconds(self) -> dict[str, float]:
        return {name: sum(run.seconds for run in runs) / len(runs) for name, runs in self.settings.items()}

    @cached_property
    def recommended(self) -> str | None:
        validation = self.contests.get("validation")
        return cheapest_adequate(validation, self.seconds) if validation else None

    def best_run(self, name: str) -> ScoredRun:
        return min(self.settings[name], key=lambda run: run.metrics[self.parts[0]][self.metric])

    def _pooled(self, runs: Runs, part: str) -> Losses:
        tables = ([run.by_origin[part] for run in runs], [run.by_series[part] for run in runs])
        overall = sum(run.metrics[part][self.metric] for run in runs) / len(runs)
        return Losses(overall, *(pd.concat(each).groupby(level=0).mean() for each in tables))

    def _overlap(self, part: str) -> int:
        """With an issue time each forecast has its own day, but was made before the last one's was over."""
        settings = next(iter(self.settings.values()))[0].settings
        steps = 2 if settings.get("data.issue_time") else settings["data.horizon"]
        return math.ceil(steps / (settings.get("data.stride") or 1))


def sort_into_tasks(runs: Runs, metric: str) -> list[Task]:
    parts = tuple(part for part in PARTS if all(part in run.metrics for run in runs))
    if not parts:
        raise InputError(
            "Some runs were scored only on validation, and others only on test. Compare each kind alone."
        )
    if any(run.metrics[part][metric] is None for run in runs for part in parts):
        metric = "mae"  # No meter has a deviation to scale by.
    settings = _classes(runs, lambda one, other: _repeats(one, other, parts))
    groups = _classes(settings, lambda one, other: _share_windows(one, other, parts))
    _refuse_near_misses([group[0][0] for group in groups])
    groups.sort(key=lambda group: (_source(group[0][0]), group[0][0].settings["data.horizon"]))
    axes = _axes_of_tasks(groups)
    titles = _titles([group[0][0] for group in groups], axes)
    return [
        Task(title, _named(group, axes), parts, metric) for title, group in zip(titles, groups, strict=True)
    ]


def _classes(items: Iterable[Item], alike: Callable[[Item, Item], bool]) -> list[list[Item]]:
    classes: list[list[Item]] = []
    for item in items:
        if home := next((each for each in classes if alike(each[0], item)), None):
            home.append(item)
        else:
            classes.append([item])
    return classes


def _value(run: ScoredRun, key: str) -> Any:
    """A setting that is younger than the run counts as its default."""
    return run.settings.get(key, DATA_DEFAULTS.get(key))


def _differing(runs: Sequence[ScoredRun], keys: Iterable[str] | None = None) -> list[str]:
    keys = (
        dict.fromkeys(key for run in runs for key in run.settings if key not in NO_DIFFERENCE)
        if keys is None
        else keys
    )
    return [key for key in keys if any(_value(run, key) != _value(runs[0], key) for run in runs)]


def _repeats(one: ScoredRun, other: ScoredRun, parts: Sequence[str]) -> bool:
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
        any(all(run.has_windows_of(each, part) for part in parts) for each in theirs)
        for ours, theirs in ((ones, others), (others, ones))
        for run in ours
    )


def _source(run: ScoredRun) -> str:
    return str(run.settings["data.path"])


def _refuse_near_misses(firsts: Runs) -> None:
    """Other data sets and horizons get their own tables, and so does whatever a grid crosses."""
    for one, *others in _grouped(firsts, lambda run: (_source(run), run.settings["data.horizon"])):
        for other in others:
            if not (one.labels and other.labels and one.path.parent == other.path.parent):
                keys = _differing([one, other], [*ABOUT_WINDOWS, "data.fold"])
                remedy = f"Run them with the same --{keys[0]}" if keys else "Run them on the same readings"
                raise InputError(f"{one.path} and {other.path} were scored on different windows. {remedy}.")


def _grouped(items: Iterable[Item], key: Callable[[Item], Hashable]) -> list[list[Item]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return list(groups.values())


def _axes_of_tasks(groups: list[list[Runs]]) -> list[str]:
    """The named axes of a grid that differ between tasks, and never within one."""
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
        return (
            f"{value:.3g}"
            if isinstance(value, float)
            else "none"
            if value is None
            else PurePath(str(value)).name
        )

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
    return _told_apart(names, firsts, ABOUT_WINDOWS)


def _named(group: list[Runs], axes: list[str]) -> dict[str, Runs]:
    firsts = [runs[0] for runs in group]
    names = [
        [
            run.names.get("model", run.model),
            *(
                each
                for each in [_value(run, "data.strategy")]
                if each not in run.names.get("model", "").split()
            ),
            *(name for axis, name in run.names.items() if axis not in (*axes, "model", "data.strategy")),
        ]
        for run in firsts
    ]
    return dict(zip(_told_apart(names, firsts), group, strict=True))


def _told_apart(names: list[list[str]], runs: Runs, keys: Sequence[str] | None = None) -> list[str]:
    """Equal names get as few of their differing settings as tell them apart, or else their folders."""
    told = {}
    for alike in _grouped(range(len(runs)), lambda number: tuple(names[number])):
        own, shown = [runs[number] for number in alike], list[str]()
        for key in sorted(_differing(own, keys), key=lambda each: each not in own[0].labels):
            before, after = (
                len({tuple(_describe(run, each)) for run in own}) for each in (shown, [*shown, key])
            )
            shown += [key] * (after > before)
        extras = [_describe(run, shown) for run in own]
        for number, run, extra in zip(alike, own, extras, strict=True):
            told[number] = ", ".join([*names[number], *extra, *[str(run.path)] * (extras.count(extra) > 1)])
    return [told[number] for number in range(len(runs))]
