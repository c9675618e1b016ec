"""Compare runs, and write the result."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path

import pandas as pd

from metercast.comparing import summaries
from metercast.comparing.outside import OutsideForecast
from metercast.comparing.rescoring import pretrained_like, with_part_scored
from metercast.comparing.runs import ScoredRun, find_runs
from metercast.comparing.tasks import Task, sort_into_tasks
from metercast.datamodules.errors import InputError
from metercast.datamodules.messages import Message
from metercast.datamodules.notes import Note, log_notes
from metercast.lightning_modules.pretrained.weights import LATEST
from metercast.reports import pages
from metercast.reports.error_pictures import accuracy_against_cost, breakdown_pictures, heat_map
from metercast.reports.pages import Page, PageElement, Picture, Section, Text, TextTable
from metercast.reports.terminal import format_table
from metercast.storage.files import OUTPUT, write_text
from metercast.storage.folders import check_overwrites, starts_with
from metercast.storage.run_folder import RunFolder
from metercast.storage.tables import write_frame

FILES = ("comparison.csv", "pairs.csv", "comparison.md", "comparison.tex", "report.html")
MOST_LINES = 6
MOST_REPAIRS = 30


class Comparison:
    def __init__(self, folders: Sequence[Path], metric: str, outside: OutsideForecast | None = None) -> None:
        """One of the `folders` may be the word `pretrained`, which is then scored as the runs were."""
        runs = [folder for folder in folders if str(folder) != LATEST or folder.exists()]
        if not runs:
            raise InputError("The pretrained model is compared on the data of a run. Name a run too.")
        self.tasks = sort_into_tasks(_with_validation(find_runs(runs)), metric)
        if len(runs) < len(folders):
            self.tasks = list(map(_with_pretrained, self.tasks))
        if outside:
            self.tasks = list(map(outside.join, self.tasks))
        tables = [summaries.runs_table(task) for task in self.tasks]
        self.runs = pd.concat(tables, ignore_index=True)
        self._rankings = list(zip(self.tasks, map(summaries.ranking, self.tasks, tables), strict=True))
        self._overviews = summaries.overviews(self.tasks, self.runs) if len(self.tasks) > 1 else []

    def __str__(self) -> str:
        def plain(table: TextTable) -> str:
            return f"{format_table([table.header, *table.rows])}\n{table.caption}"

        texts = [
            "\n".join([task.title, plain(ranking), "", *summaries.advice(task)])
            for task, ranking in self._rankings
        ]
        return "\n\n".join([*texts, *map(plain, self._overviews[:1])])

    def write(self, output: Path) -> None:
        check_comparison_folder(output)
        sections = [Section("Overview", self._overviews)] if self._overviews else []
        sections += [Section(task.title, _elements(task, ranking)) for task, ranking in self._rankings]
        title, repairs = f"Comparison of {len(self.runs)} runs", Section("The data", self._repairs())
        page = Page(title, [*sections, repairs]).html()
        pairs = [
            results.pairs().assign(task=task.title, part=part).set_index(["task", "part"]).reset_index()
            for task in self.tasks
            for part, results in task.rankings.items()
        ]
        write_frame(output / "comparison.csv", self.runs)
        write_frame(output / "pairs.csv", pd.concat(pairs, ignore_index=True))
        write_text(output / "comparison.md", "\n\n".join(map(pages.markdown_section, sections)) + "\n")
        latex = "\n\n".join(filter(None, map(pages.latex_section, sections)))
        write_text(output / "comparison.tex", latex + "\n")
        write_text(output / "report.html", page)

    def _repairs(self) -> list[PageElement]:
        runs = [run for task in self.tasks for setting in task.settings.values() for run in setting]
        recorded = [run.metrics["data"].get("repairs", ()) for run in runs if "data" in run.metrics]
        repairs = list(dict.fromkeys(chain.from_iterable(recorded))) or ["Nothing was repaired."]
        return [Text(repair) for repair in repairs[:MOST_REPAIRS]] if recorded else []


def write_comparison(
    folders: Sequence[Path], output: Path, metric: str, outside: OutsideForecast | None = None
) -> str:
    """Compare the runs in these folders, write the result, and return what there is to say of it."""
    check_comparison_folder(output, outside.settings.files if outside else ())
    comparison = Comparison(folders, metric, outside)
    comparison.write(output)
    return f"\n{comparison}\n\nWrote report.html and the tables to {output}"


def check_comparison_folder(output: Path, inputs: Sequence[str] = ()) -> None:
    if output.is_file():
        raise InputError(Message("{option.output:{output}} is a file. Name a folder.", output=output))
    if RunFolder(output).finished or RunFolder(output).holds_a_model or (output / "trials.csv").exists():
        problem = "{option.output:{output}} holds a run or a search, whose report would be lost. "
        raise InputError(Message(problem + "Name another folder.", output=output))
    is_a_comparison = starts_with(output / "comparison.csv", "run,task,setting,")
    check_overwrites([output / name for name in FILES], inputs, OUTPUT, is_a_comparison)


def _with_validation(runs: list[ScoredRun]) -> list[ScoredRun]:
    """Add the validation scores that a `test` of the pretrained model lacks, as a choice needs them."""
    validated = [run for run in runs if "validation" in run.metrics]

    def complete(run: ScoredRun) -> ScoredRun:
        if not (validated and run.is_zero_shot) or run in validated:
            return run
        try:
            scored = with_part_scored(run, "validation")
        except InputError as error:
            log_notes([Note("not_validated", f"{run.path} cannot be scored on validation. " + error.message)])
            return run
        return scored if any(scored.has_windows_of(other, "validation") for other in validated) else run

    return list(map(complete, runs))


def _with_pretrained(task: Task) -> Task:
    if LATEST in task.settings:
        return task
    run = task.best_run(task.ranked[0])
    pretrained = pretrained_like(run)
    for part in task.parts:
        pretrained = with_part_scored(pretrained, part)
        if not pretrained.has_windows_of(run, part):
            raise InputError(
                f"The pretrained model cannot be scored on the {part} windows of {run.path}, as its data "
                "have changed or it holds meters out. Fit it again without folds."
            )
    return replace(task, settings={**task.settings, LATEST: [pretrained]})


def _elements(task: Task, ranking: TextTable) -> list[PageElement]:
    first, *rest = summaries.advice(task)
    part, names = task.parts[-1], task.ranked
    results = task.rankings[part]
    chosen = names.index(task.recommended) if task.recommended else None
    seconds, losses = [task.seconds[name] for name in names], [results.losses[name].overall for name in names]
    cost = accuracy_against_cost(seconds, losses, chosen, f"{task.metric}, {part}")
    by_meter = heat_map(results.by_series[names])
    breakdowns = {
        f"{rank}. {name}": breakdown
        for rank, name in enumerate(names[:MOST_LINES], start=1)
        if (breakdown := task.best_run(name).metrics.get("breakdown", {}).get(part))
    }
    return [
        Text(first, stressed=True),
        *map(Text, rest),
        ranking,
        Picture.of(cost, "Accuracy against cost, by rank in the table. The recommended setting is orange."),
        Picture.of(by_meter, f"Each meter's error on the {part} part. Pale is best."),
        *breakdown_pictures(breakdowns),
        *(summaries.tests(task, tested) for tested in task.parts),
    ]
