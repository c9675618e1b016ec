"""`grid`: an ordinary run for each combination of some settings, and then their comparison."""

import math
import shutil
import time
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from metercast.comparing.cells import Cell, read_grid
from metercast.comparing.comparison import check_comparison_folder, write_comparison
from metercast.comparing.runs import CELL_FILE
from metercast.comparing.worker import CellWorker
from metercast.config.flags import HELP_KEYS, split_arguments
from metercast.config.layers import Layer
from metercast.config.lightning_cli import resolve
from metercast.config.options import GridOptions
from metercast.config.parsing import parse_options
from metercast.config.yaml_files import find_shipped
from metercast.datamodules.errors import Conflict, InputError
from metercast.datamodules.messages import Setting, count
from metercast.datamodules.notes import Note, log, log_notes
from metercast.datamodules.panel.timegrid import parse_duration
from metercast.reports.terminal import format_figure
from metercast.storage.files import OUTPUT, read_json, write_json
from metercast.storage.folders import check_removable, locked
from metercast.storage.run_folder import RunFolder
from metercast.training.cluster import leave_cluster

GRID_FLAGS = ("output", "budget", "metric")
BUDGETS_UNTIL_STOPPED, SECONDS_OF_GRACE = 3, 120
"""A cell may overrun its budget by this much, as reading, scoring and closed forms cannot follow one."""


def main(command: str, args: Sequence[str]) -> int:
    leave_cluster()
    options, cells = _parse(command, args)
    output = Path(str(options.output))
    budget = (
        parse_duration(options.budget, Setting("option.budget")).total_seconds() if options.budget else None
    )
    if budget is not None and budget < 1:
        raise InputError("--budget must be 1s or more.")
    cells, inputs = _runnable_cells(cells)
    check_comparison_folder(output, inputs)
    runs = {RunFolder(output / cell.folder_name): cell for cell in cells}
    for folder, cell in runs.items():
        if folder.finished and not _has_settings_of(folder, cell):
            raise InputError(
                f"{folder.path} was run with other settings. Delete it, or choose another --output."
            )
        if folder.path.exists() and not folder.finished:
            check_removable(folder.path, inputs, OUTPUT, is_ours=(folder.path / CELL_FILE).exists())
    with locked(output, OUTPUT), closing(CellWorker(output.resolve().name)) as worker:
        failures = _run_all(runs, worker, budget, options.metric)
    if len(failures) == len(runs):
        raise InputError(f"Every cell failed. {next(iter(failures.values()))}")
    print(write_comparison([folder.path for folder in runs if folder.finished], output, options.metric))
    if failures:
        log.info(f"{count(len(failures), 'cell')} failed, which the same command tries again:")
        for folder, reason in failures.items():
            log.info(f"  {runs[folder].title}: {reason} See {folder.path / 'log.txt'}")
    return int(bool(failures))


def _parse(command: str, args: Sequence[str]) -> tuple[GridOptions, list[Cell]]:
    path, others = _take_first_config(args)
    files, flags = split_arguments(command, others)
    own = files.take(GRID_FLAGS)
    own.stack(flags.take([*GRID_FLAGS, *HELP_KEYS]))
    options = parse_options(GridOptions, own)
    if not path or not options.output:
        raise InputError(f"grid needs its YAML and a folder, as in {GridOptions.example}.")
    grid = read_grid(find_shipped(Path(path)), files, flags)
    return parse_options(GridOptions, Layer(values=grid.options | own.values)), grid.cells


def _take_first_config(args: Sequence[str]) -> tuple[str | None, list[str]]:
    for place, argument in enumerate(args):
        flag, has_value, value = argument.partition("=")
        if flag in ("--config", "-c") and (has_value or place + 1 < len(args)):
            return value or args[place + 1], [*args[:place], *args[place + (1 if has_value else 2) :]]
    return None, list(args)


def _runnable_cells(cells: list[Cell]) -> tuple[list[Cell], list[str]]:
    """Return the cells whose settings do not conflict, and their inputs. Any other mistake is refused."""
    possible, conflicts, inputs = [], {}, set[str]()
    for cell in cells:
        try:
            config = resolve("fit", cell.layer)
        except Conflict as conflict:
            conflicts[cell.title] = conflict
            continue
        except InputError as error:
            raise InputError(f"In the cell '{cell.title}': " + error.message) from None
        if not config.data.path:
            raise InputError(
                "No data were given. Add --data.path FILE, or --data.path demo for synthetic data."
            )
        possible.append(cell)
        inputs.update(config.input_files)
    if not possible:
        raise next(iter(conflicts.values()))
    for title, why in conflicts.items():
        log_notes([Note("cell_left_out", f"The cell '{title}' cannot run, and is left out. " + why.message)])
    return possible, sorted(inputs)


def _has_settings_of(folder: RunFolder, cell: Cell) -> bool:
    try:
        return bool(read_json(folder.path / CELL_FILE)["settings"] == cell.record()["settings"])
    except (FileNotFoundError, ValueError, LookupError, TypeError):
        return False


def _run_all(
    runs: dict[RunFolder, Cell], worker: CellWorker, budget: float | None, metric: str
) -> dict[RunFolder, str]:
    waiting, failures = [folder for folder in runs if not folder.finished], {}
    done, started = len(runs) - len(waiting), time.monotonic()
    log.info(f"{count(len(runs), 'cell')}, of which {done} finished earlier")
    for number, folder in enumerate(waiting):
        left = (time.monotonic() - started) / max(number, 1) * (len(waiting) - number)
        estimate = f" (about {math.ceil(left / 60)} min left)" if number else ""
        log.info(f"Cell {done + number + 1} of {len(runs)}: {runs[folder].title}{estimate}")
        most_seconds = budget and BUDGETS_UNTIL_STOPPED * budget + SECONDS_OF_GRACE
        failure = worker.run(_prepare(folder, runs[folder], budget), folder, most_seconds)
        if folder.finished:
            log.info(f"  validation {metric} {format_figure(folder.metrics['validation'][metric])}")
        else:
            failures[folder] = str(failure)
            log.info(f"  failed: {failure}")
    return failures


def _prepare(folder: RunFolder, cell: Cell, budget: float | None) -> Layer:
    """Return the settings to run a cell with. An interrupted cell resumes, unless they have changed."""
    if (folder.path / CELL_FILE).exists() and not _has_settings_of(folder, cell):
        shutil.rmtree(folder.path)
    layer = cell.layer.copy()
    layer.values.setdefault("refit", False)
    if folder.last.exists() and _has_settings_of(folder, cell):
        layer.values["ckpt_path"] = str(folder.last)
    elif folder.holds_a_model:
        folder.refuse_if_used(OUTPUT)
    if budget:
        layer.values["trainer.max_time"] = {"seconds": math.ceil(budget)}
    write_json(folder.path / CELL_FILE, cell.record())
    return layer
