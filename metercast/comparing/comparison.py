"""Compare runs, and write the result."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import pandas as pd

from datamodules.errors import InputError
from metercast.comparing import summaries
from metercast.comparing.runs import find_runs
from metercast.comparing.tasks import Task, sort_into_tasks
from metercast.reports.error_pictures import accuracy_against_cost, breakdown_pictures, heat_map
from metercast.reports.pages import Block, Page, Picture, Section, Table, Text, latex, markdown, markdown_text
from metercast.reports.terminal import format_table
from metercast.storage.files import write_text
from metercast.storage.run_folder import RunFolder
from metercast.storage.tables import write_frame

Metric = Literal["mae_scaled", "mse_scaled", "mae"]
METRIC_HELP = "The loss to rank and test by."
MOST_LINES = 6
MOST_REPAIRS = 30


class Comparison:
    def __init__(self, folders: Sequence[Path], metric: str) -> None:
        self.tasks = sort_into_tasks(find_runs(folders), metric)
        tables = [summaries.runs_table(task) for task in self.tasks]
        self.runs = pd.concat(tables, ignore_index=True)
        self._rankings = [summaries.ranking(*each) for each in zip(self.tasks, tables, strict=True)]
        self._overviews = summaries.overviews(self.tasks, self.runs) if len(self.tasks) > 1 else []

    def __str__(self) -> str:
        def plain(table: Table) -> str:
            return f"{format_table([table.header, *table.rows])}\n{table.caption}"

        blocks = [
            "\n".join([task.title, plain(ranking), "", *summaries.advice(task)])
            for task, ranking in zip(self.tasks, self._rankings, strict=True)
        ]
        return "\n\n".join([*blocks, *map(plain, self._overviews[:1])])

    def write(self, output: Path) -> None:
        check_comparison_folder(output)
        sections = [Section("Overview", self._overviews)] if self._overviews else []
        sections += [
            Section(task.title, _blocks(task, ranking))
            for task, ranking in zip(self.tasks, self._rankings, strict=True)
        ]
        page = Page(
            f"Comparison of {len(self.runs)} runs", [*sections, Section("The data", self._repairs())]
        ).html()
        pairs = [
            contest.pairs().assign(task=task.title, part=part).set_index(["task", "part"]).reset_index()
            for task in self.tasks
            for part, contest in task.contests.items()
        ]
        write_frame(output / "comparison.csv", self.runs)
        write_frame(output / "pairs.csv", pd.concat(pairs, ignore_index=True))
        write_text(output / "comparison.md", "\n\n".join(map(_as_markdown, sections)) + "\n")
        tables = [
            latex(block, each.title) for each in sections for block in each.blocks if isinstance(block, Table)
        ]
        write_text(output / "comparison.tex", "\n\n".join(tables) + "\n")
        write_text(output / "report.html", page)

    def _repairs(self) -> list[Block]:
        runs = [run for task in self.tasks for setting in task.settings.values() for run in setting]
        recorded = [run.metrics["data"]["repairs"] for run in runs if "data" in run.metrics]
        repairs = list(dict.fromkeys(repair for each in recorded for repair in each))
        return [Text(each) for each in repairs[:MOST_REPAIRS] or ["Nothing was repaired."] * bool(recorded)]


def write_comparison(folders: Sequence[Path], output: Path, metric: str) -> str:
    """Compare the runs in these folders, write the result, and return what there is to say of it."""
    check_comparison_folder(output)
    comparison = Comparison(folders, metric)
    comparison.write(output)
    return f"\n{comparison}\n\nWrote report.html and the tables to {output}"


def check_comparison_folder(output: Path) -> None:
    if output.is_file():
        raise InputError(f"--output {output} is a file. Name a folder.")
    if RunFolder(output).finished or RunFolder(output).holds_a_model or (output / "trials.csv").exists():
        raise InputError(
            f"--output {output} holds a run or a search, whose report would be lost. Name another folder."
        )


def _blocks(task: Task, ranking: Table) -> list[Block]:
    first, *rest = summaries.advice(task)
    part, names = task.parts[-1], task.ranked
    contest = task.contests[part]
    chosen = names.index(task.recommended) if task.recommended else None
    cost = accuracy_against_cost(
        [task.seconds[name] for name in names],
        [contest.losses[name].overall for name in names],
        chosen,
        f"{task.metric}, {part}",
    )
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
        Picture.of(
            heat_map(contest.by_series[names]), f"Each meter's error on the {part} part. Pale is best."
        ),
        *breakdown_pictures(breakdowns),
        *(summaries.tests(task, each) for each in task.parts),
    ]


def _as_markdown(section: Section) -> str:
    blocks = [
        markdown(block) if isinstance(block, Table) else markdown_text(block.text)
        for block in section.blocks
        if not isinstance(block, Picture)
    ]
    return "\n\n".join([f"## {markdown_text(section.title)}", *blocks])
