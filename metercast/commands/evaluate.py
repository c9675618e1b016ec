"""`validate` and `test`: score a checkpoint on one part."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial

from metercast.config.lightning_cli import parse_command
from metercast.config.options import TestOptions, ValidateOptions
from metercast.config.run_config import RunConfig
from metercast.datamodules import ranks
from metercast.datamodules.buckets import AnyPath, as_path
from metercast.datamodules.errors import InputError
from metercast.datamodules.preparation.splits import Part
from metercast.datamodules.settings import absolute
from metercast.lightning_modules.forecaster import Forecaster
from metercast.lightning_modules.forecasts.forecast import Forecast
from metercast.lightning_modules.gradients.callbacks import log_figures
from metercast.reports.score_table import describe_scores
from metercast.storage.files import summary_stream
from metercast.storage.forecast_files import backtest_file, check_forecast_output, writing_beside
from metercast.storage.run_folder import RunFolder
from metercast.training.callbacks import OnForecast
from metercast.training.cost import CostMeter
from metercast.training.evaluation import open_part, score_part
from metercast.training.processes import run_on_devices
from metercast.training.publishing import publish
from metercast.training.tracking import open_loggers


def main(command: str, args: Sequence[str]) -> int:
    config, options = parse_command(TestOptions if command == "test" else ValidateOptions, args)
    part: Part = "test" if command == "test" else "validation"
    output = as_path(options.output) if options.output else None
    _check_folder(config, part, output)
    run_on_devices(config, partial(_evaluate, part, output))
    return 0


def _choose_folder(config: RunConfig, part: Part) -> RunFolder:
    folder = RunFolder.choose(config.folder, part)
    return RunFolder(folder.path / part) if folder.holds_a_model else folder  # A training's scores stay.


def _check_folder(config: RunConfig, part: Part, output: AnyPath | None) -> None:
    """Refuse a folder in which the scores would overwrite something of the user's."""
    folder = _choose_folder(config, part)
    files = [folder.config, *folder.results]
    folder.check_overwrites(files, config.input_files)
    if output and absolute(str(output)) in (absolute(str(file)) for file in files):
        raise InputError(f"--output {output} is where the scores go. Choose another name.")


def _evaluate(part: Part, output: AnyPath | None, config: RunConfig) -> None:
    if output:
        check_forecast_output(output, config.input_files)
    folder = ranks.from_first(_choose_folder(config, part))
    with CostMeter(energy=config.report) as meter, ExitStack() as files:
        model = open_part(config, part)
        writers = files.enter_context(_writers(output, config, model, part)) if output else {}
        assessment = score_part(config, model, part, [OnForecast(writers["series"])] if output else [])
        for totals in assessment.totals if "group" in writers else ():
            writers["group"](totals.forecast)
        cost = meter.stop(model, None, assessment.seconds)
    if ranks.is_first():
        plain = {
            **config.completed(model.windowed_data.settings).to_plain(),
            **({"refit_every": config.refit_every} if config.refit_every else {}),
        }
        folder.write_config(plain)
        with open_loggers(folder, plain, config.wandb, upload=config.wandb_upload) as loggers:
            log_figures(loggers, part, assessment.scores.overall(), 0)
            publish(config, model, folder, {part: assessment}, cost, loggers)
    written = f"Wrote the scores to {folder.path}" + (f" and the forecasts to {output}" if output else "")
    print(
        f"\n{describe_scores(model, assessment, part)}\n\n{written}",
        file=summary_stream(output) if output else None,
    )


@contextmanager
def _writers(
    output: AnyPath, config: RunConfig, model: Forecaster, part: Part
) -> Iterator[dict[str, Callable[[Forecast], None]]]:
    """Yield what appends to the file of the meters' forecasts (`series`), and of any totals (`group`)."""
    panel, steps = model.windowed_data.panel, model.windowed_data.split.steps(part)
    with (
        writing_beside(output, config.input_files, ["totals"] * bool(panel.groups)) as paths,
        ExitStack() as files,
    ):
        tables = {"series": (output, panel.series)}
        if "totals" in paths:
            tables["group"] = (paths["totals"], tuple(panel.groups))
        yield {
            key: files.enter_context(backtest_file(path, key, names, panel.grid, steps, model.quantiles))
            for key, (path, names) in tables.items()
        }
