"""What a search leaves behind: trials.csv, best.yaml, report.html, a final run, and a W&B run if asked."""

import shutil
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from metercast.config.layers import FlatSettings
from metercast.config.lightning_cli import resolve
from metercast.config.options import SearchOptions
from metercast.datamodules.loading.steps import Reader
from metercast.hpo.spaces.search import Search
from metercast.reports.pages import Page, PageElement, Section, Text, TextTable
from metercast.storage.files import OUTPUT, write_text
from metercast.storage.folders import check_overwrites
from metercast.storage.run_folder import RunFolder, dump_config
from metercast.storage.tables import write_frame
from metercast.training.fitting import RunContext, fit
from metercast.training.tracking import wandb_run

MOST_ROWS_SHOWN = 50
FILES = ("trials.csv", "best.yaml", "report.html")


def describe_value(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else "null" if value is None else str(value)


def describe_settings(settings: FlatSettings) -> str:
    return ", ".join(f"{name} {describe_value(value)}" for name, value in settings.items())


def check_results(
    search: Search[SearchOptions], inputs: Sequence[str], is_continued: bool, *further: str
) -> None:
    """Refuse a folder in which the results would overwrite something of the user's."""
    files = [search.output / name for name in (*FILES, *further)]
    check_overwrites(files, inputs, OUTPUT, are_ours=is_continued)


def write_results(
    search: Search[SearchOptions],
    trials: pd.DataFrame,
    best: FlatSettings | None,
    summary: Sequence[str],
    sections: Sequence[Section],
) -> None:
    """Write a search's files. `trials` has the columns number, value, state, one per parameter, and more."""
    output = search.output
    write_frame(output / "trials.csv", trials)
    opening: list[PageElement] = [Text(sentence) for sentence in summary]
    if best is not None:
        config = search.config(best)
        write_text(output / "best.yaml", dump_config(config.completed(config.data).to_plain()))
        best_rows = [[name, describe_value(value)] for name, value in best.items()]
        opening.append(TextTable(["Setting", "Value"], best_rows))
    shown = trials.sort_values("value", key=lambda values: values.where(trials["state"] == "COMPLETE"))
    rows = [
        ["" if value is pd.NA or value != value else describe_value(value) for value in row]
        for row in shown.head(MOST_ROWS_SHOWN).itertuples(index=False)
    ]
    caption = f"The best {MOST_ROWS_SHOWN}. trials.csv has all." if len(trials) > MOST_ROWS_SHOWN else ""
    table = Section("Trials", [TextTable(list(trials.columns), rows, caption)])
    page = Page(f"Search: {output.resolve().name}", [Section("Result", opening), *sections, table])
    write_text(output / "report.html", page.html())
    with wandb_run(output, search.options.wandb, dict(best or {}), output.resolve().name) as run:
        if run:
            _log_to_wandb(run, trials, f"validation/{search.space.score}", page)


def make_room(run: RunFolder) -> None:
    """Set a search's finished run aside for a new one, or remove an unfinished one."""
    if run.finished:
        run.path.rename(RunFolder.numbered(run.path.with_name("earlier-run")).path)
    shutil.rmtree(run.path, ignore_errors=True)


def fit_final_run(search: Search[SearchOptions], settings: FlatSettings, read: Reader) -> None:
    """Train and test these settings as the ordinary run `run/`."""
    layer = search.layer(settings)
    layer.values |= {"trainer.default_root_dir": str(search.output / "run"), "wandb": search.options.wandb}
    print(fit(resolve("fit", layer), RunContext(read=read, wandb_group=search.output.resolve().name)))


def trials_table(rows: Sequence[Mapping[str, Any]], columns: Sequence[str]) -> pd.DataFrame:
    """Return the trials as a table. A parameter that did not apply is empty, and whole numbers stay whole."""
    cells = [[row.get(name, pd.NA) for name in columns] for row in rows]
    table = pd.DataFrame(cells, columns=list(columns), dtype=object)
    return table.assign(value=pd.to_numeric(table["value"]).astype(float))


def _log_to_wandb(run: Any, trials: pd.DataFrame, metric: str, page: Page) -> None:
    import wandb

    values = trials["value"][trials["state"] == "COMPLETE"]
    for value, best in zip(values, values.cummin(), strict=True):
        run.log({"search/value": value, "search/best": best})
    texts = {name: trials[name].astype(str) for name in trials.columns if name not in ("number", "value")}
    run.log({"search/trials": wandb.Table(dataframe=trials.assign(**texts))})
    run.log({"search/report": wandb.Html(page.html(), inject=False, data_is_not_path=True)})
    run.summary["search/metric"] = metric
