"""The commands, each as a dataclass of its own flags. Importing this module loads no torch."""

from dataclasses import Field, dataclass, field, fields
from typing import Any, ClassVar, Literal

WandbMode = Literal["offline", "online"]
Point = Literal["median", "mean"]
Metric = Literal["mae_scaled", "mse_scaled", "mae", "pinball"]
SamplerName = Literal["tpe", "random", "reinforce", "grid"]
PrunerName = Literal["median", "halving", "none"]
DEFAULT_SPACE, DEFAULT_TRIALS = "sweeps/default.yaml", 20
TRAINED = "--ckpt_path runs/first"


def option(purpose: str, default: Any = None) -> Any:
    """Declare a field that is a flag of the same name. A flag that is true or false needs no value."""
    return field(default=default, metadata={"help": purpose})


@dataclass(frozen=True)
class Options:
    """What every command has."""

    command: ClassVar[str]
    summary: ClassVar[str]
    example: ClassVar[str]
    takes_data: ClassVar[bool] = False
    """Whether the command takes the --data.* settings."""
    positional: ClassVar[str | None] = None
    """The field that takes the arguments which follow no flag."""

    config: list[str] | None = option("A YAML file with settings. Several stack, and flags win.")
    plugin: list[str] | None = option("A Python file or module with your own models.")

    @classmethod
    def flags(cls) -> dict[str, "Field[Any]"]:
        return {entry.name: entry for entry in fields(cls)}


@dataclass(frozen=True)
class ModelOptions(Options):
    """A command that runs a model, and so also takes the --model.* and --trainer.* settings."""

    takes_data = True

    ckpt_path: str | None = option("A run's folder or a checkpoint. The pretrained model by default.")
    print_config: bool = option("Print the settings and exit.", False)


@dataclass(frozen=True)
class TrackingOptions(Options):
    wandb: WandbMode | None = option("Also log to W&B: offline or online.")


@dataclass(frozen=True)
class RunOptions(TrackingOptions, ModelOptions):
    """A command that writes a run folder."""

    wandb_upload: bool = option("Online, also send the checkpoint, meters' names and pictures.", False)
    report: bool = option("false skips report.html and the energy estimate.", True)


@dataclass(frozen=True)
class FitOptions(RunOptions):
    command = "fit"
    summary = "Train a model, and score it on the validation and test parts."
    example = "--data.path load.csv --data.country US --trainer.default_root_dir runs/first"

    ckpt_path: str | None = option("A run's folder or its last.ckpt, to resume it.")
    init_from: str | None = option("A run's folder or a checkpoint to fine-tune, or pretrained.")
    refit: bool = option(
        "Then train again on all the data, for daily use. On unless you name a --model.", False
    )


@dataclass(frozen=True)
class ValidateOptions(RunOptions):
    command = "validate"
    summary = "Score a checkpoint on the validation part."
    example = TRAINED

    output: str | None = option("Also write the forecasts to this .csv or .parquet file.")
    point: Point = option("median, or mean for forecasts that add up.", "median")


@dataclass(frozen=True)
class TestOptions(ValidateOptions):
    command = "test"
    summary = "Score a checkpoint, or the pretrained model, on the test part."
    example = f"{TRAINED} --output backtest.csv"

    refit_every: str | None = option("Train again at this interval, such as 30d.")


@dataclass(frozen=True)
class ForecastOptions(ModelOptions):
    """A command that makes one forecast."""

    origin: str | None = option("The first time to forecast, if not the data's end.")
    day: str | None = option("The local day to forecast: a date, today or tomorrow.")
    archive: str | None = option("The folder of the issued forecasts.")


@dataclass(frozen=True)
class PredictOptions(ForecastOptions):
    command = "predict"
    summary = "Forecast every meter from the end of the data, with or without a checkpoint."
    example = f"{TRAINED} --data.path today.csv --output forecast.csv"

    output: str | None = option("A .csv or .parquet file, an s3:// address, or a database's URL.")
    output_table: str | None = option("The table for the forecast in that database.")
    max_age: str | None = option("Refuse readings that end longer ago, such as 36h.")
    adapt: bool = option("false keeps the intervals from following the archive.", True)
    what_if: str | None = option("Change a covariate, as in temperature+5.")
    daily: bool = option("Also write each day's energy and peak.", False)
    monthly: bool = option("Also write the energy and peak of each month and of the whole horizon.", False)
    limit: float | None = option("Also give the chance of exceeding this power, in the unit of the peak.")
    plot: str | None = option("Draw the forecast in a .png, .svg or .pdf file.")
    point: Point = option("median, or mean for forecasts that add up.", "median")
    strict: bool = option("Exit with 1 unless every meter is ok.", False)
    workers: int | None = option("Processes for a large fleet. One for each core by default.")
    meters_per_piece: int | None = option("Forecast so many at a time. Two million readings by default.")


@dataclass(frozen=True)
class ExplainOptions(ForecastOptions):
    command = "explain"
    summary = "Show what makes up the forecast of one meter or group."
    example = f"{TRAINED} --data.path today.csv --series north --output why"

    series: str | None = option("The meter or the group to explain.")
    output: str | None = option("The folder for the parts and the report.")


@dataclass(frozen=True)
class ServeOptions(ModelOptions):
    command = "serve"
    summary = "Answer forecasts over HTTP, with pages for a browser."
    example = f"{TRAINED} --archive archive --data.path load.csv"

    archive: str | None = option("The folder of the issued forecasts.")
    host: str = option("The address to listen on. Any but loopback needs METERCAST_TOKEN.", "127.0.0.1")
    port: int = option("The port to listen on, or 0 for a free one.", 8000)
    max_upload_mb: int = option("Refuse larger requests.", 64)
    max_requests: int = option("Refuse more forecasts than this at once.", 32)
    allow_weather: bool = option("Let requests name a place, whose weather is then fetched.", False)


@dataclass(frozen=True)
class ExportOptions(ModelOptions):
    command = "export"
    summary = "Write a checkpoint as ONNX, with a description of its inputs."
    example = f"{TRAINED} --output model.onnx"

    ckpt_path: str | None = option("A run's folder or a checkpoint.")
    output: str | None = option("The .onnx file to write.")
    origin: str | None = option("The first time of the forecast that checks the export.")


@dataclass(frozen=True)
class InspectOptions(Options):
    command = "inspect"
    summary = "Show what is read from a file, what is repaired, and its faults."
    example = "--data.path load.csv --plot load.png"
    takes_data = True

    json: bool = option("Print the facts as JSON.", False)
    output: str | None = option("Write the observed values to a .csv or .parquet file.")
    plot: str | None = option("Draw the data and their faults in a .png, .svg or .pdf file.")
    save_plan: str | None = option("Write how the file was read to a YAML file, for --data.plan.")


@dataclass(frozen=True)
class MonitorOptions(Options):
    command = "monitor"
    summary = "Score the archived forecasts against the readings, and raise alerts."
    example = "--archive archive --data.path load.csv --output monitor"
    takes_data = True

    archive: str | None = option("The folder that `predict --archive` has filled.")
    output: str | None = option("The folder for the scores, the alerts and the report.")
    since: str | None = option("Leave out alerts that ended before: a date, or 2d before the readings' end.")
    strict: bool = option("Exit with 1 if there is an alert.", False)


@dataclass(frozen=True)
class PretrainOptions(TrackingOptions):
    command = "pretrain"
    summary = "Pretrain weights on a corpus of fleets. The same command continues it."
    example = "--config corpus.yaml --output weights/first"

    output: str | None = option("The folder for the weights and the log.")


@dataclass(frozen=True)
class GridOptions(Options):
    command = "grid"
    summary = "Run each combination of some of fit's settings, and compare. The same command continues it."
    example = "--config configs/grids/strategies.yaml --data.path load.csv --output grids/first"

    config: list[str] | None = option("The grid's YAML. Further ones, and fit's flags, apply to every cell.")
    output: str | None = option("The folder for the runs and their comparison.")
    budget: str | None = option("The time that each cell may train, such as 2min.")
    metric: Metric = option("The loss to rank and test by.", "mae_scaled")


@dataclass(frozen=True)
class CompareOptions(Options):
    command = "compare"
    summary = "Rank runs, test their differences, and recommend one."
    example = "runs/first runs/second --output comparison"
    positional = "folders"
    takes_data = True

    folders: list[str] | None = option(
        "Runs, folders that hold runs, or the word pretrained. They need no flag."
    )
    against: str | None = option(
        "A file with a forecast from elsewhere. The --data.* flags say how to read it."
    )
    output: str | None = option("The folder for the tables and the report.")
    metric: Metric = option("The loss to rank and test by.", "mae_scaled")


@dataclass(frozen=True)
class SearchOptions(TrackingOptions):
    """A search, which also takes the flags of `fit` for all of its trials."""

    config: list[str] | None = option("A YAML file with the settings to start from. fit's flags serve too.")
    space: str | None = option("The search space, as W&B's sweep YAML.")
    output: str | None = option("The folder for the results.")
    timeout: str | None = option("Start nothing new after this long, such as 2h.")


@dataclass(frozen=True)
class TuneOptions(SearchOptions):
    command = "tune"
    summary = "Search a space of settings with Optuna. The same command continues a stopped study."
    example = "--data.path load.csv --trials 30 --output studies/first"

    space: str | None = option("The search space, as W&B's sweep YAML.", DEFAULT_SPACE)
    sampler: SamplerName | None = option("tpe, random, reinforce or grid. By default the space's method.")
    pruner: PrunerName | None = option(
        "What stops weak trials: median, halving or none. By default the sampler's own."
    )
    trials: int | None = option(f"For the whole study: {DEFAULT_TRIALS} by default. 0 only checks the space.")
    workers: int = option("Processes here, each with a GPU if there are any.", 1)
    storage: str | None = option("postgresql://USER@HOST/DATABASE, for many machines.")
    study: str | None = option("The study's name in that storage. By default the output folder's.")
    heartbeat: int = option("Seconds between a worker's signs of life.", 10)


@dataclass(frozen=True)
class RlSearchOptions(SearchOptions):
    command = "rl-search"
    summary = "Let an agent that has learned to tune choose the settings of RLIDT's Transformer."
    example = "--data.path load.csv --episodes 20 --output studies/rlidt"

    space: str | None = option("The search space, as W&B's sweep YAML.", "sweeps/transformer.yaml")
    episodes: int | None = option(
        f"For the whole search: {DEFAULT_TRIALS} trials, or 60 in the paper's form."
    )
    agent_from: str | None = option("An earlier agent.pt to start from.")
    shared_weights: bool = option("The paper's form, which the flags below also select.", False)
    warmup: int | None = option("Random actions before the agent's first: 48 by default.")


@dataclass(frozen=True)
class ModelsOptions(Options):
    command = "models"
    summary = "List the models, their sources, and what each can do."
    example = "--plugin my_model.py"


COMMANDS: dict[str, type[Options]] = {
    kind.command: kind
    for kind in (
        InspectOptions, FitOptions, ValidateOptions, TestOptions, PredictOptions, ExplainOptions,
        MonitorOptions, ServeOptions, PretrainOptions, GridOptions, CompareOptions, TuneOptions,
        RlSearchOptions, ExportOptions, ModelsOptions,
    )
}  # fmt: skip
