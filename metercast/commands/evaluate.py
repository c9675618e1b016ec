"""`validate` and `test`: score a checkpoint on one part."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import torch

from metercast.config.layers import Layer
from metercast.config.resolving import parse_command, resolve
from metercast.config.run_config import RunConfig
from metercast.datamodules import ranks
from metercast.datamodules.covariates.coverage import announce_covariates
from metercast.datamodules.notes import log, log_notes
from metercast.datamodules.preparation.exclusions import describe_exclusions
from metercast.datamodules.preparation.splits import Part
from metercast.forecasting.untrained import open_predictor
from metercast.lightning_modules.callbacks import log_figures
from metercast.lightning_modules.forecasts.forecast import Forecast
from metercast.reports.score_table import describe_scores
from metercast.reports.terminal import describe_panel
from metercast.storage.files import check_output
from metercast.storage.forecast_files import backtest_file, beside
from metercast.storage.run_folder import RunFolder
from metercast.training.backtest import assess
from metercast.training.callbacks import OnForecast
from metercast.training.cost import CostMeter
from metercast.training.processes import run_on_devices
from metercast.training.publishing import publish
from metercast.training.refitting import assess_with_refits
from metercast.training.tracking import open_loggers


def main(command: str, args: Sequence[str]) -> int:
    if config := parse_command(command, args):
        run_on_devices(config, partial(_evaluate, "test" if command == "test" else "validation"))
    return 0


def _evaluate(part: Part, config: RunConfig) -> None:
    output = Path(config.output) if config.output else None
    if output:
        check_output(output, config.input_files)
    folder = RunFolder.choose(config.folder, part)
    # A training's own scores stay as they are.
    folder = ranks.from_first(RunFolder(folder.path / part) if folder.holds_a_model else folder)
    with CostMeter(energy=config.report) as meter, ExitStack() as files:
        model = open_predictor(config, torch.device("cpu")).for_scoring(config.data, part)
        data = model.windowed_data
        log.info(f"Read {describe_panel(data.panel)}")
        log_notes([*data.panel.repairs, *describe_exclusions(data.panel, data.preparation), *model.remarks()])
        if model.uses_covariates():
            announce_covariates(data, [part])

        def writer(path: Path, key: str, names: Sequence[str]) -> Callable[[Forecast], None]:
            check_output(path, config.input_files)
            grid, steps = data.panel.grid, data.split.steps(part)
            return files.enter_context(backtest_file(path, key, names, grid, steps, model.quantiles))

        callbacks = [OnForecast(writer(output, "series", data.panel.series))] if output else []
        if config.refit_every:
            trained = resolve("fit", Layer(values={"ckpt_path": config.ckpt_path, "plugin": config.plugins}))
            assessment = assess_with_refits(config, trained, data, callbacks)
        else:
            assessment = assess(model, part, config.trainer, callbacks, point=config.point)
        if output and assessment.totals:
            write = writer(beside(output, "totals"), "group", list(data.panel.groups))
            for totals in assessment.totals:
                write(totals.forecast)
        cost = meter.stop(model, None, assessment.seconds)
    if ranks.is_first():
        plain = {**config.to_plain(), **({"refit_every": config.refit_every} if config.refit_every else {})}
        folder.write_config(plain)
        with open_loggers(folder, plain, config.wandb) as loggers:
            log_figures(loggers, part, assessment.scores.overall(), 0)
            publish(config, model, folder, {part: assessment}, cost, loggers)
    print(f"\n{describe_scores(model, assessment, part)}\n")
    print(f"Wrote the scores to {folder.path}" + (f" and the forecasts to {output}" if output else ""))
