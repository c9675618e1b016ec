"""`validate` and `test`: score a checkpoint on one part."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from metercast.config.resolving import parse_command
from metercast.config.run_config import RunConfig
from metercast.datamodules import ranks
from metercast.datamodules.preparation.splits import Part
from metercast.lightning_modules.callbacks import log_figures
from metercast.lightning_modules.forecasts.forecast import Forecast
from metercast.reports.score_table import describe_scores
from metercast.storage.files import check_output
from metercast.storage.forecast_files import backtest_file, beside
from metercast.storage.run_folder import RunFolder
from metercast.training.callbacks import OnForecast
from metercast.training.cost import CostMeter
from metercast.training.evaluation import open_part, score_part
from metercast.training.processes import run_on_devices
from metercast.training.publishing import publish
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
        model = open_part(config, part)
        data = model.windowed_data

        def writer(path: Path, key: str, names: Sequence[str]) -> Callable[[Forecast], None]:
            check_output(path, config.input_files)
            grid, steps = data.panel.grid, data.split.steps(part)
            return files.enter_context(backtest_file(path, key, names, grid, steps, model.quantiles))

        callbacks = [OnForecast(writer(output, "series", data.panel.series))] if output else []
        assessment = score_part(config, model, part, callbacks)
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
