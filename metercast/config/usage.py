"""What each command says of itself in --help. This module imports nothing heavy."""

import textwrap
from collections.abc import Sequence

from metercast.config.run_config import PLUGIN_HELP, options_of
from metercast.datamodules.settings import SETTINGS, Trait, settings_with

SUMMARIES = {
    "inspect": "Show what is read from a file, what is repaired, and its faults.",
    "fit": "Train a model, and score it on the validation and test parts.",
    "validate": "Score a checkpoint on the validation part.",
    "test": "Score a checkpoint, or the pretrained model, on the test part.",
    "predict": "Forecast every meter from the end of the data, with or without a checkpoint.",
    "explain": "Show what makes up the forecast of one meter or group.",
    "monitor": "Score the archived forecasts against the readings, and raise alerts.",
    "serve": "Answer forecasts over HTTP, with pages for a browser.",
    "pretrain": "Pretrain weights on a corpus of fleets. The same command continues it.",
    "grid": "Run each combination of some settings, and compare them. The same command continues it.",
    "compare": "Rank runs, test their differences, and recommend one.",
    "tune": "Search a space of settings with Optuna. The same command continues a stopped study.",
    "rl-search": "Let the RLIDT agent tune a Transformer while it trains.",
    "export": "Write a checkpoint as ONNX, with a description of its inputs.",
    "models": "List the models, their sources, and what each can do.",
}
TRAINED = "--ckpt_path runs/first/checkpoints/best.ckpt"
EXAMPLES = {
    "inspect": "--data.path load.csv --plot load.png",
    "fit": "--data.path load.csv --data.country US --trainer.default_root_dir runs/first",
    "validate": TRAINED,
    "test": f"{TRAINED} --output backtest.csv",
    "predict": f"{TRAINED} --data.path today.csv --output forecast.csv",
    "explain": f"{TRAINED} --data.path today.csv --series north --output why",
    "monitor": "--archive archive --data.path load.csv --output monitor",
    "serve": f"{TRAINED} --archive archive --data.path load.csv",
    "pretrain": "--config corpus.yaml --output weights/first",
    "grid": "--config configs/grids/strategies.yaml --data.path load.csv --output grids/first",
    "compare": "runs/first runs/second --output comparison",
    "tune": "--data.path load.csv --space sweeps/default.yaml --trials 30 --output studies/first",
    "rl-search": "--data.path load.csv --space sweeps/rlidt.yaml --episodes 60 --output studies/rlidt",
    "export": f"{TRAINED} --output model.onnx",
    "models": "--plugin my_model.py",
}


def describe_command(command: str) -> str:
    return f"{SUMMARIES[command]}\n\nexample:\n  metercast {command} {EXAMPLES[command]}"


def overview() -> str:
    commands = "\n".join(f"  {name:<11}{summary}" for name, summary in SUMMARIES.items())
    return (
        "usage: metercast COMMAND [--FLAG VALUE ...]\n\nTrain, test and run electrical load forecasters.\n\n"
        f"commands:\n{commands}\n\nexample:\n  metercast fit --data.path demo\n\n"
        "`metercast COMMAND --help` lists a command's flags; `metercast --version` prints the version."
    )


def short_help(command: str, args: Sequence[str]) -> str | None:
    """Return a command's own and common flags, if it runs a model and its help is asked for without one."""
    given = {argument.partition("=")[0] for argument in args}
    if not options_of(command) or not given & {"-h", "--help"} or given & {"--model", "--help_all"}:
        return None
    flags = {"config": "A YAML file with settings. Several stack, and flags win."}
    flags |= {entry.name: entry.metadata["help"] for entry in options_of(command)}
    common = settings_with(Trait.DAILY | Trait.COMMON if command == "fit" else Trait.DAILY)
    flags |= {f"data.{name}": SETTINGS[name].metadata["help"] for name in common}
    if command == "fit":
        flags["model"] = "One that `metercast models` lists. With --help, its settings."
        flags["model.quantiles"] = "Also forecast these, such as [0.1,0.9]."
        flags["seed_everything"] = "The seed, or true to draw one."
        flags["trainer.max_steps"] = "Replaces the model's own budget."
    if command in ("fit", "validate", "test"):
        flags["trainer.default_root_dir"] = "The run folder. A new one under runs/ by default."
    flags |= {"plugin": PLUGIN_HELP, "help_all": "List every --data.*, --model.* and --trainer.* flag."}
    wrapper = textwrap.TextWrapper(100, subsequent_indent=" " * 23)
    lines = [wrapper.fill(f"  --{flag:<18} {purpose}") for flag, purpose in flags.items()]
    usage = f"usage: metercast {command} [--FLAG VALUE ...]"
    return "\n".join([usage, "", describe_command(command), "", "flags:", *lines])
