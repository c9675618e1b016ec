"""What a comparison says: its tables and its recommendation."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import pandas as pd

from metercast.comparing.runs import ScoredRun
from metercast.comparing.tasks import Task
from metercast.reports.pages import TextTable
from metercast.reports.terminal import format_figure, format_share
from metercast.storage.run_folder import RunFolder

Format = Callable[[float], str]
SETTINGS = {
    "strategy": "data.strategy",
    "lookback": "data.lookback",
    "horizon": "data.horizon",
    "seed": "seed_everything",
    "fold": "data.fold",
}


def runs_table(task: Task) -> pd.DataFrame:
    """Return a row per run. Rank, meters won, interval and p-values are those of the run's setting."""
    part, rows = task.parts[-1], []
    results = task.rankings[part]
    for rank, name in enumerate(task.ranked, start=1):
        interval = results.interval(name)
        tests = results.against_best.reindex([name]).iloc[0][["dm_p_holm", "wilcoxon_p_holm"]]
        for run in task.settings[name]:
            row = {"run": str(run.path), "task": task.title, "setting": name, "rank": rank}
            row["model"] = run.model
            row |= {column: run.settings.get(key) for column, key in SETTINGS.items()}
            row |= {"recommended": name == task.recommended, "part": part, **run.metrics[part]}
            for other in ("validation", "test_seen", "test_unseen"):
                if other in run.metrics:
                    row |= {f"{other}_{key}": run.metrics[other][key] for key in (task.metric, "nmae")}
            row |= {"skill": _skill(run, part, task.metric), "meters_won": results.meters_won[name]}
            rows.append({**row, "low": interval.low, "high": interval.high, **tests, **run.metrics["cost"]})
    return pd.DataFrame(rows).astype({"fold": "Int64"})


def ranking(task: Task, runs: pd.DataFrame) -> TextTable:
    part, metric = task.parts[-1], task.metric
    unit = task.best_run(task.ranked[0]).metrics.get("data", {}).get("unit")
    unit = f" ({unit})" if unit else ""
    columns: dict[str, tuple[str, Format]] = {"Validation": (f"validation_{metric}", format_figure)}
    columns |= {part.capitalize(): (metric, format_figure)}
    columns |= {kind.capitalize(): (f"test_{kind}_{metric}", format_figure) for kind in ("seen", "unseen")}
    columns |= {f"MAE{unit}": ("mae", format_figure), f"RMSE{unit}": ("rmse", format_figure)}
    columns |= {"MAPE": ("mape", format_share), "Skill": ("skill", format_share)}
    if "pinball" in runs and runs["pinball"].notna().any():
        columns |= {"Pinball": ("pinball", format_figure), "Coverage": ("coverage", format_share)}
    columns |= {"Meters won": ("meters_won", _whole)}
    columns |= {"Training (s)": ("fit_seconds", _seconds), "Parameters": ("parameters", _whole)}
    columns = {title: column for title, column in columns.items() if column[0] in runs}
    rows = []
    for rank, name in enumerate(task.ranked, start=1):
        chosen, spread = runs[runs["setting"] == name], part.capitalize()
        cells = [_pooled(chosen[key], form, title == spread) for title, (key, form) in columns.items()]
        rows.append([f"{rank}. {name}", *cells])
    repeats = sorted({len(setting_runs) for setting_runs in task.settings.values()})
    caption = (
        f"Ranked by {metric} on the {task.parts[0]} part. The other errors are on the {part} part, and "
        "skill is the gain over repeating last week."
    )
    if repeats[-1] > 1:
        caption += f" Means ± deviations over {' or '.join(map(str, repeats))} seeds or folds."
    if task.without_outside:
        caption += " The test scores are those of the points that the outside forecast covers."
    return TextTable(["Setting", *columns], rows, caption)


def tests(task: Task, part: str) -> TextTable:
    results, rows = task.rankings[part], []
    for rank, name in enumerate(task.ranked, start=1):
        interval, cells = results.interval(name), ["-", "-", "-", "the best"]
        if name != results.best:
            row = results.against_best.loc[name]
            verdict = "not shown worse" if name in results.as_good_as_the_best() else "too little data"
            p_values = [_p_value(row["dm_p_holm"]), _p_value(row["wilcoxon_p_holm"])]
            difference = _with_interval(*row[["difference", "low", "high"]])
            cells = [difference, *p_values, "worse" if row["worse"] else verdict]
        rows.append([f"{rank}. {name}", _with_interval(interval.mean, interval.low, interval.high), *cells])
    caption = (
        f"{part.capitalize()} part, with 95% intervals. The p-values are Diebold-Mariano's over time and "
        "Wilcoxon's over meters, with Holm's correction."
    )
    header = ["Setting", task.metric, "Above the best", "p over time", "p over meters", "Verdict"]
    return TextTable(header, rows, caption)


def overviews(tasks: Sequence[Task], runs: pd.DataFrame) -> list[TextTable]:
    """Return tables as the papers print them: models by strategy down, and tasks across."""
    part, metric, tables = tasks[0].parts[-1], tasks[0].metric, []
    order = runs.drop_duplicates("setting").sort_values(["strategy", "setting"])["setting"]
    cells = dict(list(runs.groupby(["setting", "task"])))
    kinds: list[tuple[str, Format, str]] = [
        (metric, format_figure, f"{metric} on the {part} part. Each column has its own windows."),
        ("mape", format_share, f"MAPE on the {part} part."),
        ("fit_seconds", _seconds, "Seconds of training."),
    ]

    def cell(name: str, task: Task, key: str, form: Format) -> str:
        return _pooled(cells[name, task.title][key], form, key == metric) if name in task.settings else "-"

    for key, form, caption in kinds:
        rows = [[name, *(cell(name, task, key, form) for task in tasks)] for name in order]
        tables.append(TextTable(["Setting", *(task.title for task in tasks)], rows, caption))
    return tables


def advice(task: Task) -> list[str]:
    if task.without_outside:
        return [_against_outside(task, task.without_outside), *advice(task.without_outside)]
    if not (chosen := task.recommended):
        remedy = "Compare the folders that `fit` wrote."
        return [f"Nothing is recommended, as a choice needs validation scores. {remedy}"]
    if len(task.settings) == 1:
        lines = [f"There is nothing to set against {chosen} on these windows."]
    else:
        lines = [
            f"Use {chosen}. {_reason(task, chosen)}",
            _confirmation(task, chosen),
            *_worth_of_training(task),
        ]
    if (checkpoint := RunFolder(task.best_run(chosen).path).best).exists():
        lines.append(f"Its checkpoint is {checkpoint}")
    for name in task.ranked:
        labels = task.best_run(name).metrics.get("labels", ())
        lines += [f"{name} is labelled '{label}', which may flatter it." for label in labels]
    return lines


def _worth_of_training(task: Task) -> list[str]:
    """Set the best trained setting beside the pretrained model, if the task has both."""
    untrained = [name for name in task.ranked if task.best_run(name).is_zero_shot]
    trained = [name for name in task.ranked if name not in untrained]
    if not (untrained and trained):
        return []
    verdict = "Training is not worth it here" if task.recommended in untrained else "Training is worth it"
    return [f"{verdict}: on validation, {_difference(task, 'validation', trained[0], untrained[0])}."]


def _against_outside(task: Task, without: Task) -> str:
    """Judge the setting that was chosen without the outside forecast, so that the test picks no winner."""
    chosen, (*_, outside) = without.recommended or without.ranked[0], task.settings
    return f"On the test points that {outside} covers, {_difference(task, 'test', chosen, outside)}."


def _difference(task: Task, part: str, name: str, other: str) -> str:
    results = task.rankings[part]
    pair = replace(results, losses={key: results.losses[key] for key in (name, other)})
    own, theirs = (losses.overall for losses in pair.losses.values())
    size = f"{abs(own / theirs - 1):.1%}" if theirs else format_figure(own)
    is_significant = pair.against_best["worse"].all()
    return (
        f"{name} has {size} {'less' if own < theirs else 'more'} error than {other}, which is "
        f"{'significant' if is_significant else 'not shown to be more than chance'}"
    )


def _reason(task: Task, chosen: str) -> str:
    if chosen == (best := task.rankings["validation"].best):
        return "It has the lowest error on validation, and nothing cheaper is shown to be as good."
    error = f"{_gap(task, 'validation', chosen)} more error"
    cost = f"{_seconds(task.seconds[chosen])} s against {_seconds(task.seconds[best])} s"
    return (
        f"On validation it is not significantly worse than the best, {best} ({error}), and it takes {cost}."
    )


def _confirmation(task: Task, chosen: str) -> str:
    if not (test := task.rankings.get("test")):
        return "Not all of these runs have test scores, so nothing confirms that."
    if chosen == test.best:
        return "The test part confirms it: there it has the lowest error."
    gap = f"it has {_gap(task, 'test', chosen)} more error there than {test.best}"
    if test.against_best.loc[chosen, "worse"]:
        return f"The test part does NOT confirm it: {gap}, which is significant. Compare again on later data."
    if chosen in test.as_good_as_the_best():
        return f"The test part confirms it: {gap}, which is not significant."
    return f"The test part is too short to confirm it: {gap}."


def _gap(task: Task, part: str, name: str) -> str:
    results = task.rankings[part]
    error, least = results.losses[name].overall, results.losses[results.best].overall
    return f"{error / least - 1:.1%}" if least else format_figure(error)


def _skill(run: ScoredRun, part: str, metric: str) -> float | None:
    rule = run.metrics.get("persistence", {}).get(part, {}).get(metric)
    return round(1 - run.metrics[part][metric] / rule, 12) + 0.0 if rule else None  # Never -0.


def _pooled(values: pd.Series, form: Format, spread: bool) -> str:
    values = values.dropna().astype(float)
    if values.empty:
        return "-"
    mean = form(values.mean())
    return f"{mean} ± {values.std():,.{len(mean.partition('.')[2])}f}" if spread and len(values) > 1 else mean


def _with_interval(mean: float, low: float, high: float) -> str:
    digits = len(format_figure(mean).partition(".")[2]) if abs(mean) >= 0.1 else 4
    return f"{mean:,.{digits}f}" + ("" if pd.isna(low) else f" ({low:,.{digits}f} to {high:,.{digits}f})")


def _p_value(value: float) -> str:
    return "-" if pd.isna(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def _whole(value: float) -> str:
    return f"{value:,.0f}"


def _seconds(value: float) -> str:
    return f"{value:,.1f}"
